"""Triton kernels for CUDA. They have run in an emulator, but not yet on a GPU."""

from ..portable import (
    circulant,
    correlate,
    fista_limit,
    fit,
    mix,
    primal,
    progress,
    rescale,
    rescale_backward,
    smooth,
    survey,
)
from ..portable.deblur import deblurring, fitting
from ..portable.denoise import alternating
from ..portable.moreau import stepping
from .fista import fista, fista_backward, fista_linear
from .gstv import gstv, gstv_backward
from .penalties import penalise, penalise_with_gradients
from .segments import segment_mean
from .steps import TritonSteps
from .tridiagonal import diffuse, tridiagonal
from .tv import tv, weighted_jumps

_steps = TritonSteps()
admm = _steps.admm
admm_backward = _steps.admm_backward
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
    "correlate",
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
    "mix",
    "moreau",
    "penalise",
    "penalise_with_gradients",
    "primal",
    "progress",
    "rescale",
    "rescale_backward",
    "segment_mean",
    "shrink",
    "shrink_backward",
    "smooth",
    "survey",
    "tridiagonal",
    "tv",
    "weighted_jumps",
]
