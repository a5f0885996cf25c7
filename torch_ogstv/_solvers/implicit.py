"""The gradient of a converged solve, for any solver.

A converged state obeys ``s = T(s, θ)``, where ``T`` is one step. So ``ds = J ds + (∂T/∂θ) dθ`` with
``J = ∂T/∂s``, and a gradient ``g`` for ``s`` is ``(∂T/∂θ)ᵀ a`` for ``θ``, where ``a = g + Jᵀa``.
That equation is solved with the step's own backward pass, so only ``s`` and ``θ`` are saved.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._kernels.portable.windows import per_sample
from .._ops import transforming
from .loop import converge, tensors, warn_unconverged
from .protocol import SETTLED, Solver

Tree = TypeVar("Tree")

_STRIDE = 10


def minimise(solver: Solver, iters: int, tol: float) -> Tensor:
    """The converged solution, with the minimiser's own gradient."""
    if torch.compiler.is_compiling():
        return torch.compiler.disable(_minimise)(solver, iters, tol)
    return _minimise(solver, iters, tol)


def _minimise(solver: Solver, iters: int, tol: float) -> Tensor:
    if transforming():
        raise RuntimeError("tol= does not work under torch.func transforms; pass iters= alone.")
    state = converge(tree_map_only(Tensor, Tensor.detach, solver), iters, tol)
    layout = _hollow(solver), _hollow(state)
    attached = _FixedPoint.apply(layout, iters, tol, *tensors(solver), *tensors(state))
    return solver.solution(_fill(layout[1], attached))


class _FixedPoint(torch.autograd.Function):
    """Passes a converged state through, as a function of the solver's tensors."""

    @staticmethod
    def forward(
        ctx: Any, layout: Any, iters: int, tol: float, *leaves: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.layout, ctx.iters, ctx.tol = layout, iters, tol
        state = tuple(x.view_as(x) for x in leaves[len(tensors(layout[0])) :])
        ctx.save_for_backward(*leaves)
        return state

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> None:
        raise RuntimeError("tol= has no forward-mode derivative; pass iters= alone.")

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "tol= has no second derivative; with create_graph=True, pass iters= alone."
            )
        leaves = [x.detach() for x in ctx.saved_tensors]
        state = [x.requires_grad_() for x in leaves[-len(grads) :]]
        needed = ctx.needs_input_grad[3:]

        def step() -> list[Tensor]:
            solver, current = _fill(ctx.layout, leaves)
            with torch.enable_grad():
                return tensors(solver.advance(current, SETTLED, 1))

        adjoint = _solve_adjoint(step(), state, grads, ctx.iters, ctx.tol)
        wanted = [x.requires_grad_() for x, need in zip(leaves, needed, strict=True) if need]
        found = iter(torch.autograd.grad(step(), wanted, adjoint, allow_unused=True))
        return None, None, None, *(next(found) if need else None for need in needed)


def _solve_adjoint(
    stepped: list[Tensor], state: list[Tensor], grads: Sequence[Tensor], iters: int, tol: float
) -> Sequence[Tensor]:
    """Sum ``a = g + Jᵀg + JᵀJᵀg + …`` until, in each sample, the terms are below ``tol``."""
    limit = max(tol, torch.finfo(grads[0].dtype).eps) * _norm(grads)
    adjoint, term = [g.clone() for g in grads], grads
    for count in range(1, iters + 1):
        term = torch.autograd.grad(stepped, state, term, retain_graph=True, materialize_grads=True)
        for total, part in zip(adjoint, term, strict=True):
            total += part
        if count % _STRIDE == 0 or count == iters:
            moving = _norm(term) > limit
            if not moving.any():
                return adjoint
            term = [part * per_sample(moving, part) for part in term]
    warn_unconverged("The gradient", iters, tol)
    return adjoint


def _norm(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1).abs().amax(1)


def _hollow(tree: Tree) -> Tree:
    """The same structure without the memory, which only ``save_for_backward`` may hold on to."""
    return _fill(tree, [torch.empty(0)] * len(tensors(tree)))


def _fill(tree: Tree, leaves: Sequence[Tensor]) -> Tree:
    remaining = iter(leaves)
    return tree_map_only(Tensor, lambda _: next(remaining), tree)
