"""Warning of a result or a gradient that is not finite, although the input is."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._ops import has_values, transforming
from .._solvers.loop import warn_unconverged
from .._terms.bundles import tensors
from .base import Problem

_LARGE_LAM = 1e6


def checked_samples(x: Tensor, inputs: Callable[[], Sequence[Tensor]]) -> Tensor | None:
    """Warn of a spoiled result. Returns the samples that are finite, or ``None`` if all are."""
    if _all_finite(x):
        return None
    _warn(x, "result", finite_samples(inputs()))
    return finite_samples([x])


class GradientWatch:
    """Checks the gradients of a problem's tensors, in the ``finite`` samples or else in all."""

    def __init__(self, problem: Problem, finite: Tensor | None = None) -> None:
        self._finite = finite
        self._excused = False
        if transforming():
            return
        for operand in tensors(tuple(problem.arguments().values())):
            if operand.grad_fn is not None:  # On a leaf, a hook would outlive this call.
                operand.register_hook(self._check)

    def follow(self, result: Tensor, finite: Tensor | None) -> None:
        """Nothing is to blame in a spoiled sample, or if the result's own gradient is spoiled."""
        self._finite = finite
        if result.requires_grad and not transforming():
            result.register_hook(self._note)

    def _note(self, grad: Tensor | None) -> None:
        self._excused = _spoiled(grad)

    def _check(self, grad: Tensor | None) -> None:
        if grad is not None and not self._excused and _spoiled(grad):
            _warn(grad, "gradient", self._finite)


def has_small_slopes(problem: Problem) -> bool:
    """A convex penalty's gradient is within a few ``lam``, so only what comes in can spoil it."""
    lam = problem.lam
    fixed = problem.nonconvexity is None and not lam.requires_grad
    return fixed and lam.max().item() < _LARGE_LAM


def finite_samples(fields: Sequence[Tensor]) -> Tensor:
    return torch.stack([x.isfinite().reshape(len(x), -1).all(1) for x in fields]).all(0)


def _spoiled(grad: Tensor | None) -> bool:
    return grad is not None and has_values(grad) and not _all_finite(grad)


def _warn(x: Tensor, what: str, finite: Tensor | None) -> None:
    spoiled = ~finite_samples([x])
    if count := int((spoiled if finite is None else spoiled & finite).sum()):
        warn_unconverged(
            f"The {what} is not finite in {count} of {len(x)} samples whose data is; pass "
            "float64, or data, lam and rho that are nearer to one."
        )


def _all_finite(x: Tensor) -> bool:
    """A finite sum settles it, in one quick pass."""
    x = x.detach()
    return math.isfinite(x.sum()) or bool(x.isfinite().all())
