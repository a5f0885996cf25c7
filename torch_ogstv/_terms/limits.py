"""Constants that all kernels share. The iterative solvers scale their data to order one."""

import torch

FIRST_EPSILON = 0.3  # times lam: what MM's first step adds to each entry of a group

# Where lam is zero ε follows this. With none, the derivative for lam would be enormous.
STAND_IN_STRENGTH = 0.1

# Of dual projection. Up to here, the derivative of the steps amplifies no change by much.
LONGEST_SHORT_RUN = 10


def norm_floor(dtype: torch.dtype) -> float:
    """What is added to a squared norm before ``rsqrt``.

    Its root is below the rounding error of the data, yet the cube of that root's inverse, which
    the derivative holds, is finite.
    """
    return 2.0**-54 if dtype == torch.float32 else 2.0**-90


def majoriser_floor(dtype: torch.dtype) -> float:
    """What is added to a majoriser weight before it is inverted, for where ``lam`` is zero."""
    return 2.0**-40 if dtype == torch.float32 else 2.0**-100


def least_weight(dtype: torch.dtype, tol: float | None) -> float:
    """Where a map of ``lam`` is differentiated in the place of zero.

    It hardly moves a result. Yet times an ordinary entry, it is well above the root of `norm_floor`
    and above what ``tol`` leaves of a collapsed group.
    """
    if dtype == torch.float32:
        return 2.0**-17
    return min(max(tol or 0.0, 2.0**-33), 2.0**-17)


def least_lam(dtype: torch.dtype) -> float:
    """Where a ``lam`` that is all zero is differentiated, as a share of what it penalises."""
    return 2.0**-14 if dtype == torch.float32 else 2.0**-26


def growth_limit(dtype: torch.dtype) -> float:
    """How far elimination may outgrow a matrix's entries before half of the digits are lost."""
    return float(torch.finfo(dtype).eps ** -0.5)
