"""The convergence tests.

Each compares a solver before and after some steps. Its `excess` over the limit is positive in the
samples that have to go on, at most zero in those that have converged, and NaN where there is a NaN.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _ops
from .._terms.bundles import tensors
from .._terms.gauge import Gauge
from .._terms.operands import Steps
from .schedule import unscheduled

# Of the noise level. An error that falls as one over the steps is three times the move, or less.
_LARGEST_MOVE = 0.01
_FINE_STEPS = 1000  # during which a result that is all but flat is judged more finely


def window_of(steps: int) -> int:
    """How many of its steps a default call looks back on."""
    return max(steps // 4, 1)


class Iterate(NamedTuple):
    x: Tensor
    state: Any
    solver: Any = None


class WithinNoise(NamedTuple):
    """A default call's: the last 25% of the steps have changed ``x`` by at most 0.01σ."""

    gauge: Gauge
    usual_steps: int
    imbalance_limit: Tensor | None = None  # for a solver whose `imbalance` has to be small too

    def excess(self, after: Iterate, before: Iterate, steps: Steps) -> Tensor:
        move, deviation = _ops.progress(after.x.detach(), before.x.detach())
        return self.verdict(move, deviation, after, steps, steps.stop)[1]

    def verdict(
        self, move: Tensor, deviation: Tensor, after: Iterate, steps: Steps, taken: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """That of `_ops.verdict`, for the ``move`` over these steps. Too few are extrapolated."""
        window = window_of(max(steps.stop, self.usual_steps))
        share = _LARGEST_MOVE / max(window / steps.length, 1)
        spread = deviation if steps.stop < _FINE_STEPS else None
        count, excess, converged = _ops.verdict(move, spread, self.gauge, share, taken)
        if self.imbalance_limit is None:
            return count, excess, converged
        imbalance = unscheduled(after.solver).imbalance(after.state, steps.stop - 1)
        excess = torch.maximum(excess, imbalance - self.imbalance_limit)
        return count, excess, excess <= 0


class Stationary(NamedTuple):
    """That of ``tol``: on average, a step has changed no part of the state by more than a limit.

    Over a sweep of ``rho`` only ``x`` counts, as multipliers that are not unique go on drifting.
    """

    limit: Tensor  # (B,), for the RMS change, in the units of the state
    first_sweep: int  # the step at which it begins
    x_alone: bool  # whether it counts alone from the start, as a dual variable may drift

    def excess(self, after: Iterate, before: Iterate, steps: Steps) -> Tensor:
        x_alone = self.x_alone or steps.first >= self.first_sweep
        parts = tensors(after.state)[: 1 if x_alone else None]
        pairs = zip(parts, tensors(before.state), strict=False)
        # In place, as a second temporary would set the peak memory of the call.
        squares = [(new - old).square_().flatten(1).mean(1) for new, old in pairs]
        return torch.stack(squares).amax(0).sqrt() - steps.length * self.limit


class Both(NamedTuple):
    """A ``tol`` only adds to a default call's test, so it never stops sooner."""

    noise: WithinNoise
    stationary: Stationary
    iters: int | None  # If the caller set the cap, then the tol alone gives the verdict there.

    def excess(self, after: Iterate, before: Iterate, steps: Steps) -> Tensor:
        excess = self.stationary.excess(after, before, steps)
        if steps.stop == self.iters:
            return excess
        return torch.maximum(excess, self.noise.excess(after, before, steps))


Test = WithinNoise | Stationary | Both
