"""Steps of Moreau-enhanced TV: a kernel of their own, so that a short signal needs one call."""

from collections.abc import Callable

from torch import Tensor

from .tv import tv


def stepping(tv: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]) -> Callable[..., Tensor]:
    """`moreau`, made from any kernel or operator for exact TV."""

    def moreau(y: Tensor, x: Tensor, lam: Tensor, nonconvexity: Tensor, count: int) -> Tensor:
        """Selesnick's iteration (22), ``count`` times from ``x``, on rows ``y (B, n)``.

        The envelope's gradient is ``λα·(x − tv(x, 1/α))``. ``nonconvexity (B, 1)`` is ``λα``,
        and is taken inside so that it may be zero.
        """
        for _step in range(count):
            scaled = nonconvexity * x
            smoothed, _ = tv(scaled, lam)
            x, _ = tv(y + (scaled - smoothed), lam)
        return x

    return moreau


moreau = stepping(tv)
