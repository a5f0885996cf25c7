"""Costs and optimality residuals, for any layer function called with its own arguments."""

from typing import Any

import torch
from torch import Tensor

from .._docstrings import described
from .._docstrings.glossaries import ON_A_LAYER, OPERATORS
from .._problems import costs
from .._problems.linear import Linear, checked_forward
from .._problems.measurements import Rows
from ._operators import measurements_of, pose_inverse
from ._registry import Layer, pose, problem_of


@described(ON_A_LAYER, OPERATORS)
def cost(
    layer: Layer, x: Tensor, y: Tensor, *args: Any, operator: Linear | None = None, **kwargs: Any
) -> Tensor:
    """The cost that ``layer(y, *args, **kwargs)`` minimises: ``fidelity(x, y) + penalty(x)``.

    ``bounds`` add nothing to it. With a ``psf`` and a free boundary, the image beyond the edge is
    taken to repeat the edge of ``x``.

    Returns:
        One value for each sample: the shape of ``y`` without the axes that the penalty spans.
        An ``operator`` may mix the samples, so with one it is their sum.

    >>> y = torch.tensor([0.0, 1.0])
    >>> F.cost(F.tv1d, F.tv1d(y, 0.2), y, 0.2)
    tensor(0.1600)
    """
    if operator is None:
        return costs.cost(x, problem_of, layer, y, *args, **kwargs)
    data, seen = measurements_of(y, kwargs), checked_forward(operator, y)(x.clone())
    rows = Rows(tuple(y.shape), torch.promote_types(y.dtype, seen.dtype))
    penalty = costs.penalty_of(problem_of, layer, x, *args, **kwargs)
    return data.term(rows).value(rows.pack(seen)).sum() + penalty.sum()


@described(ON_A_LAYER, OPERATORS)
def cost_history(
    layer: Layer,
    y: Tensor,
    *args: Any,
    operator: Linear | None = None,
    adjoint: Linear | None = None,
    **kwargs: Any,
) -> Tensor:
    """The `functional.cost` after each step of ``layer(y, *args, **kwargs)``.

    It takes no ``tol``. With a ``psf`` and a free boundary, it is the cost of the whole image that
    the solver holds, beyond the edge too.

    Returns:
        The costs of the samples, with the steps along a new first axis. A direct method has one.

    >>> F.cost_history(F.gstv1d, torch.randn(4, 100), 0.3, iters=10).shape
    torch.Size([10, 4])
    """
    if operator is None:
        call = pose(layer, y, *args, **kwargs)
        return costs.history(call.problem, call.stopping)
    call, _ = pose_inverse(layer, y, args, kwargs, (operator, adjoint))
    history = costs.history(call.problem, call.stopping)
    return history.reshape(len(history), -1).sum(1)


@described(ON_A_LAYER)
def optimality_residual(layer: Layer, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """How far ``x`` is from optimal for ``layer(y, *args, **kwargs)``.

    For `functional.tv1d` and `functional.mtvd1d` this is the largest violation of the papers'
    condition on the running sum of ``y − x``, and is zero at the minimiser alone. For
    `functional.gstv1d` and shrinkage it is the largest move of one step. That is zero at the
    minimiser, but cannot tell whether a group that is exactly zero should be.

    Args:
        layer: one of the functions for signals, or for shrinkage.

    Returns:
        One value for each sample, in the units of ``y``.

    >>> y = torch.randn(100, dtype=torch.float64)
    >>> bool(F.optimality_residual(F.tv1d, F.tv1d(y, 0.5), y, 0.5) < 1e-12)
    True
    """
    return costs.residual(x, problem_of, layer, y, *args, **kwargs)
