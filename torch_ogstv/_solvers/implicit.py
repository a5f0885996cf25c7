"""The gradient of a converged solve, for any solver.

A converged state obeys ``s = T(s, θ)``, where ``T`` is one step. So ``ds = J ds + (∂T/∂θ) dθ`` with
``J = ∂T/∂s``, and a gradient ``g`` for ``s`` is ``(∂T/∂θ)ᵀ a`` for ``θ``, where ``a = g + Jᵀa``.
That equation is solved with the step's own backward pass, so only ``s`` and ``θ`` are saved.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import transforming
from .._terms.bundles import Outline, map_tensors, tensors
from .._terms.fields import per_sample
from .._terms.units import unit_of
from .loop import converge, warn_unconverged
from .protocol import SETTLED, Solver

_STRIDE = 10
_LOOSEST = 1e-4  # The error of the sum is many times its last term.
_GROWTH = 100


class _Call(NamedTuple):
    """What `_FixedPoint` needs besides tensors."""

    solver_and_state: Outline
    parameters: int  # how many of the tensors are the solver's
    iters: int
    tol: float


def minimise(solver: Solver, iters: int, tol: float) -> Tensor:
    """The converged solution, with the minimiser's own gradient."""
    if torch.compiler.is_compiling():
        return torch.compiler.disable(_minimise)(solver, iters, tol)
    return _minimise(solver, iters, tol)


def _minimise(solver: Solver, iters: int, tol: float) -> Tensor:
    if transforming():
        raise RuntimeError("tol= does not work under torch.func transforms; pass iters= alone.")
    state = converge(map_tensors(Tensor.detach, solver), iters, tol)
    call = _Call(Outline.of((solver, state)), len(tensors(solver)), iters, tol)
    attached = _FixedPoint.apply(call, *tensors(solver), *tensors(state))
    return solver.solution(Outline.of(state).fill(attached))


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
        leaves = [x.detach() for x in ctx.saved_tensors]
        state = [x.requires_grad_() for x in leaves[call.parameters :]]
        needed = ctx.needs_input_grad[1:]

        def step() -> list[Tensor]:
            solver, current = call.solver_and_state.fill(leaves)
            with torch.enable_grad():
                return tensors(solver.advance(current, SETTLED))

        adjoint = _solve_adjoint(step(), state, grads, call)
        wanted = [x.requires_grad_() for x, need in zip(leaves, needed, strict=True) if need]
        found = iter(torch.autograd.grad(step(), wanted, adjoint, allow_unused=True))
        return None, *(next(found) if need else None for need in needed)


def _solve_adjoint(
    stepped: list[Tensor], state: list[Tensor], grads: Sequence[Tensor], call: _Call
) -> Sequence[Tensor]:
    """Sum ``a = g + Jᵀg + JᵀJᵀg + …`` until, in each sample, the terms are below ``tol``.

    They are measured in the state's first part, the primal one. The dual parts have directions
    that die away very slowly, and that hardly reach the gradient.
    """
    precision = max(min(call.tol, _LOOSEST), torch.finfo(grads[0].dtype).eps)
    # In its own unit, a gradient of any scale has a norm that does not underflow.
    unit = torch.stack([unit_of(g) * g.flatten(1).any(1) for g in grads]).amax(0).clamp(min=1e-30)
    term: Sequence[Tensor] = [g / per_sample(unit, g) for g in grads]
    adjoint = [g.clone() for g in term]
    given = least = _size(term)
    recent = torch.zeros_like(given)
    for count in range(1, call.iters + 1):
        term = torch.autograd.grad(stepped, state, term, retain_graph=True, materialize_grads=True)
        for total, part in zip(adjoint, term, strict=True):
            total += part
        recent = torch.maximum(recent, _size(term[:1]))
        if count % _STRIDE == 0 or count == call.iters:
            # At a loose tol, a collapsed group may still be growing back. Its terms grow too, so
            # the series is cut before they come to matter.
            size = _size(term)
            least = torch.minimum(least, size)
            large = recent > precision * torch.maximum(given, _size(adjoint[:1]))
            moving = large & (size < _GROWTH * least)
            if not moving.any():
                break
            term = [part * per_sample(moving, part) for part in term]
            recent = torch.zeros_like(given)
    else:
        warn_unconverged("The gradient", call.iters, call.tol)
    return [total * per_sample(unit, total) for total in adjoint]


def _size(parts: Sequence[Tensor]) -> Tensor:
    norms = [torch.linalg.vector_norm(part.flatten(1), dim=1) for part in parts]
    return torch.stack(norms).amax(0)
