"""Numba kernels for the CPU."""

from ..portable import fourier_filter
from .gstv import gstv, gstv_backward
from .steps import admm, admm_backward, shrink, shrink_backward
from .tridiagonal import tridiagonal
from .tv import segment_mean, tv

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
