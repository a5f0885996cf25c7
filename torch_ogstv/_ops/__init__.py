"""The operators, each with its derivative rule. `_kernels.portable` documents their arguments."""

from .operator import transforming
from .rules import admm, fourier_filter, gstv, shrink, tridiagonal, tv

__all__ = ["admm", "fourier_filter", "gstv", "shrink", "transforming", "tridiagonal", "tv"]
