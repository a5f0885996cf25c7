"""Warning of a result or a gradient that is not finite, although the input is."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._ops import has_values, transforming
from .._solvers.loop import warn_unconverged
from .._terms.bundles import tensors
from .base import Problem


def checked_samples(x: Tensor, problem: Problem, guess: Tensor | None) -> Tensor | None:
    """Warn of a spoiled result. Returns the samples that are finite, or ``None`` if all are."""
    if _all_finite(x):
        return None
    inputs = [problem.y] if guess is None else [problem.y, problem.candidate(guess, "start")]
    _warn(x, "result", _finite_samples(inputs))
    return _finite_samples([x])


def watch_gradients(x: Tensor, problem: Problem, sound: Tensor | None) -> None:
    """Check those of the problem's tensors, unless the one that came for ``x`` was not finite."""
    if not x.requires_grad or transforming():
        return
    excused = False

    def note(grad: Tensor | None) -> None:
        nonlocal excused
        excused = grad is not None and has_values(grad) and not _all_finite(grad)

    def check(grad: Tensor | None) -> None:
        if grad is not None and has_values(grad) and not excused and not _all_finite(grad):
            _warn(grad, "gradient", sound)

    x.register_hook(note)
    for operand in tensors(tuple(problem.arguments().values())):
        if operand.grad_fn is not None:  # On a leaf, a hook would outlive this call.
            operand.register_hook(check)


def _warn(x: Tensor, what: str, sound: Tensor | None) -> None:
    spoiled = ~_finite_samples([x])
    if count := int((spoiled if sound is None else spoiled & sound).sum()):
        warn_unconverged(
            f"The {what} is not finite in {count} of {len(x)} samples whose data is; pass "
            "float64, or data, lam and rho that are nearer to one."
        )


def _all_finite(x: Tensor) -> bool:
    """A finite sum settles it, in one quick pass."""
    x = x.detach()
    return math.isfinite(x.sum()) or bool(x.isfinite().all())


def _finite_samples(fields: Sequence[Tensor]) -> Tensor:
    return torch.stack([x.isfinite().reshape(len(x), -1).all(1) for x in fields]).all(0)
