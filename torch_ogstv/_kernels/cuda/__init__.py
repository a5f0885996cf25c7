"""Triton kernels for CUDA. They have run under Triton's interpreter, but not yet on a GPU."""

from ..portable import fourier_filter
from .steps import TritonSteps
from .tridiagonal import gstv, gstv_backward, tridiagonal
from .tv import segment_mean, tv

_steps = TritonSteps()
admm, admm_backward = _steps.admm, _steps.admm_backward
shrink, shrink_backward = _steps.shrink, _steps.shrink_backward

__all__ = [
    "admm",
    "admm_backward",
    "fourier_filter",
    "gstv",
    "gstv_backward",
    "segment_mean",
    "shrink",
    "shrink_backward",
    "tridiagonal",
    "tv",
]
