"""The operators, each with its derivative rule. `_kernels.portable` documents their arguments."""

from .operator import transforming
from .rules import admm, denoise, gstv, shrink, smooth, tridiagonal, tv

__all__ = ["admm", "denoise", "smooth", "gstv", "shrink", "transforming", "tridiagonal", "tv"]
