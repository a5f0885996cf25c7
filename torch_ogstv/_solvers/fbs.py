"""Forward-backward splitting for Moreau-enhanced TV."""

from typing import NamedTuple

from torch import Tensor

from .. import _ops
from .._terms.fields import as_field
from .._terms.normalisation import Normalisation
from .._terms.operands import Steps
from .weighted import WeightedTV


class MoreauTV(NamedTuple):
    """Selesnick's iteration (22), on rows ``y (B, n)``, with ``nonconvexity (B, 1)``."""

    y: Tensor
    normalisation: Normalisation
    lam: Tensor
    nonconvexity: Tensor

    @staticmethod
    def of(y: Tensor, lam: Tensor, nonconvexity: Tensor) -> "MoreauTV":
        normalisation = Normalisation.around(y, None)
        lam = lam.flatten(1) / normalisation.scale[:, None]
        return MoreauTV(normalisation.enter(y).flatten(1), normalisation, lam, nonconvexity)

    def start(self) -> Tensor:
        # The paper starts at zero, from where its first step is plain TV.
        return self._tv(self.y)

    def advance(self, x: Tensor, steps: Steps) -> Tensor:
        return _ops.moreau(self.y, x, self.lam, self.nonconvexity, steps.length)

    def solution(self, x: Tensor) -> Tensor:
        return self.normalisation.leave(as_field(x))

    def linearised(self, x: Tensor) -> tuple["MoreauTV", Tensor]:
        return self, x  # A step shrinks every change by the nonconvexity, or more.

    def envelope_gradient(self, x: Tensor) -> Tensor:
        """``λα·(x − tv(x, 1/α))``, with ``λα`` taken inside so that it may be zero."""
        scaled = self.nonconvexity * x
        return scaled - self._tv(scaled)

    def _tv(self, rows: Tensor) -> Tensor:
        x, _ = _ops.tv(rows, self.lam)
        return x


class WeightedMoreauTV(NamedTuple):
    """The same iteration, in the norm of the fidelity's weights."""

    y: Tensor  # bridged across the gaps
    normalisation: Normalisation
    data: Tensor  # with what they hide
    tv: WeightedTV
    nonconvexity: Tensor

    def start(self) -> Tensor:
        return self.tv.prox(self.data)

    def advance(self, x: Tensor, steps: Steps) -> Tensor:
        for _ in steps.numbers():
            x = self.tv.prox(self.data + self.envelope_gradient(x))
        return x

    def solution(self, x: Tensor) -> Tensor:
        return self.normalisation.leave(as_field(x))

    def linearised(self, x: Tensor) -> tuple["WeightedMoreauTV", Tensor]:
        return self, x

    def envelope_gradient(self, x: Tensor) -> Tensor:
        scaled = self.nonconvexity * x
        return scaled - self.tv.prox(scaled)
