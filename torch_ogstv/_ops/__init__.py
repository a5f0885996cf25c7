"""The operators, each with its derivative rule: the only way to a kernel.

They take the operands of the kernels in `_kernels.portable`, which document them.
"""

from .._kernels import portable_kernels
from .fields import admm, denoise, fista, fista_limit, shrink, smooth
from .modes import differentiated, readable, tracked, transforming
from .signals import gstv, segment_mean, tridiagonal, tv

__all__ = [
    "admm",
    "denoise",
    "differentiated",
    "fista",
    "fista_limit",
    "gstv",
    "portable_kernels",
    "readable",
    "segment_mean",
    "shrink",
    "smooth",
    "tracked",
    "transforming",
    "tridiagonal",
    "tv",
]
