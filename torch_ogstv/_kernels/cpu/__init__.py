"""Numba kernels for the CPU."""

from ..portable import fourier_filter
from .gstv import gstv, gstv_backward
from .steps import NumbaSteps
from .tridiagonal import tridiagonal
from .tv import segment_mean, tv

_steps = NumbaSteps()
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
