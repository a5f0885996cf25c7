"""Forward-backward splitting for Moreau-enhanced TV."""

from typing import NamedTuple

from torch import Tensor

from .. import _ops


class MoreauTV(NamedTuple):
    """Selesnick's iteration (22), on rows ``y (B, n)``, with ``nonconvexity (B, 1)``."""

    y: Tensor
    lam: Tensor
    nonconvexity: Tensor

    def start(self) -> Tensor:
        # The paper starts at zero, from where its first step is plain TV.
        return _ops.tv(self.y, self.lam)[0]

    def advance(self, state: Tensor, first: int, count: int) -> Tensor:
        for _ in range(count):
            state = _ops.tv(self.y + self.envelope_gradient(state), self.lam)[0]
        return state

    def solution(self, state: Tensor) -> Tensor:
        return state

    def envelope_gradient(self, x: Tensor) -> Tensor:
        """``λα·(x − tv(x, 1/α))``, with ``λα`` taken inside so that it may be zero."""
        scaled = self.nonconvexity * x
        return scaled - _ops.tv(scaled, self.lam)[0]
