"""Costs and optimality residuals, for any layer function called with its own arguments."""

from typing import Any

from torch import Tensor

from .._problems import costs
from ._registry import Layer, pose, problem_of


def cost(layer: Layer, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """The cost that ``layer(y, *args, **kwargs)`` minimises, at ``x``, for each sample.

    ``bounds`` add nothing to it. With a ``psf`` and a free boundary, the image beyond the edge is
    taken to repeat the edge of ``x``.

    >>> y = torch.tensor([0.0, 1.0])
    >>> cost(tv1d, tv1d(y, 0.2), y, 0.2)
    tensor(0.1600)
    """
    return costs.cost(x, problem_of, layer, y, *args, **kwargs)


def cost_history(layer: Layer, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """The cost after each step of ``layer(y, *args, **kwargs)``, along a new first axis.

    A direct method has one entry. With a ``psf`` and a free boundary, it is the cost of the whole
    latent image that the solver holds.

    >>> cost_history(gstv1d, torch.randn(4, 100), 0.3, iters=10).shape
    torch.Size([10, 4])
    """
    call = pose(layer, y, *args, **kwargs)
    return costs.history(call.problem, call.stopping)


def optimality_residual(layer: Layer, x: Tensor, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """How far ``x`` is from optimal for ``layer(y, *args, **kwargs)``, in the units of ``y``.

    For `tv1d` and `mtvd1d` this is the largest violation of the papers' condition on the running
    sum of the residual, and is zero at the minimiser alone. For `gstv1d` and shrinkage it is the
    largest move of one MM step. That is zero at the minimiser, but cannot tell whether a group
    that is exactly zero should be.

    >>> y = torch.randn(100, dtype=torch.float64)
    >>> bool(optimality_residual(tv1d, tv1d(y, 0.5), y, 0.5) < 1e-12)
    True
    """
    return costs.residual(x, problem_of, layer, y, *args, **kwargs)
