"""Parameters and buffers as sharding, deferred initialisation and all devices need them."""

from typing import Any

import torch
from torch import Tensor, nn

from .._terms.fields import constant


def shardable(value: Tensor) -> nn.Parameter:
    """FSDP refuses a parameter without axes, so a number is held with one."""
    return nn.Parameter(torch.atleast_1d(value))


def load_number(state: dict[str, Any], key: str) -> None:
    """Give a `shardable` number its axis in a ``state_dict`` that holds it without."""
    if isinstance(state.get(key), Tensor) and state[key].ndim == 0:
        state[key] = state[key][None]


@torch.no_grad()
def assign(tensor: Tensor, value: Tensor) -> None:
    """Set a parameter or a buffer in place, even if it is sharded."""
    if tensor.is_meta or value.is_meta:
        return
    value = value.to(tensor.dtype).to(tensor.device).view(tensor.shape)
    if hasattr(tensor, "device_mesh"):
        from torch.distributed.tensor import distribute_tensor

        value = distribute_tensor(value, tensor.device_mesh, tensor.placements)  # type: ignore[attr-defined]
    tensor.copy_(value)


def buffer_type() -> torch.dtype:
    """For plain numbers. Apple's GPUs have no float64, and a small lam is zero in half."""
    return torch.promote_types(torch.get_default_dtype(), torch.float32)


def with_all_digits(buffer: Tensor, numbers: Any) -> Tensor:
    """The buffer in float64: the ``numbers``, wherever it still holds them in rounded form."""
    buffer = buffer.double()
    exact = constant(numbers, buffer)
    if exact.shape != buffer.shape:
        return buffer
    rounded = exact.float()
    return buffer + torch.where(buffer == rounded, exact - rounded, 0)


def default_device() -> torch.device:
    """That of a ``with torch.device(...)`` block too."""
    return torch.empty(0).device
