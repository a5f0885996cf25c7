"""Each operator in plain PyTorch: its definition, and the oracle for the fast kernels.

These run on any device, read nothing back, and can be differentiated by autograd to any order.
"""

from .admm import admm, admm_backward
from .denoise import denoise
from .smooth import smooth
from .gstv import gstv, gstv_backward
from .shrink import shrink, shrink_backward
from .tridiagonal import tridiagonal
from .tv import segment_mean, tv

__all__ = [
    "admm",
    "admm_backward",
    "denoise",
    "gstv",
    "gstv_backward",
    "segment_mean",
    "shrink",
    "shrink_backward",
    "smooth",
    "tridiagonal",
    "tv",
]
