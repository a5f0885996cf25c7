"""Triton kernels for CUDA. They have run under Triton's interpreter, but not yet on a GPU."""

from ..portable import circulant, fista_limit, fit, smooth, survey, weighted_jumps
from ..portable.deblur import deblurring, fitting
from ..portable.denoise import alternating
from ..portable.moreau import stepping
from .steps import TritonSteps
from .tridiagonal import diffuse, gstv, gstv_backward, tridiagonal
from .tv import segment_mean, tv

_steps = TritonSteps()
admm = _steps.admm
admm_backward = _steps.admm_backward
fista = _steps.fista
fista_backward = _steps.fista_backward
fista_linear = _steps.fista_linear
shrink = _steps.shrink
shrink_backward = _steps.shrink_backward
moreau = stepping(tv)
denoise = alternating(admm, smooth)
deblur = deblurring(admm, circulant)
deblur_fit = fitting(fit, admm, circulant)

__all__ = [
    "admm",
    "admm_backward",
    "circulant",
    "deblur",
    "deblur_fit",
    "denoise",
    "diffuse",
    "fista",
    "fista_backward",
    "fista_limit",
    "fista_linear",
    "fit",
    "gstv",
    "gstv_backward",
    "moreau",
    "segment_mean",
    "shrink",
    "shrink_backward",
    "smooth",
    "survey",
    "tridiagonal",
    "tv",
    "weighted_jumps",
]
