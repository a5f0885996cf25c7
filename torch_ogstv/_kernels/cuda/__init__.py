"""Triton kernels for CUDA. They have run under Triton's interpreter, but not yet on a GPU."""

from functools import partial

from ..portable import smooth
from ..portable.denoise import alternate
from .steps import TritonSteps
from .tridiagonal import gstv, gstv_backward, tridiagonal
from .tv import segment_mean, tv

_steps = TritonSteps()
admm, admm_backward = _steps.admm, _steps.admm_backward
fista, fista_backward = _steps.fista, _steps.fista_backward
shrink, shrink_backward = _steps.shrink, _steps.shrink_backward
denoise = partial(alternate, admm, smooth)

__all__ = [
    "admm",
    "admm_backward",
    "denoise",
    "fista",
    "fista_backward",
    "gstv",
    "gstv_backward",
    "segment_mean",
    "shrink",
    "shrink_backward",
    "smooth",
    "tridiagonal",
    "tv",
]
