"""Checks on arguments. Each error names the argument, what came and what to pass."""

import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import transforming

Scalar = float | Tensor
Size = int | Sequence[int]
Weights = Tensor | Sequence[Any]
Bounds = tuple[float | None, float | None]


def readable(x: Tensor) -> bool:
    """Whether values can be read without stalling a device or breaking a trace."""
    return (
        not torch.compiler.is_compiling()
        and x.is_cpu
        and type(x) in (Tensor, torch.nn.Parameter)
        and not transforming()
    )


def data(y: object, name: str, axes: int, complex_ok: bool) -> None:
    if not isinstance(y, Tensor):
        raise TypeError(
            f"{name} is a {type(y).__name__}; pass a tensor, such as torch.as_tensor({name})."
        )
    if y.is_complex():
        if not complex_ok:
            raise TypeError(
                f"{name} is {y.dtype}, but this function is for real data; pass its real and "
                "imaginary parts as separate samples."
            )
    elif not y.is_floating_point():
        scale = " / 255" if y.dtype == torch.uint8 else ""
        raise TypeError(
            f"{name} is {y.dtype}; pass floating-point data, such as {name}.float(){scale}."
        )
    if y.ndim < axes:
        raise ValueError(
            f"{name} has shape {tuple(y.shape)}; pass a tensor with at least {axes} axes."
        )


def channels_first(y: Tensor) -> None:
    if torch.compiler.is_compiling() or y.ndim < 3:
        return
    if y.shape[-1] in (3, 4) and min(y.shape[-3:-1]) > 4 * (y.shape[-1] - 2):
        warnings.warn(
            f"The input has shape {tuple(y.shape)}, which looks channels-last, but the last axes "
            "are taken as spatial; pass y.movedim(-1, -3) for an (H, W, C) image.",
            stacklevel=5,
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


def stopping(iters: int | None, tol: float | None) -> None:
    if iters is not None:
        count(iters, "iters")
    if tol is not None:
        if not _is_number(tol):
            raise TypeError(
                f"tol is {tol!r}; pass a positive number, or None for a fixed count of steps."
            )
        if not 0 < tol < math.inf:
            raise ValueError(
                f"tol is {tol}; pass a positive number, or None for a fixed count of steps."
            )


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


def bounds(value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    advice = "pass (low, high), two numbers with low <= high, or None for an open side"
    if not isinstance(value, (tuple, list)) or len(value) != 2:
        raise ValueError(f"bounds is {value!r}; {advice}.")
    low, high = (
        -math.inf if value[0] is None else value[0],
        math.inf if value[1] is None else value[1],
    )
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


def in_range(value: Scalar, name: str, below: float = math.inf, positive: bool = False) -> None:
    """Check that a number, or every entry of a readable tensor, is in ``[0, below)``."""
    if isinstance(value, Tensor):
        if not readable(value) or value.numel() == 0:
            return
        value = value.detach()
        least, most = (value.item(),) * 2 if value.numel() == 1 else map(float, value.aminmax())
    else:
        least = most = value
    if not ((least > 0 if positive else least >= 0) and most < below):
        found = most if least > 0 or (least == 0 and not positive) else least
        wanted = f"{'(' if positive else '['}0, {below:g})"
        sign = "positive" if positive else "non-negative"
        raise ValueError(f"{name} has the value {found}; pass finite, {sign} values, in {wanted}.")


def real_tensor(value: Any, name: str, like: Tensor, sequence_ok: bool = False) -> Tensor:
    """An operand in the type and on the device of ``like``."""
    if sequence_ok and isinstance(value, (tuple, list)):
        return torch.tensor(value, dtype=like.dtype, device=like.device)
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} is a {type(value).__name__}; pass a tensor, such as torch.as_tensor({name})."
        )
    if value.is_complex():
        raise TypeError(f"{name} is {value.dtype}; pass a real tensor.")
    if value.device != like.device and not (value.ndim == 0 and value.is_cpu):
        raise ValueError(
            f"{name} is on device {value.device}, but the data is on {like.device}; pass "
            f"{name}.to('{like.device}')."
        )
    return value.to(like.device, like.dtype)


def parameter(
    value: Any,
    name: str,
    like: Tensor,
    shape: Sequence[int],
    below: float = math.inf,
    positive: bool = False,
) -> Tensor:
    """A non-negative number or tensor, as a tensor of the same rank as ``shape``."""
    if _is_number(value):
        in_range(value, name, below, positive)
        if torch.compiler.is_compiling():  # A product lets the number stay a variable of the graph.
            return like.new_ones([1] * len(shape)) * value
        return like.new_full([1] * len(shape), float(value))
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is a {type(value).__name__}; pass a number or a tensor.")
    value = real_tensor(value, name, like)
    in_range(value, name, below, positive)
    if value.ndim == 0:
        return value.view([1] * len(shape))
    broadcasts(value, name, shape)
    return value


def broadcasts(value: Tensor, name: str, shape: Sequence[int]) -> None:
    if value.ndim == len(shape) and all(
        k == 1 or k == n for k, n in zip(value.shape, shape, strict=True)
    ):
        return
    each = [tuple(n if i == axis else 1 for i, n in enumerate(shape)) for axis in range(len(shape))]
    examples = list(dict.fromkeys([*each[: min(2, len(shape) - 1)], tuple(shape)]))
    raise ValueError(
        f"{name} has shape {tuple(value.shape)}; pass a tensor with {len(shape)} axes, each of "
        f"size 1 or as in {tuple(shape)}, such as {' or '.join(map(str, examples))}."
    )


def _is_number(value: object) -> bool:
    return isinstance(value, (float, numbers.Real, torch.SymFloat)) and not isinstance(value, bool)
