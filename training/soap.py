"""SOAP (Vyas et al., 2024): Adam, in the principal axes of each weight matrix's gradients."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM = 0.93
_SQUARES = 0.98
_COVARIANCE = 0.97
_STALEST = 10  # steps between updates of the axes
_TINY = 1e-10


class Soap(torch.optim.Optimizer):
    """Parameters of one shape are stacked and stepped together. The first holds their state."""

    def __init__(self, parameters: Iterable[nn.Parameter]) -> None:
        by_shape = defaultdict(list)
        for parameter in parameters:
            by_shape[parameter.shape].append(parameter)
        super().__init__([{"params": alike} for alike in by_shape.values()], {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            parameters = group["params"]
            gradients = torch.stack([p.grad.reshape(len(p), -1) for p in parameters])
            directions = _direction(self.state[parameters[0]], gradients)
            for parameter, direction in zip(parameters, directions, strict=True):
                parameter.sub_(direction.view_as(parameter), alpha=group["lr"])


def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    products = [gradient @ gradient.mT, gradient.mT @ gradient]
    if not state:  # In its own axes, the first gradient says nothing of the others' sizes.
        state["step"] = 0
        state["mean"] = torch.zeros_like(gradient)
        state["squares"] = torch.zeros_like(gradient)
        state["covariances"] = products
        state["axes"] = [torch.linalg.eigh(x.double())[1].flip(-1).to(x) for x in products]
        return torch.zeros_like(gradient)

    state["step"] += 1
    left, right = state["axes"]
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    state["squares"].lerp_((left.mT @ gradient @ right).square(), 1 - _SQUARES)
    scaled = (left.mT @ state["mean"] @ right) / (state["squares"].sqrt() + _TINY)
    unbiasing = math.sqrt(1 - _SQUARES ** state["step"]) / (1 - _MOMENTUM ** state["step"])

    for covariance, product in zip(state["covariances"], products, strict=True):
        covariance.lerp_(product, 1 - _COVARIANCE)
    if state["step"] % _STALEST == 0:  # One step of power iteration.
        pairs = zip(state["covariances"], state["axes"], strict=True)
        state["axes"] = [torch.linalg.qr(covariance @ axes).Q for covariance, axes in pairs]
    direction: Tensor = unbiasing * (left @ scaled @ right.mT)
    return direction
