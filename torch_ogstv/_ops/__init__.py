"""The operators, each with its derivative rule. `_kernels.portable` documents their arguments."""

from .operator import transforming
from .rules import admm, denoise, fista, gstv, shrink, smooth, tridiagonal, tv

__all__ = [
    "admm",
    "denoise",
    "fista",
    "gstv",
    "shrink",
    "smooth",
    "transforming",
    "tridiagonal",
    "tv",
]
