"""How ADMM's ``rho`` changes on the way, since no one value suits all scales of the error.

A step moves ``x`` by about ``lam / rho``, so large features need a small ``rho``. Flat regions need
a large one. So a call that goes on beyond its usual steps sweeps ``rho`` upward in each round.
Between stages, the state is always that for the terms' own ``rho``.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._terms.bundles import map_tensors
from .._terms.fields import per_sample
from .._terms.operands import Course, Steps
from .protocol import Retunable, Run, entered, run, run_in_parts
from .units import converted

_SWEEP = 16  # A sweep reaches this factor beyond the range that the data calls for, on both sides.
_WIDER_FROM = 1024  # steps. What is left then lies in ever smaller differences, so the top rises.

# The ramp holds the lowest rho until the outliers have found their places, and then rises. It is
# part of the released results of ``iters``.
_HOLD = 120
_RAMP_STAGE = 10
_RAMP_FACTOR = 4.0
_RAMP_STAGES = 12


class Schedule(NamedTuple):
    """``lowest`` and ``highest (B,)`` are factors on ``rho``, and are 1 in an ordinary sample.

    The one suits the outliers, and the other the rest of the data. ``None`` stands for all ones.
    """

    lowest: Tensor | None = None
    highest: Tensor | None = None
    ramps: bool = False  # whether the first steps rise from the lowest to the terms' own rho
    outliers_follow_lam: bool = False  # in proportion, which only the lowest rho can differentiate
    adjoint_at_top: bool = False  # whether the implicit gradient is taken at the top of the sweep
    # A low rho keeps stirring a minimiser that is not unique. Gentle sweeps go below the terms'
    # own only for outliers, and only in every second round.
    gentle: bool = False


class Scheduled(NamedTuple):
    admm: Retunable
    schedule: Schedule

    @property
    def y(self) -> Tensor:
        return self.admm.y

    def start(self) -> Any:
        return self.admm.start()

    def start_at(self, x: Tensor) -> Any:
        return self.admm.start_at(x)

    def units(self) -> Any:
        return self.admm.units()

    def entered(self) -> "Scheduled":
        return self._replace(admm=entered(self.admm))

    def run(self, state: Any, steps: Steps, course: Course) -> Run:
        if self.schedule.ramps:
            return run_in_parts(self.entered(), state, steps, course)
        return run(self.admm, state, steps, course)

    def advance(self, state: Any, steps: Steps) -> Any:
        first = steps.first
        while self.schedule.ramps and first < min(steps.stop, _HOLD + _RAMP_STAGES * _RAMP_STAGE):
            stage = max((first - _HOLD) // _RAMP_STAGE + 1, 0)
            end = min(_HOLD + stage * _RAMP_STAGE, steps.stop)
            factor = (self._factor(self.schedule.lowest) * _RAMP_FACTOR**stage).clamp(max=1)
            state = self._advance_with(state, Steps(first, end - first), factor)
            first = end
        if first == steps.stop:
            return state
        return self.admm.advance(state, Steps(first, steps.stop - first))

    def advance_in_sweep(self, state: Any, steps: Steps, phase: float, number: int) -> Any:
        """As ``phase`` goes from 0 to 1, each scale of the error has its turn to fall quickly."""
        lowest, highest = self._factor(self.schedule.lowest), self._factor(self.schedule.highest)
        if self.schedule.gentle:
            lowest = _SWEEP * (self._factor(None) if number % 2 else lowest)
        top = _SWEEP * max(steps.first / _WIDER_FROM, 1) ** 2
        factor = torch.lerp((lowest / _SWEEP).log2(), (highest * top).log2(), phase).exp2()
        state = self._advance_with(state, steps, factor)
        if self.schedule.outliers_follow_lam:
            return state
        # A derivative can grow with each change of rho. After so wide a change, it starts afresh.
        far_below = factor < 0.5 / _SWEEP
        return map_tensors(lambda x: torch.where(per_sample(far_below, x), x.detach(), x), state)

    def at_top_of_sweep(self) -> Retunable:
        return self.admm.retuned(_SWEEP * self._factor(None))

    def solution(self, state: Any) -> Tensor:
        return self.admm.solution(state)

    def linearised(self, state: Any) -> tuple["Scheduled", Any]:
        admm, state = self.admm.linearised(state)
        return self._replace(admm=admm), state

    def _factor(self, given: Tensor | None) -> Tensor:
        return self.y.new_ones(self.y.shape[0]) if given is None else given

    def _advance_with(self, state: Any, steps: Steps, factor: Tensor) -> Any:
        retuned = self.admm.retuned(factor)
        own, other = self.admm.units(), retuned.units()
        return converted(retuned.advance(converted(state, own, other), steps), other, own)


def unscheduled(solver: Any) -> Any:
    return solver.admm if isinstance(solver, Scheduled) else solver
