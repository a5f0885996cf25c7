"""The tridiagonal solve."""

import math

import torch
from torch import Tensor

from .. import _ops
from . import _checks as check


def solve_tridiagonal(lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``A x = rhs`` for a batch of tridiagonal matrices.

    There is no pivoting, so this is for diagonally dominant or positive definite systems. The
    gradient for all four inputs costs one more solve, with ``Aᵀ``.

    Args:
        lower: ``(..., n - 1)``, the entries ``A[i + 1, i]``.
        diag: ``(..., n)``.
        upper: ``(..., n - 1)``, the entries ``A[i, i + 1]``.
        rhs: ``(..., n)``. The leading axes of all four broadcast.

    Raises:
        torch.linalg.LinAlgError: on CPU in eager mode, if elimination breaks down on finite input.
            Elsewhere that system's result is not finite.

    >>> band = torch.tensor([-1.0, -1.0])
    >>> solve_tridiagonal(band, torch.full((3,), 2.0), band, torch.tensor([1.0, 0.0, 1.0]))
    tensor([1.0000, 1.0000, 1.0000])
    """
    bands = {"lower": lower, "diag": diag, "upper": upper, "rhs": rhs}
    dtype = None
    for name, band in bands.items():
        check.data(band, name, 1, complex_ok=False)
        dtype = torch.promote_types(dtype or band.dtype, band.dtype)
    n = diag.shape[-1]
    for name, length in (("lower", max(n - 1, 0)), ("upper", max(n - 1, 0)), ("rhs", n)):
        if bands[name].shape[-1] != length:
            raise ValueError(
                f"{name} has shape {tuple(bands[name].shape)}, but diag has length {n}; pass it "
                f"with length {length} on the last axis."
            )
    like = rhs.new_empty(0, dtype=torch.promote_types(dtype, torch.float32))  # type: ignore[arg-type]
    batch = _batch_shape(bands)
    rows = [
        check.real_tensor(band, name, like)
        .expand(*batch, -1)
        .reshape(math.prod(batch), band.shape[-1])
        for name, band in bands.items()
    ]
    x = _ops.tridiagonal(*rows) if n else rows[3].clone()
    if check.readable(x) and not x.detach().sum().isfinite():
        _raise_on_breakdown(x, rows)
    return x.view(*batch, n).to(dtype)


def _batch_shape(bands: dict[str, Tensor]) -> list[int]:
    batch = [1] * (max(band.ndim for band in bands.values()) - 1)
    for band in bands.values():
        for axis, size in enumerate(band.shape[:-1], len(batch) + 1 - band.ndim):
            if size != 1 and batch[axis] != 1 and batch[axis] != size:
                shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in bands.items())
                raise ValueError(f"The shapes are {shapes}; pass leading axes that broadcast.")
            if size != 1:
                batch[axis] = size
    return batch


def _raise_on_breakdown(x: Tensor, rows: list[Tensor]) -> None:
    broken = ~x.isfinite().all(1) & torch.cat(rows, 1).isfinite().all(1)
    if broken.any():
        raise torch.linalg.LinAlgError(  # type: ignore[attr-defined]
            f"Elimination broke down on a zero or tiny pivot in system {int(broken.nonzero()[0])}. "
            "solve_tridiagonal does not pivot: pass a diagonally dominant or positive definite "
            "matrix, or use torch.linalg.solve."
        )
