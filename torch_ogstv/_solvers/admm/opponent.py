"""The group term on opponent channels, for fidelities and bounds that must see the data's own.

The change of channels is orthonormal, so it leaves ``DᵀD``, and with it the solve, as it was.
"""

from typing import NamedTuple

from torch import Tensor

from ..._terms.bundles import Bundle, map_tensors
from ..._terms.colour import from_opponent, to_opponent
from ..._terms.operands import Split, Views
from ..units import Scaling, SplitUnits
from .groups import Groups
from .maps import Differences, RightSide


class OpponentGroups(NamedTuple):
    """Channels that share no norms are samples of their own to ``groups``."""

    groups: Groups  # each of whose tensors is (B, sets, ...)
    sets: int

    @staticmethod
    def of(groups: Groups, sets: int) -> "OpponentGroups":
        return OpponentGroups(map_tensors(lambda x: x.unflatten(0, (-1, sets)), groups), sets)

    @property
    def map(self) -> Differences:
        return self.groups.map

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, Split]:
        own, split = self._term().start(RightSide(), self._apart(to_opponent(like)))
        return self._add(rhs, own), self._together(split)

    def step(self, rhs: RightSide, x: Views, split: Split, number: int) -> tuple[RightSide, Split]:
        own, split = self._term().step(RightSide(), self._view(x), self._apart(split), number)
        return self._add(rhs, own), self._together(split)

    def retuned(self, factor: Tensor) -> "OpponentGroups":
        return self.of(self._term().retuned(factor.repeat_interleave(self.sets, 0)), self.sets)

    def split_at(self, x: Views) -> Split:
        return self._together(self._term().split_at(self._view(x)))

    def units(self, scaling: Scaling, rho: Tensor) -> SplitUnits:
        return self.groups.units(scaling, rho)

    def without_growth(self, x: Views, split: Split) -> Split:
        return self._together(self._term().without_growth(self._view(x), self._apart(split)))

    def _term(self) -> Groups:
        return map_tensors(lambda x: x.flatten(0, 1), self.groups)

    def _view(self, x: Views) -> Views:
        return Views(self._apart(to_opponent(x.sharp)))

    def _add(self, rhs: RightSide, own: RightSide) -> RightSide:
        return rhs if own.direct is None else rhs.plus(from_opponent(self._together(own.direct)))

    def _apart(self, fields: Bundle) -> Bundle:
        return map_tensors(lambda x: x.unflatten(1, (self.sets, -1)).flatten(0, 1), fields)

    def _together(self, fields: Bundle) -> Bundle:
        return map_tensors(lambda x: x.unflatten(0, (-1, self.sets)).flatten(1, 2), fields)
