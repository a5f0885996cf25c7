"""Warning of a result or a gradient that is not finite, although the input is."""

import math

import torch
from torch import Tensor

from .._ops import has_values, transforming
from .._solvers.loop import warn_unconverged
from .._terms.bundles import tensors
from .plan import Plan


def check_result(x: Tensor, plan: Plan) -> None:
    _check(x, "result", _inputs(plan))


def watch_gradients(x: Tensor, plan: Plan) -> None:
    """Check those of the problem's tensors, unless the one that came for ``x`` was not finite."""
    if not x.requires_grad or transforming():
        return
    inputs = _inputs(plan)
    excused = False

    def note(grad: Tensor | None) -> None:
        nonlocal excused
        excused = grad is not None and has_values(grad) and not _all_finite(grad)

    def check(grad: Tensor | None) -> None:
        if grad is not None and has_values(grad) and not excused:
            _check(grad, "gradient", inputs)

    x.register_hook(note)
    for operand in tensors(tuple(plan.problem.arguments().values())):
        if operand.grad_fn is not None:  # On a leaf, a hook would outlive this call.
            operand.register_hook(check)


def _inputs(plan: Plan) -> list[Tensor]:
    """Those that are not refused for holding a NaN."""
    fields = [plan.problem.y]
    if plan.start is not None:
        fields.append(plan.problem.layout.pack(plan.start.x))
    return [x.detach() for x in fields]


def _check(x: Tensor, what: str, inputs: list[Tensor]) -> None:
    if _all_finite(x):
        return
    sound = torch.stack([_finite_samples(each) for each in inputs]).all(0)
    if spoiled := int((sound & ~_finite_samples(x)).sum()):
        warn_unconverged(
            f"The {what} is not finite in {spoiled} of {len(x)} samples whose data is; pass "
            "float64, or data, lam and rho that are nearer to one."
        )


def _all_finite(x: Tensor) -> bool:
    """A finite sum settles it, in one quick pass."""
    x = x.detach()
    return math.isfinite(x.sum()) or bool(x.isfinite().all())


def _finite_samples(x: Tensor) -> Tensor:
    return x.isfinite().reshape(len(x), -1).all(1)
