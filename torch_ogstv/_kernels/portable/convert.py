"""Taking a part of a solver's state from one solver's units to another's."""

import torch
from torch import Tensor

from ..._terms.fields import absent, per_sample, total
from ..._terms.operands import Units


def convert(
    v: Tensor, target: Tensor | None, old: Units | None, new: Units | None
) -> tuple[Tensor, Tensor]:
    """``v`` in the new units, and with it the ``target`` of its split, if it has one."""
    assert old is not None
    assert new is not None
    gain, factor = (per_sample(x, v) for x in ratios(old, new))
    moved = gain * v
    if old.offset is not None and new.offset is not None:
        shift = (old.offset - new.offset) / per_sample(new.scale, new.offset)
        moved = moved + shift.view(shift.shape[: v.ndim])
    reflected = absent(v) if target is None else torch.addcmul(moved, factor, target - v)
    return moved.contiguous(), reflected.contiguous()


def convert_backward(
    d_v: Tensor, d_target: Tensor, v: Tensor, target: Tensor, old: Units | None, new: Units | None
) -> tuple[Tensor, ...]:
    """For a split: the gradients for ``v``, the target, the old ``rho`` and the new one."""
    assert old is not None
    assert new is not None
    gain, factor = (per_sample(x, v) for x in ratios(old, new))
    d_old_target = (factor * d_target).contiguous()
    d_old_v = (gain * (d_v + d_target) - d_old_target).contiguous()
    return d_old_v, d_old_target, *rho_gradients(total(d_old_target * (target - v)), old, new)


def ratios(old: Units, new: Units) -> tuple[Tensor, Tensor]:
    """The factors ``(B,)`` on the values, and on the multiplier."""
    gain = old.scale / new.scale
    if old.force is None or new.force is None or old.rho is None or new.rho is None:
        return gain, gain
    return gain, (old.force / new.force) * (old.rho / new.rho)


def rho_gradients(d_logarithm: Tensor, old: Units, new: Units) -> tuple[Tensor, Tensor]:
    """From that for the logarithm of the factor on the multiplier."""
    assert old.rho is not None
    assert new.rho is not None
    return d_logarithm / old.rho, -d_logarithm / new.rho
