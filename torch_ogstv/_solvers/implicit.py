"""The gradient of a converged solve, for any solver.

A converged state obeys ``s = T(s, θ)``, where ``T`` is one step. So ``ds = J ds + (∂T/∂θ) dθ`` with
``J = ∂T/∂s``, and a gradient ``g`` for ``s`` is ``(∂T/∂θ)ᵀ a`` for ``θ``, where ``a = g + Jᵀa``.
That equation is solved with the step's own backward pass, so only ``s`` and ``θ`` are saved.

``J`` depends on which differences are zero, and that is the last thing that a solver gets right. So
the backward pass first takes the state further than the result needed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._terms.bundles import Outline, map_tensors, tensors
from .._terms.fields import per_sample
from .._terms.normalisation import scale_of
from .._terms.operands import Steps
from .loop import settle, warn_unconverged
from .primal_dual import PrimalDual
from .protocol import LIMIT_STEP, Primal
from .schedule import Scheduled
from .units import converted

_STRIDE = 10
_LOOSEST = 1e-4  # The error of the sum is many times its last term.
_FEWEST_TERMS = 40  # Over-relaxation rings in the dual parts for this long.
_GROWTH = 100
_REFINEMENT = 30  # The state goes on to a tol this many times smaller,
_FINEST = 1e-6  # but not past this one.


class Tolerance(NamedTuple):
    tol: float
    contrast: Tensor  # (B,): what tol is relative to, in the units of the state
    most_steps: int

    def warn(self, what: str) -> None:
        warn_unconverged(
            f"{what} did not reach tol={self.tol:g} in {self.most_steps} steps; pass a larger "
            "iters or tol."
        )


class _Call(NamedTuple):
    """What `_FixedPoint` needs besides the tensors that it saves."""

    solver_and_state: Outline
    parameters: int  # how many of the tensors are the solver's
    tolerance: Tolerance


def differentiable_limit(solver: Primal, state: Any, tolerance: Tolerance) -> Any:
    """A converged state, with the minimiser's own gradient, in which the start has no part."""
    if isinstance(solver, PrimalDual):
        solver = solver.following_operator(state)
    if not (isinstance(solver, Scheduled) and solver.schedule.adjoint_at_top):
        return _attached(solver, state, tolerance)
    top = solver.at_top_of_sweep()
    state = map_tensors(Tensor.detach, converted(state, solver.units(), top.units()))
    return converted(_attached(top, state, tolerance), top.units(), solver.units())


def _attached(solver: Primal, state: Any, tolerance: Tolerance) -> Any:
    call = _Call(Outline.of((solver, state)), len(tensors(solver)), tolerance)
    return Outline.of(state).fill(_FixedPoint.apply(call, *tensors((solver, state))))


class _FixedPoint(torch.autograd.Function):
    """Passes a converged state through, as a function of the solver's tensors."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *leaves: Tensor) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.save_for_backward(*leaves)
        return tuple(x.view_as(x) for x in leaves[call.parameters :])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> None:
        raise RuntimeError("tol= has no forward-mode derivative; pass iters= alone.")

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "tol= has no second derivative; with create_graph=True, pass iters= alone."
            )
        call: _Call = ctx.call
        tolerance = call.tolerance
        solver, current = call.solver_and_state.fill(x.detach() for x in ctx.saved_tensors)
        if tolerance.tol > _FINEST:
            limit = max(tolerance.tol / _REFINEMENT, _FINEST) * tolerance.contrast
            steps = Steps(LIMIT_STEP.first, tolerance.most_steps)
            current = settle(solver, current, steps, limit).state
        nearby = solver.linearised(current)
        outline, leaves = Outline.of(nearby), [x.detach() for x in tensors(nearby)]
        state = [x.requires_grad_() for x in leaves[call.parameters :]]
        needed = ctx.needs_input_grad[1:]

        def step() -> list[Tensor]:
            solver, current = outline.fill(leaves)
            with torch.enable_grad():
                return tensors(solver.advance(current, LIMIT_STEP))

        adjoint = _solve_adjoint(step(), state, grads, tolerance)
        wanted = [x.requires_grad_() for x, need in zip(leaves, needed, strict=True) if need]
        found = iter(torch.autograd.grad(step(), wanted, adjoint, allow_unused=True))
        return None, *(next(found) if need else None for need in needed)


def _solve_adjoint(
    stepped: list[Tensor], state: list[Tensor], grads: Sequence[Tensor], tolerance: Tolerance
) -> Sequence[Tensor]:
    """Sum ``a = g + Jᵀg + JᵀJᵀg + …`` until, in each sample, the terms are below ``tol``.

    They are measured in the state's first part, the primal one. The dual parts have directions
    that die away very slowly, and that hardly reach the gradient.
    """
    precision = max(min(tolerance.tol, _LOOSEST), torch.finfo(grads[0].dtype).eps)
    # Normalised, a gradient of any scale has a norm that does not underflow.
    scale = torch.stack([scale_of(g) * g.any(1) for g in _rows(grads)]).amax(0).clamp(min=1e-30)
    term: Sequence[Tensor] = [g / per_sample(scale, g) for g in grads]
    adjoint = [g.clone() for g in term]
    given = least = _size(term)
    recent = torch.zeros_like(given)
    for count in range(1, tolerance.most_steps + 1):
        term = torch.autograd.grad(stepped, state, term, retain_graph=True, materialize_grads=True)
        for total, part in zip(adjoint, term, strict=True):
            total += part
        recent = torch.maximum(recent, _size(term[:1]))
        if count % _STRIDE == 0 or count == tolerance.most_steps:
            size = _size(term)
            least = torch.minimum(least, size)
            large = recent > precision * torch.maximum(given, _size(adjoint[:1]))
            growing = large & (size > _GROWTH * least)
            if growing.any():
                warn_unconverged(
                    f"The gradient diverges in {int(growing.sum())} of {len(growing)} samples at "
                    f"tol={tolerance.tol:g}; pass a smaller tol."
                )
            early = count < min(_FEWEST_TERMS, tolerance.most_steps)
            moving = (large | early) & ~growing
            if not moving.any():
                break
            term = [part * per_sample(moving, part) for part in term]
            recent = torch.zeros_like(given)
    else:
        tolerance.warn("The gradient")
    return [total * per_sample(scale, total) for total in adjoint]


def _size(parts: Sequence[Tensor]) -> Tensor:
    return torch.stack([torch.linalg.vector_norm(rows, dim=1) for rows in _rows(parts)]).amax(0)


def _rows(parts: Sequence[Tensor]) -> list[Tensor]:
    """One for each sample of the first part."""
    return [part.reshape(len(parts[0]), -1) for part in parts]
