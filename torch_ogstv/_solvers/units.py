"""The units of a solver's state, and converting a state from one solver's to another's.

A state is normalised by what depends on ``y`` and ``lam``, and its multipliers are scaled by
``rho``. A solver's ``units()`` mirror its state: a `Normalisation` for each tensor, and
`SplitUnits` for each `Split`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import differentiated, readable, rescale
from .._terms.fields import per_sample
from .._terms.normalisation import Normalisation
from .._terms.operands import Split


class Scaling(NamedTuple):
    """The change of units that made an image problem of order one."""

    data: Normalisation
    latent: Normalisation
    force: Tensor  # (B,): of the fidelity's gradient, and so of lam


class SplitUnits(NamedTuple):
    """In the problem's own units, the multiplier is ``force · rho · b``."""

    values: Normalisation
    force: Tensor  # (B,)
    rho: Tensor  # (B,): the split's own penalty parameter


def without_offset(normalisation: Normalisation) -> Normalisation:
    """That of differences."""
    return Normalisation(None, normalisation.scale)


def converted(state: Any, old: Any, new: Any) -> Any:
    """A state in the ``old`` units, in the ``new`` ones."""
    if state is None or old is None:
        return state
    if isinstance(old, Normalisation):
        return _renormalised(state, old, new)
    if isinstance(old, SplitUnits):
        split = Split(*(_renormalised(part, old.values, new.values) for part in state))
        pairs = ((old.force, new.force), (old.rho, new.rho), (new.values.scale, old.values.scale))
        ratios = [before / after for before, after in pairs if not _same(before, after)]
        return Split(rescale(split, torch.stack(ratios).prod(0)), split.v) if ratios else split
    parts = [converted(*each) for each in zip(state, old, new, strict=True)]
    return type(state)(*parts) if hasattr(state, "_fields") else tuple(parts)


def _renormalised(x: Tensor, old: Normalisation, new: Normalisation) -> Tensor:
    if not _same(old.scale, new.scale):
        x = x * per_sample(old.scale / new.scale, x)
    if old.offset is None or new.offset is None or _same(old.offset, new.offset):
        return x
    shift = (old.offset - new.offset) / per_sample(new.scale, new.offset)
    return x + shift.view(shift.shape[: x.ndim])


def _same(old: Tensor, new: Tensor) -> bool:
    """Whether it is known that their ratio is one, with no derivative. That spares a pass."""
    if old is new:
        return True
    known = all(readable(x) and not differentiated(x) for x in (old, new))
    return known and torch.equal(old, new)
