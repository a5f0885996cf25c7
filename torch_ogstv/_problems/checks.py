"""Checks on arguments. Each error names the argument, what came and what to pass."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import eager, readable
from .._terms.fields import constant
from .._warning import warn

Scalar = float | Tensor
Size = int | Sequence[int]
Weights = Tensor | Sequence[Any]
AxisWeights = Tensor | Sequence[Scalar]
Bounds = tuple[float | None, float | None]


_VOUCHED = "_known_to_be_positive"


class _Interval(NamedTuple):
    """The values from zero up to ``end``, which is left out."""

    end: float = math.inf
    with_zero: bool = True

    def holds(self, value: float) -> bool:
        return (value > 0 or (value == 0 and self.with_zero)) and value < self.end

    def __str__(self) -> str:
        sign, bracket = ("non-negative", "[") if self.with_zero else ("positive", "(")
        return f"finite, {sign} values, in {bracket}0, {self.end:g})"


# All other parameters are non-negative.
_INTERVALS = {
    "rho": _Interval(with_zero=False),
    "ratio": _Interval(with_zero=False),
    "nonconvexity": _Interval(end=1),
}


def data(y: object, name: str, axes: int, complex_ok: bool) -> None:
    if isinstance(y, torch.fx.Proxy):
        raise TypeError(
            f"{name} is being traced by torch.fx, which sees no shapes; pass it to one of the "
            "layers as a module, or make this call a leaf with torch.fx.wrap or leaf_modules."
        )
    if not isinstance(y, Tensor):
        raise TypeError(
            f"{name} is a {type(y).__name__}; pass a tensor, such as torch.as_tensor({name})."
        )
    if y.is_complex():
        if not complex_ok:
            raise TypeError(f"{name} is {y.dtype}, but must be real here; pass real data.")
    elif not y.is_floating_point():
        scale = " / 255" if y.dtype == torch.uint8 else ""
        raise TypeError(
            f"{name} is {y.dtype}; pass floating-point data, such as {name}.float(){scale}."
        )
    if y.ndim < axes:
        raise ValueError(
            f"{name} has shape {tuple(y.shape)}; pass a tensor with at least {axes} axes."
        )


def looks_channels_last(y: Tensor) -> bool:
    if y.ndim < 3:
        return False
    *_, height, width, channels = y.shape
    # Three or four columns are also what small feature maps have.
    return channels in (3, 4) and min(height, width) > 4 * (channels - 2)


def channels_first(y: Tensor) -> None:
    if not torch.compiler.is_compiling() and looks_channels_last(y):
        warn(
            f"The input has shape {tuple(y.shape)}, which looks channels-last, but the last axes "
            "are taken as spatial; pass y.movedim(-1, -3) for an (H, W, C) image."
        )


def option(value: object, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; pass one of {', '.join(map(repr, choices))}.")


def flag(value: object, name: str) -> None:
    if value not in (True, False):
        raise TypeError(f"{name} is {value!r}; pass True or False.")


def count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, (numbers.Integral, torch.SymInt)):
        raise TypeError(f"{name} is {value!r}; pass a positive integer.")
    if value < 1:
        raise ValueError(f"{name} is {value}; pass a positive integer.")
    return int(value)


def axis(dim: Any, rank: int) -> int:
    """``dim``, counted from the front."""
    if not isinstance(dim, numbers.Integral) or not -rank <= int(dim) < rank:
        raise ValueError(f"dim is {dim!r}; pass an integer from {-rank} to {rank - 1}.")
    return int(dim) % rank


def stopping(iters: int | None, tol: float | None) -> None:
    if iters is not None:
        count(iters, "iters")
    if tol is None:
        return
    advice = "pass a positive number, or None for a fixed count of steps"
    if not _is_number(tol):
        raise TypeError(f"tol is {tol!r}; {advice}.")
    if not 0 < tol < math.inf:
        raise ValueError(f"tol is {tol}; {advice}.")


def group_size(size: Any, axes: int) -> tuple[int, ...]:
    sizes = tuple(size) if isinstance(size, (tuple, list)) else (size,) * axes
    if len(sizes) != axes:
        raise ValueError(
            f"group_size is {size!r}; pass an integer, or one for each of {axes} axes."
        )
    return tuple(count(k, "group_size") for k in sizes)


def group_weights(weights: Tensor, size: tuple[int, ...]) -> None:
    if weights.shape != size:
        raise ValueError(
            f"group_weights has shape {tuple(weights.shape)}, but group_size is {size}; pass the "
            "two with the same shape."
        )
    in_range(weights, "group_weights")


def axis_weights(weights: Any, axes: int) -> list[Scalar]:
    """One for each axis, each of which has yet to be checked."""
    advice = f"pass {axes} numbers or tensors, one for each spatial axis in order"
    if isinstance(weights, Tensor):
        if weights.ndim == 0 or weights.shape[0] != axes:
            raise ValueError(f"axis_weights has shape {tuple(weights.shape)}; {advice}.")
        return list(weights.unbind())
    if not isinstance(weights, (tuple, list)):
        raise TypeError(f"axis_weights is a {type(weights).__name__}; {advice}.")
    if len(weights) != axes:
        raise ValueError(f"axis_weights has {len(weights)} entries; {advice}.")
    return list(weights)


def domain(y: Tensor, lowest: float, fidelity: object) -> None:
    if readable(y) and (y < lowest).any():
        raise ValueError(
            f"y has the value {y[y < lowest].min().item():g}, but fidelity is {fidelity!r}; pass "
            f"values from {lowest:g} up, such as y.clamp(min={lowest:g})."
        )


def is_zero(value: object) -> bool:
    """Whether it is the plain number that turns an option off."""
    return _is_number(value) and value == 0


def vouch_positive(value: Tensor) -> None:
    """For a tensor that no one else holds, and that is positive by construction."""
    if eager():
        vars(value)[_VOUCHED] = True


def is_positive(value: object) -> bool:
    """Whether it is known, without reading a tensor, to stay above zero in float32."""
    if isinstance(value, Tensor):
        return eager() and _VOUCHED in vars(value)
    return _is_number(value) and value > 1e-30  # type: ignore[operator]


def bounds(value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    advice = "pass (low, high), two numbers with low <= high, or None for an open side"
    if not isinstance(value, (tuple, list)) or len(value) != 2:
        raise ValueError(f"bounds is {value!r}; {advice}.")
    low, high = value
    low = -math.inf if low is None else low
    high = math.inf if high is None else high
    if not (_is_number(low) and _is_number(high)):
        raise TypeError(f"bounds is {value!r}; {advice}.")
    if not low <= high or low == math.inf or high == -math.inf:
        raise ValueError(f"bounds is {value!r}; {advice}.")
    return low, high


def psf(taps: Tensor) -> None:
    """Check kernels that are flattened along the last axis."""
    if taps.shape[-1] == 0:
        raise ValueError("psf is empty; pass a kernel with at least one tap.")
    if not readable(taps):
        return
    if not taps.isfinite().all():
        raise ValueError("psf holds NaN or infinity; pass a finite kernel.")
    if (taps.sum(-1).abs() <= 1e-6 * taps.abs().sum(-1)).any():
        raise ValueError(
            "psf sums to zero, which leaves the image's mean undetermined; pass a blur kernel, "
            "usually one that sums to one."
        )


def in_range(value: Scalar, name: str) -> None:
    """Check a number, or every entry of a readable tensor."""
    if not isinstance(value, Tensor):
        extremes = [value]
    elif not readable(value) or value.numel() == 0:
        extremes = []
    elif value.numel() == 1:
        extremes = [value.item()]
    else:
        extremes = [float(x) for x in value.detach().aminmax()]
    interval = _INTERVALS.get(name, _Interval())
    for extreme in extremes:
        if not interval.holds(extreme):
            raise ValueError(f"{name} has the value {extreme}; pass {interval}.")


def real_tensor(value: Any, name: str, like: Tensor, sequence_ok: bool = False) -> Tensor:
    """An operand in the type and on the device of ``like``."""
    if sequence_ok and isinstance(value, (tuple, list)):
        return constant(value, like)
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} is a {type(value).__name__}; pass a tensor, such as torch.as_tensor({name})."
        )
    if value.is_complex():
        raise TypeError(f"{name} is {value.dtype}; pass a real tensor.")
    if value.device != like.device and value.ndim == 0 and value.is_cpu:
        return like.new_ones(1).mul(value).view(())  # As a factor, it goes along with a launch.
    same_device(value, name, like)
    return value.to(like.dtype)


def same_device(value: Tensor, name: str, like: Tensor) -> None:
    if value.device != like.device:
        raise ValueError(
            f"{name} is on device {value.device}, but the data is on {like.device}; pass "
            f"{name}.to('{like.device}')."
        )


def parameter(value: Any, name: str, like: Tensor, shape: Sequence[int]) -> Tensor:
    """A non-negative number or tensor, as a tensor of the same rank as ``shape``."""
    if _is_number(value):
        in_range(value, name)
        if torch.compiler.is_compiling():  # A product lets the number stay a variable of the graph.
            return like.new_ones([1] * len(shape)) * value
        return like.new_full([1] * len(shape), float(value))
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is a {type(value).__name__}; pass a number or a tensor.")
    moved = real_tensor(value, name, like)
    in_range(moved if like.is_cpu else value, name)  # Before it moves, it can still be read.
    value = moved
    if value.ndim == 0:
        return value.view([1] * len(shape))
    broadcasts(value, name, shape)
    return value


def shared_by_channels(field: Tensor, name: str) -> None:
    if field.shape[1] > 1:
        raise ValueError(
            f"{name} differs between channels, but couple_channels is True; pass one {name} for "
            "all the channels, or couple_channels=False."
        )


def broadcasts(value: Tensor, name: str, shape: Sequence[int]) -> None:
    if value.ndim == len(shape) and all(
        k == 1 or k == n for k, n in zip(value.shape, shape, strict=True)
    ):
        return
    # One value for each sample, one for each channel, and a whole map.
    leading_axes = range(min(2, len(shape) - 1))
    along_one = [tuple(n if i == axis else 1 for i, n in enumerate(shape)) for axis in leading_axes]
    examples = dict.fromkeys([*along_one, tuple(shape)])
    raise ValueError(
        f"{name} has shape {tuple(value.shape)}; pass a tensor with {len(shape)} axes, each of "
        f"size 1 or as in {tuple(shape)}, such as {' or '.join(map(str, examples))}."
    )


def _is_number(value: object) -> bool:
    return isinstance(value, (float, numbers.Real, torch.SymFloat)) and not isinstance(value, bool)
