"""ADMM for signals of several coupled channels, such as complex ones. They have no exact solver.

It splits ``v = Dx``, and the solve for ``x`` is tridiagonal. At the first order ``v`` is shrunk. At
the second there is also ``g = Dv``, and the two blocks are ``v``, which takes another tridiagonal
solve, and the pair of ``x`` and the shrunk ``g``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _ops
from .._terms.fields import padded, per_sample
from .._terms.jumps import over_gaps
from .._terms.limits import STAND_IN_STRENGTH, majoriser_floor
from .._terms.normalisation import Normalisation
from .._terms.operands import Split, Steps
from .._terms.penalty import Penalty
from .._terms.splitting import RELAXATION, reflect, relax
from .mm import epsilons_of
from .units import SplitUnits, without_offset


class State(NamedTuple):
    x: Tensor
    first: Split
    second: Split | None


class Moduli(NamedTuple):
    """On fields ``y (B, C, 1, 1, n)``."""

    y: Tensor  # bridged across the gaps
    normalisation: Normalisation
    lam_scale: Tensor  # (B,): what lam was divided by
    penalty: Penalty
    weights: Tensor
    force: Tensor  # the weights times the data
    rho: Tensor  # (B,)
    rho_ratio: Tensor | None  # (B,): the second split's parameter over rho, at the second order
    gaps: Tensor | None = None  # between uneven samples; ``D`` then divides by them

    def start(self) -> State:
        if self.rho_ratio is None:
            return self._without_multipliers(self.y)
        # Under a large rho, the noise in the second differences would take long to shrink.
        dy = self._slopes(self.y)
        v = _pulled(
            torch.ones_like(dy), dy, per_sample(self.rho_ratio, dy), torch.zeros_like(dy.diff())
        )
        return self._without_multipliers(self._fitted(v))

    def start_at(self, x: Tensor) -> State:
        return self._without_multipliers(self.normalisation.enter(x))

    def units(self) -> tuple[Normalisation, SplitUnits, SplitUnits | None]:
        first = SplitUnits(without_offset(self.normalisation), self.lam_scale, self.rho)
        second = None if self.rho_ratio is None else first._replace(rho=self.rho * self.rho_ratio)
        return self.normalisation, first, second

    def advance(self, state: State, steps: Steps) -> State:
        x, first, second = state
        for number in steps.numbers():
            u = relax(self._slopes(x), first, RELAXATION)
            if second is None:
                v = self._shrunk(u, first.v, number)
            else:
                v, second = self._smoothed(u, second)
            first = Split(reflect(u, v), v)
            x = self._fitted(first.target)
        return State(x, first, second)

    def estimate(self, state: State) -> Tensor:
        return state.x

    def solution(self, state: State) -> Tensor:
        return self.normalisation.leave(state.x)

    def shifted(self, change: Tensor) -> "Moduli":
        return self._replace(y=self.y + change, force=self.force.addcmul(self.weights, change))

    def without_data(self) -> "Moduli":
        zeros = torch.zeros_like(self.y)
        return self._replace(y=zeros, force=zeros)

    def weighted(self, factor: Tensor | float) -> "Moduli":
        factor = per_sample(factor, self.force)
        return self._replace(weights=factor * self.weights, force=factor * self.force)

    def linearised(self, state: State) -> tuple["Moduli", State]:
        if self._thresholds():
            return self, state
        target, v = state.first
        u = relax(self._slopes(state.x), state.first, RELAXATION)
        growth = u - self.penalty.divided_by(self.rho).without_growth(u, v)
        return self, state._replace(first=Split(target + growth, v))

    def retuned(self, factor: Tensor) -> "Moduli":
        ratio = None if self.rho_ratio is None else self.rho_ratio * factor.sqrt()
        return self._replace(rho=self.rho * factor, rho_ratio=ratio)

    def mm_step(self, x: Tensor) -> Tensor:
        """From any ``x`` at the first order, in the units of the problem."""
        v = self.normalisation.enter(x).diff()
        edge_weights = self.penalty.majoriser_weights(v) + majoriser_floor(x.dtype)
        return self.normalisation.leave(_diffused(self.weights, edge_weights, self.force))

    def _thresholds(self) -> bool:
        windows, weight_map = self.penalty.windows, self.penalty.weight_map
        shared = weight_map is None or weight_map.shape[1] == 1
        return windows.single and windows.weights is None and shared

    def _slopes(self, x: Tensor) -> Tensor:
        return over_gaps(x.diff(), self.gaps)

    def _fitted(self, slopes: Tensor) -> Tensor:
        if self.gaps is None:
            return _pulled(self.weights, self.force, per_sample(self.rho, slopes), slopes)
        edge_weights = per_sample(self.rho, slopes) / self.gaps.square()
        return _pulled(self.weights, self.force, edge_weights, self.gaps * slopes)

    def _shrunk(self, u: Tensor, last: Tensor, number: int) -> Tensor:
        penalty = self.penalty.divided_by(self.rho)
        if self._thresholds():
            return penalty.threshold(u)
        strength = torch.where(penalty.strength > 0, penalty.strength, STAND_IN_STRENGTH)
        return penalty.mm_step(u, last, epsilons_of(strength, Steps(number, 1))[:, 0])

    def _smoothed(self, u: Tensor, second: Split) -> tuple[Tensor, Split]:
        assert self.rho_ratio is not None
        g = self.penalty.divided_by(self.rho * self.rho_ratio).threshold(second.target)
        aim = relax(g, second, RELAXATION)
        v = _pulled(torch.ones_like(u), u, per_sample(self.rho_ratio, u), aim)
        return v, Split(reflect(aim, v.diff()), v.diff())

    def _without_multipliers(self, x: Tensor) -> State:
        v = self._slopes(x)
        return State(x, Split(v, v), None if self.rho_ratio is None else Split(v.diff(), v.diff()))


def _pulled(weights: Tensor, force: Tensor, rho: Tensor, target: Tensor) -> Tensor:
    """The ``x`` with ``weights·x + rho·Dᵀ(Dx − target) = force``."""
    edge_weights = rho.expand_as(target)
    return _diffused(weights, edge_weights, force - padded(edge_weights * target, (1, 1)).diff())


def _diffused(weights: Tensor, edge_weights: Tensor, rhs: Tensor) -> Tensor:
    rows = (x.flatten(0, -2) for x in (weights.expand_as(rhs), edge_weights, rhs))
    return _ops.diffuse(*rows).view(rhs.shape)
