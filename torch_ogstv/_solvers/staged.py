"""ADMM with a ``rho`` that changes in stages, for data that no one ``rho`` suits.

A step moves ``x`` by about ``lam / rho``, so large features need a small ``rho``. Flat regions need
a large one. Between stages the state is always in the terms' own ``rho``.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._terms.bundles import map_tensors
from .._terms.fields import per_sample
from .._terms.normalisation import Normalisation
from .._terms.operands import Steps
from .protocol import Retunable

_SWEEP = 16  # A sweep reaches this factor beyond the range that the data calls for, on both sides.

# The ramp holds the lowest rho until the outliers have found their places, and then rises.
_HOLD = 120
_RAMP_STAGE = 10
_RAMP_FACTOR = 4.0
_RAMP_STAGES = 12

# A tight tol stiffens rho for the sake of tiny groups, which stalls whatever has far to go. So
# after this many steps, and each time that their number has doubled, rho dips for a few stages.
_FIRST_DIP = 250
_LAST_DIP = 1 << 17
_DIP_STAGE = 30
_DIP_DEPTH = 64  # below the lowest
_DIP_PHASES = (1, 2 / 3, 1 / 3)  # of that depth, in octaves


class Staged(NamedTuple):
    """``lowest`` and ``highest (B,)`` are factors on ``rho``, and are 1 in an ordinary sample.

    The one suits the outliers, and the other the rest of the data.
    """

    admm: Retunable
    lowest: Tensor
    highest: Tensor
    ramps: bool  # whether the first stages rise from the lowest to the terms' own rho
    dips: bool = False
    outliers_follow_lam: bool = False  # in proportion, which only the lowest rho can differentiate

    @property
    def y(self) -> Tensor:
        return self.admm.y

    @property
    def normalisation(self) -> Normalisation:
        return self.admm.normalisation

    def start(self) -> Any:
        return self.admm.start()

    def advance(self, state: Any, steps: Steps) -> Any:
        first = steps.first
        stop = first + steps.length
        while self.ramps and first < min(stop, _HOLD + _RAMP_STAGES * _RAMP_STAGE):
            stage = max((first - _HOLD) // _RAMP_STAGE + 1, 0)
            end = min(_HOLD + stage * _RAMP_STAGE, stop)
            factor = (self.lowest * _RAMP_FACTOR**stage).clamp(max=1)
            state = self._advance_with(state, Steps(first, end - first), factor)
            first = end
        for dip, phase in _dip_stages() if self.dips else ():
            start = max(first, dip.first)
            end = min(stop, dip.first + dip.length)
            if start < end:
                if first < start:
                    state = self.admm.advance(state, Steps(first, start - first))
                factor = (self.lowest / _DIP_DEPTH) ** phase
                state = self._advance_with(state, Steps(start, end - start), factor)
                first = end
        if first == stop:
            return state
        return self.admm.advance(state, Steps(first, stop - first))

    def advance_in_sweep(self, state: Any, steps: Steps, phase: float) -> Any:
        """As ``phase`` goes from 0 to 1, each scale of the error has its turn to fall quickly."""
        octaves = torch.lerp((self.lowest / _SWEEP).log2(), (self.highest * _SWEEP).log2(), phase)
        factor = octaves.exp2()
        state = self._advance_with(state, steps, factor)
        if self.outliers_follow_lam:
            return state
        # A derivative can grow with each change of rho. After so wide a change, it starts afresh.
        far_below = factor < 0.5 / _SWEEP
        return map_tensors(lambda x: torch.where(per_sample(far_below, x), x.detach(), x), state)

    def solution(self, state: Any) -> Tensor:
        return self.admm.solution(state)

    def linearised(self, state: Any) -> tuple["Staged", Any]:
        admm, state = self.admm.linearised(state)
        return self._replace(admm=admm), state

    def _advance_with(self, state: Any, steps: Steps, factor: Tensor) -> Any:
        retuned = self.admm.retuned(factor)
        state = retuned.advance(self.admm.rescaled(state, factor), steps)
        return retuned.rescaled(state, 1 / factor)


@functools.cache
def _dip_stages() -> list[tuple[Steps, float]]:
    starts = [
        _FIRST_DIP << doublings for doublings in range((_LAST_DIP // _FIRST_DIP).bit_length())
    ]
    return [
        (Steps(start + index * _DIP_STAGE, _DIP_STAGE), phase)
        for start in starts
        for index, phase in enumerate(_DIP_PHASES)
    ]
