"""Triton kernels for CUDA. They have run under Triton's interpreter, but not yet on a GPU."""

from ..portable import fista_limit, smooth
from ..portable.denoise import alternating
from .steps import TritonSteps
from .tridiagonal import gstv, gstv_backward, tridiagonal
from .tv import segment_mean, tv

_steps = TritonSteps()
admm = _steps.admm
admm_backward = _steps.admm_backward
fista = _steps.fista
fista_backward = _steps.fista_backward
fista_linear = _steps.fista_linear
shrink = _steps.shrink
shrink_backward = _steps.shrink_backward
denoise = alternating(admm, smooth)

__all__ = [
    "admm",
    "admm_backward",
    "denoise",
    "fista",
    "fista_backward",
    "fista_limit",
    "fista_linear",
    "gstv",
    "gstv_backward",
    "segment_mean",
    "shrink",
    "shrink_backward",
    "smooth",
    "tridiagonal",
    "tv",
]
