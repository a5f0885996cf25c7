"""Fields: real tensors ``(B, C, Z, H, W)`` of samples, channels and three spatial axes.

A signal is a field with ``Z = H = 1``, and an image one with ``Z = 1``. Samples never mix.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

SPACE = (2, 3, 4)

Values = TypeVar("Values", bound=Tensor | float)

_SAFE_WITHOUT_WAITING = ("cuda", "xpu", "meta")  # MPS may copy a temporary after it is freed.


def per_sample(values: Values, like: Tensor) -> Values:
    """Shape ``values (B,)`` to broadcast against ``like (B, ...)``. A number already does."""
    if not isinstance(values, Tensor):
        return values
    return values.reshape(values.shape[0], *[1] * (like.ndim - 1))  # type: ignore[return-value]


def as_field(rows: Tensor) -> Tensor:
    """Signals ``(B, n)`` as a field."""
    return rows[:, None, None, None]


def as_one_sample(field: Tensor) -> Tensor:
    """With the channels of all its samples."""
    return field.flatten(0, 1)[None]


def last_axes(axes: int) -> tuple[int, ...]:
    return tuple(range(-axes, 0))


def total(x: Tensor) -> Tensor:
    """The sum over each sample."""
    return x.flatten(1).sum(1)


def rms(x: Tensor) -> Tensor:
    """The root mean square over each sample."""
    return x.flatten(1).square().mean(1).sqrt()


def root(x: Tensor) -> Tensor:
    """The square root, with a gradient of zero at zero, and where a second one overflows."""
    zero = x < torch.finfo(x.dtype).tiny ** 0.9
    return torch.where(zero, 1, x).sqrt() * ~zero


def within(x: Tensor, end: Tensor) -> Tensor:
    """``x``, clamped to lie between zero and ``end``."""
    return x.clamp(end.clamp(max=0), end.clamp(min=0))


def add_up(terms: Sequence[Tensor]) -> Tensor:
    """Like ``sum``, without the pass that adds the first term to zero."""
    return sum(terms[1:], terms[0])


def empty(like: Tensor) -> Tensor:
    """A contiguous tensor to fill, whatever the strides of ``like``."""
    return torch.empty_like(like, memory_format=torch.contiguous_format)


def absent(like: Tensor) -> Tensor:
    """What an operator returns in the place of a result, or a gradient, that it does not form."""
    return like.new_empty(like.shape[0], 0)


def padded(field: Tensor, widths: Sequence[int], mode: str = "constant") -> Tensor:
    """``pad``, on four axes: given five, MPS overwrites the data of a large field."""
    if field.ndim < 5 or field.shape[0] == 0:  # Flattened, an empty one would have no channels.
        return pad(field, widths, mode)
    return pad(field.flatten(0, 1), widths, mode).unflatten(0, field.shape[:2])


def padded_to(field: Tensor, like: Tensor) -> Tensor:
    """On the larger grid of ``like``, by repeating its far edges."""
    if field.shape[2:] == like.shape[2:]:
        return field
    pairs = zip(reversed(field.shape[2:]), reversed(like.shape[2:]), strict=True)
    return padded(field, [width for n, size in pairs for width in (0, size - n)], "replicate")


def beside(x: Tensor, like: Tensor, dtype: torch.dtype) -> Tensor:
    """``x`` on the device of ``like``, if possible without waiting for that device's work."""
    return x.to(dtype).to(like.device, non_blocking=like.device.type in _SAFE_WITHOUT_WAITING)


def widened(x: Tensor) -> Tensor:
    """``x`` in float64: on the CPU if, like Apple's GPUs, its own device has none."""
    if not x.is_floating_point():
        return x
    try:
        return x.double()
    except TypeError:
        return x.cpu().double()


def has_float64(device: torch.device) -> bool:
    return widened(torch.zeros(1, device=device)).device.type == device.type


def constant(values: Sequence[Any], like: Tensor) -> Tensor:
    """Numbers as a tensor of the type and on the device of ``like``."""
    numbers = torch.tensor(values, dtype=like.dtype, device="cpu")
    if not torch.compiler.is_compiling() and like.is_cuda and _capturing():
        entries = [like.new_full((), number) for number in numbers.flatten().tolist()]
        return torch.stack(entries).view(numbers.shape)  # A graph cannot copy from the host.
    return beside(numbers, like, like.dtype)


def _capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
