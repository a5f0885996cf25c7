"""Masked and second-order losses with their gradients, against their formulas in eager PyTorch."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_ogstv as T

from .degrade import header, row
from .timing import measure

Loss = Callable[[Tensor], Tensor]
_TINY = 1e-20  # The slope of a root is infinite at zero.
_SMOOTHING = 0.01


def _between(mask: Tensor, dim: int) -> Tensor:
    n = mask.shape[dim] - 1
    return torch.minimum(mask.narrow(dim, 0, n), mask.narrow(dim, 1, n))


def _norms(x: Tensor, *parts: Tensor, floor: float = _TINY) -> Tensor:
    height, width = x.shape[-2:]
    first, *others = (pad(z * z, (0, width - z.shape[-1], 0, height - z.shape[-2])) for z in parts)
    return (sum(others, first) + floor).sqrt().sum()


def _smoothed(x: Tensor, *parts: Tensor) -> Tensor:
    return _norms(x, *parts, floor=_SMOOTHING**2) - _SMOOTHING * x.numel()


def _sizes(_: Tensor, *parts: Tensor) -> Tensor:
    return torch.stack([z.abs().sum() for z in parts]).sum()


def _first_order(total: Callable[..., Tensor], mask: Tensor, x: Tensor) -> Tensor:
    x = torch.where(mask > 0, x, 0)
    return total(x, *(_between(mask, dim) * x.diff(dim=dim) for dim in (-2, -1)))


def _edge_aware(down: Tensor, across: Tensor, x: Tensor) -> Tensor:
    return _sizes(x, down * x.diff(dim=-2), across * x.diff(dim=-1))


def _second_order(total: Callable[..., Tensor], mask: Tensor | None, x: Tensor) -> Tensor:
    x = x if mask is None else torch.where(mask > 0, x, 0)
    parts = []
    for first, second, times in ((-2, -2, 1), (-1, -1, 1), (-2, -1, 2)):
        part = x.diff(dim=first).diff(dim=second)
        part = part if mask is None else part * _between(_between(mask, first), second)
        parts.append(part if times == 1 else part * (2 if total is _sizes else 2**0.5))
    return total(x, *parts)


def _pairs(x: Tensor) -> dict[str, tuple[Loss, Loss]]:
    mask = (torch.rand_like(x[:, :1]) > 0.1).float()
    weights = torch.rand_like(mask[..., 1:, :]), torch.rand_like(mask[..., 1:])
    round_, square = (T.TV2dLoss(isotropic=each, reduction="sum") for each in (True, False))
    bent, bent_apart = (T.Hessian2dLoss(isotropic=each, reduction="sum") for each in (True, False))
    return {
        "`TV2dLoss`, mask": (partial(round_, mask=mask), partial(_first_order, _norms, mask)),
        "anisotropic, mask": (partial(square, mask=mask), partial(_first_order, _sizes, mask)),
        "anisotropic, edge-aware": (
            partial(square, axis_weights=weights),
            partial(_edge_aware, *weights),
        ),
        "`Hessian2dLoss`": (bent, partial(_second_order, _norms, None)),
        "with a mask": (partial(bent, mask=mask), partial(_second_order, _norms, mask)),
        "with that and smoothing": (
            partial(T.Hessian2dLoss(smoothing=_SMOOTHING, reduction="sum"), mask=mask),
            partial(_second_order, _smoothed, mask),
        ),
        "anisotropic": (bent_apart, partial(_second_order, _sizes, None)),
        "`Trend1dLoss`": (T.Trend1dLoss(reduction="sum"), lambda x: x.diff(n=2).abs().sum()),
    }


def _gradient(loss: Loss, x: Tensor) -> Tensor:
    return torch.autograd.grad(loss(x), x)[0]


def masked_losses(device: torch.device) -> None:
    shapes = [(4, 1, 48, 64), (16, 3, 256, 256), (2, 2, 701, 1243)]
    cells: dict[str, list[str]] = {}
    for shape in shapes:
        x = torch.rand(shape, device=device, requires_grad=True)
        for name, (ours, eager) in _pairs(x).items():
            torch.testing.assert_close(ours(x), eager(x), rtol=1e-4, atol=0)
            mine, theirs = measure(partial(_gradient, ours, x), partial(_gradient, eager, x))
            cells.setdefault(name, []).append(f"{mine}, {theirs.median / mine.median:.1f}×")
    header("loss", *("×".join(map(str, shape)) for shape in shapes))
    for name, each in cells.items():
        row(name, *each)
