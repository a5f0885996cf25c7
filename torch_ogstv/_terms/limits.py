"""Constants that all kernels share. The iterative solvers scale their data to order one."""

import torch


def norm_floor(dtype: torch.dtype) -> float:
    """What is added to a squared norm before ``rsqrt``.

    Its root is below the rounding error of the data, yet the cube of that root's inverse, which
    the derivative holds, is finite.
    """
    return 2.0**-54 if dtype == torch.float32 else 2.0**-90


def stiffness_floor(dtype: torch.dtype) -> float:
    """What is added to a stiffness before it is inverted, for the places where ``lam`` is zero."""
    return 2.0**-40 if dtype == torch.float32 else 2.0**-100


def growth_limit(dtype: torch.dtype) -> float:
    """How far elimination may outgrow a matrix's entries before half of the digits are lost."""
    return float(torch.finfo(dtype).eps ** -0.5)
