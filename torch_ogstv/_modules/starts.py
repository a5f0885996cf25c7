"""The tensors that a module starts with, from its constructor's arguments."""

from typing import Any

import torch
from torch import Tensor, nn

from .._ops import prepare
from .._problems import checks as check
from .._problems.images import pose_image
from .._solvers.admm.tuning import choose_trend_rho, force_per_strength, tuning_for
from .._terms.tuning import Sample, Setup
from .._warning import warn

_TYPICAL_LAM = 0.02  # for a learned rho, if lam is to be given at the call
_TYPICAL_NOISE = 0.1
_TYPICAL_LENGTH = 1000


def starting_value(name: str, arguments: dict[str, Any], axes: int, learned: bool) -> Tensor | None:
    """The checked argument ``name``, as a tensor of the module's own, or the user's parameter."""
    given = arguments[name]
    if name == "axis_weights" and given is not None:
        given = stacked(given, axes)
    if given is None and not learned:
        return None
    value = _default_start(name, arguments, axes) if given is None else given
    if isinstance(value, Tensor):
        value = value.detach().clone()
    else:
        value = torch.tensor(value, dtype=torch.float64)

    if name == "group_weights":
        check.group_weights(value, check.group_size(arguments["group_size"], axes))
    elif name not in ("psf", "mask", "positions"):
        check.in_range(value, name)
    if name == "lam" and arguments["channels"] is not None:
        value = for_each_channel(value, arguments["channels"])

    if isinstance(given, nn.Parameter) and not learned:
        if given.shape == value.shape:
            return given
        return nn.Parameter(value, given.requires_grad)  # One lam has become one for each channel.
    if isinstance(given, Tensor) and given.requires_grad and not learned:
        warn(
            f"{name} requires a gradient, but a module holds a copy of it; pass an nn.Parameter, "
            f"or learn={name!r}, or {name}.detach()."
        )
    has_own_type = isinstance(given, Tensor) and given.is_floating_point()
    return value.to(torch.get_default_dtype()) if learned and not has_own_type else value


def _default_start(name: str, arguments: dict[str, Any], axes: int) -> Tensor | float:
    if name == "group_weights":
        return torch.ones(check.group_size(arguments["group_size"], axes))
    if name == "axis_weights":
        return torch.ones(axes)
    if name != "rho":
        raise ValueError(f"{name} is None, but is to be learned; pass a value to start from.")
    return _typical_rho(arguments, axes)


def _typical_rho(arguments: dict[str, Any], axes: int) -> float:
    """What ``rho=None`` would choose for a noisy photograph or signal in [0, 1]."""
    lam = _TYPICAL_LAM if arguments["lam"] is None else arguments["lam"]
    lam = float(torch.as_tensor(lam).detach().float().mean())
    if axes == 1:
        noise, weights = torch.tensor([_TYPICAL_NOISE]), torch.ones(1, _TYPICAL_LENGTH)
        return float(choose_trend_rho(torch.tensor([[lam]]), noise, weights))
    # A contrast of 0.17, and differences near 0.2.
    sawtooth = 0.25 + 0.125 * (torch.arange(8) % 5)
    of_tgv = {"group_size": 1, "isotropic": True, "fidelity": "l2"}
    options = {name: arguments.get(name, default) for name, default in of_tgv.items()}
    problem = pose_image(axes, sawtooth.expand(*[8] * axes), lam, **options)
    blurred, masked = arguments["psf"] is not None, arguments["mask"] is not None
    kind = problem.kind._replace(blurred=blurred, masked=masked)
    statistics, penalty = problem.statistics(), problem.group_penalty(tol=None)
    size = statistics.rms_difference if kind.denoises else statistics.deviation
    sample = Sample(penalty.strength, size, None, None, None, None, reach=torch.ones_like(size))
    tuning = tuning_for(kind, force_per_strength(penalty)[0], splits=False)
    return float(Setup(*prepare(sample, tuning)).rho)


def stacked(axis_weights: check.AxisWeights, axes: int) -> check.AxisWeights:
    """Weights that hold any tensor, as one tensor whose first axis runs over the spatial axes."""
    weights = check.axis_weights(axis_weights, axes)
    tensors = [weight for weight in weights if isinstance(weight, Tensor)]
    if isinstance(axis_weights, Tensor) or not tensors:
        return axis_weights
    exact_type = torch.promote_types(tensors[0].dtype, torch.float32)
    parts = [torch.as_tensor(x, dtype=exact_type, device=tensors[0].device) for x in weights]
    return torch.stack(torch.broadcast_tensors(*parts))


def for_each_channel(lam: Tensor, channels: int) -> Tensor:
    if lam.numel() not in (1, check.count(channels, "channels")):
        raise ValueError(
            f"lam has shape {tuple(lam.shape)}, but channels is {channels}; pass "
            "one number, or one for each channel."
        )
    return lam.flatten().expand(channels).clone()
