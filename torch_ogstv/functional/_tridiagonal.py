"""The tridiagonal solve."""

from torch import Tensor

from .._docstrings import described
from .._problems.tridiagonal import solve


@described()
def solve_tridiagonal(lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``A x = rhs`` for a batch of tridiagonal matrices.

    There is no pivoting, so this is for diagonally dominant or positive definite systems. The
    gradient for all four inputs costs one more solve, with ``Aᵀ``.

    Args:
        lower: ``(..., n - 1)``, the entries ``A[i + 1, i]``.
        diag: ``(..., n)``.
        upper: ``(..., n - 1)``, the entries ``A[i, i + 1]``.
        rhs: ``(..., n)``. The leading axes of all four broadcast.

    Returns:
        ``x``, as ``(..., n)``.

    Raises:
        torch.linalg.LinAlgError: on CPU in eager mode, if elimination breaks down on finite input.
            Elsewhere that system's result is not finite.

    >>> band = torch.tensor([-1.0, -1.0])
    >>> F.solve_tridiagonal(band, torch.full((3,), 2.0), band, torch.tensor([1.0, 0.0, 1.0]))
    tensor([1.0000, 1.0000, 1.0000])
    """
    return solve({"lower": lower, "diag": diag, "upper": upper, "rhs": rhs})
