"""The units of a solver's state, and converting a state from one solver's to another's.

A state is normalised by what depends on ``y`` and ``lam``, and its multipliers are scaled by
``rho``. A solver's ``units()`` mirror its state: a `Normalisation` for each tensor, and
`SplitUnits` for each `Split`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _ops
from .._ops import differentiated, readable
from .._terms.normalisation import Normalisation
from .._terms.operands import Split, Units
from .._terms.penalty import Penalty
from .._terms.tuning import Sample, Setup, Tuning


class Scaling(NamedTuple):
    """The change of units that made an image problem of order one."""

    data: Normalisation
    latent: Normalisation
    force: Tensor  # (B,): of the fidelity's gradient, and so of lam
    data_force: Tensor  # that for the blurred image, without the blur's gain


class SplitUnits(NamedTuple):
    """In the problem's own units, the multiplier is ``force · rho · b``."""

    values: Normalisation
    force: Tensor  # (B,)
    rho: Tensor  # (B,): the split's own penalty parameter


def of_order_one(
    y: Tensor, penalty: Penalty, span: Normalisation | None, centred: bool
) -> tuple[Normalisation, Penalty]:
    """For denoising without a ``rho``. ``span`` is that of ``y``, if it has been measured."""
    origin, reach = span or _ops.span(y.detach(), centred)
    sample = Sample(penalty.strength, None, None, None, None, None, reach)
    setup = Setup(*_ops.prepare(sample, Tuning()))
    normalisation = Normalisation(origin if centred else None, setup.scale)
    return normalisation, penalty._replace(strength=setup.strength)


def without_offset(normalisation: Normalisation) -> Normalisation:
    """That of differences."""
    return Normalisation(None, normalisation.scale)


def converted(state: Any, old: Any, new: Any) -> Any:
    """A state in the ``old`` units, in the ``new`` ones."""
    if state is None or old is None:
        return state
    if isinstance(old, Normalisation):
        return (
            state
            if all(map(_same, old, new))
            else _ops.convert(state, None, Units(*old), Units(*new))[0]
        )
    if isinstance(old, SplitUnits):
        before, after = (
            Units._make((*units.values, units.force, units.rho)) for units in (old, new)
        )
        if all(map(_same, before, after)):
            return state
        return Split(*reversed(_ops.convert(state.v, state.target, before, after)))
    parts = [converted(*each) for each in zip(state, old, new, strict=True)]
    return type(state)(*parts) if hasattr(state, "_fields") else tuple(parts)


def _same(old: Tensor | None, new: Tensor | None) -> bool:
    """Whether it is known that their ratio is one, with no derivative. That spares a pass."""
    if old is new or old is None or new is None:
        return True
    known = all(readable(x) and not differentiated(x) for x in (old, new))
    return known and torch.equal(old, new)
