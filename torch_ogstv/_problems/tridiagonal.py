"""A batch of tridiagonal systems, as the user gives them."""

import functools
import math

import torch
from torch import Tensor

from .. import _ops
from .._terms.operands import Bands
from . import checks as check


def solve(given: dict[str, Tensor]) -> Tensor:
    """Solve for ``lower``, ``diag``, ``upper`` and ``rhs``, by name."""
    for name, part in given.items():
        check.data(part, name, 1, complex_ok=False)
    _check_lengths(given)
    dtype = functools.reduce(torch.promote_types, [part.dtype for part in given.values()])
    like = given["rhs"].new_empty(0, dtype=torch.promote_types(dtype, torch.float32))
    batch = _batch_shape(given)

    def rows(name: str) -> Tensor:
        part = check.real_tensor(given[name], name, like)
        return part.expand(*batch, -1).reshape(math.prod(batch), part.shape[-1])

    bands = Bands(rows("lower"), rows("diag"), rows("upper"))
    rhs = rows("rhs")
    n = rhs.shape[1]
    x = _ops.tridiagonal(bands, rhs) if n else rhs.clone()
    if _ops.readable(x) and not x.detach().sum().isfinite():
        _raise_on_breakdown(x, bands, rhs)
    # The backward pass needs x, so the caller gets a copy that it may change in place.
    return x.view(*batch, n).to(dtype, copy=x.requires_grad)


def _check_lengths(given: dict[str, Tensor]) -> None:
    n = given["diag"].shape[-1]
    beside = max(n - 1, 0)
    for name, length in {"lower": beside, "upper": beside, "rhs": n}.items():
        if given[name].shape[-1] != length:
            raise ValueError(
                f"{name} has shape {tuple(given[name].shape)}, but diag has length {n}; pass it "
                f"with length {length} on the last axis."
            )


def _batch_shape(given: dict[str, Tensor]) -> list[int]:
    batch = [1] * (max(part.ndim for part in given.values()) - 1)
    for part in given.values():
        for axis, size in enumerate(part.shape[:-1], len(batch) + 1 - part.ndim):
            if size == 1:
                continue
            if batch[axis] != 1 and batch[axis] != size:
                shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in given.items())
                raise ValueError(f"The shapes are {shapes}; pass leading axes that broadcast.")
            batch[axis] = size
    return batch


def _raise_on_breakdown(x: Tensor, bands: Bands, rhs: Tensor) -> None:
    broken = ~x.isfinite().all(1) & torch.cat([*bands, rhs], 1).isfinite().all(1)
    if broken.any():
        raise torch.linalg.LinAlgError(  # type: ignore[attr-defined]
            f"Elimination broke down on a zero or tiny pivot in system {int(broken.nonzero()[0])}. "
            "solve_tridiagonal does not pivot: pass a diagonally dominant or positive definite "
            "matrix, or use torch.linalg.solve."
        )
