"""The minimiser of trend filtering once its knots are known: a linear spline, by least squares.

In the basis of hat functions that is one tridiagonal system, which is well conditioned however far
apart the knots are. Each row has room for ``n`` of them, so no shape depends on the data.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _ops
from .._terms.jumps import cuts, divergence
from .._terms.operands import Bands

# The weight that holds a knot in a gap, which the data may leave free to move. It biases the
# result by about itself, and magnifies rounding by its inverse.
_ANCHOR = {torch.float32: 3e-4, torch.float64: 1e-6}
_ROUNDINGS = 16


def bends(slopes: Tensor) -> Tensor:
    """The signs of their changes. At a tie, rounding alone may make one, which does not count."""
    change = slopes.diff()
    rounding = _ROUNDINGS * torch.finfo(slopes.dtype).eps * slopes[:, 1:].abs()
    return change.sign() * (change.abs() > rounding)


def fitted_spline(
    x: Tensor, weights: Tensor, force: Tensor, lam: Tensor, signs: Tensor, gaps: Tensor | None
) -> Tensor:
    """Rows ``(B, n)`` that bend where ``signs (B, n − 2)`` says, and that way, as ``x`` does.

    ``force`` is the weights times the data.
    """
    n = x.shape[1]
    is_knot = pad(cuts(lam, signs), (1, 1), value=True)
    anchor = _ANCHOR[x.dtype] * (is_knot & (weights == 0)).to(x.dtype)
    weights, force = weights + anchor, force + anchor * x

    places = torch.arange(n, device=x.device).expand_as(x)
    rank = is_knot.cumsum(1) - 1  # of the knot at or before each place
    count = rank[:, -1:] + 1
    slots = torch.where(is_knot, rank, n)  # The last is for all the other places.
    knots = pad(torch.full_like(rank, n - 1), (0, 1)).scatter(1, slots, places)[:, :n]
    times = places if gaps is None else pad(gaps.cumsum(1), (1, 0))
    starts = times.gather(1, knots)
    spans = torch.where(knots.diff() > 0, starts.diff(), 1).to(x.dtype)
    left = rank.minimum(count - 2)
    rise = (times - starts.gather(1, left)) / spans.gather(1, left)
    fall = 1 - rise

    def summed(values: Tensor) -> Tensor:
        return torch.zeros_like(spans).scatter_add(1, left, values)

    def at_knots(of_left: Tensor, of_right: Tensor) -> Tensor:
        return pad(summed(of_left), (0, 1)) + pad(summed(of_right), (1, 0))

    bending = pad(lam * signs, (1, 1)).gather(1, knots)
    rhs = at_knots(force * fall, force * rise) - divergence(bending.diff() / spans)
    unused = places >= count
    diagonal = at_knots(weights * fall * fall, weights * rise * rise) + unused
    beside = summed(weights * fall * rise)
    heights = _ops.tridiagonal(Bands(beside, diagonal, beside), rhs)
    return torch.lerp(heights.gather(1, left), heights.gather(1, left + 1), rise)
