"""Exact 1-D total variation from scans, with no loop over samples.

The set ``{x > t}`` of the minimiser solves a binary problem on a chain (Chambolle and Darbon),
which a scan solves. Bisecting on ``t`` in all segments at once finds every jump in as many
rounds as the type has bits. The jumps then give the values in closed form.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._terms.fields import absent
from ..._terms.gaps import last_marked, next_marked
from ..._terms.jumps import cuts, pull


def tv(y: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    """The minimiser for ``y (B, n)`` and ``lam (B, 1 or n - 1)``, and the signs of its jumps."""
    signs = jump_signs(y.detach(), lam.detach())
    return from_signs(y, lam, signs), signs


def weighted_jumps(y: Tensor, weights: Tensor, lam: Tensor) -> Tensor:
    """The signs of the jumps, with ``weights (B, n)`` on the fidelity and ``lam (B, n - 1)``.

    An infinite ``lam`` joins two samples. Each run of joined samples has a weight above zero.
    """
    return jump_signs(y, lam, weights)


def from_signs(y: Tensor, lam: Tensor, signs: Tensor) -> Tensor:
    """Each jump pulls its two sides together by ``lam``; each segment is level at its mean."""
    return segment_mean(y + pull(lam, signs), cuts(lam, signs))


def segment_mean(x: Tensor, ends: Tensor) -> Tensor:
    """Average ``x (B, n)`` between the places marked in ``ends (B, n - 1)``."""
    n = x.shape[-1]
    index = torch.arange(n, device=x.device)
    first = last_marked(pad(ends, (1, 0), value=True))
    last = next_marked(pad(ends, (0, 1), value=True))
    # Sums by doubling stay accurate on long segments, and need no atomic additions.
    for shift in _doublings(n):
        x = x + torch.where(index - shift >= first, x.roll(shift, -1), 0)
    return x.gather(-1, last) / (last - first + 1)


def averaging(
    segment_mean: Callable[[Tensor, Tensor], Tensor],
) -> Callable[[Tensor, Tensor, Tensor, bool], tuple[Tensor, Tensor]]:
    """`tv_backward`, made from any kernel or operator for the means."""

    def tv_backward(
        grad: Tensor, lam: Tensor, signs: Tensor, for_lam: bool
    ) -> tuple[Tensor, Tensor]:
        """While the jumps stay where they are, `from_signs` is linear in ``y`` and in ``lam``."""
        means = segment_mean(grad, cuts(lam, signs))
        if not for_lam:
            return means, absent(grad)
        return means, ((means[:, :-1] - means[:, 1:]) * signs).sum_to_size(lam.shape)

    return tv_backward


tv_backward = averaging(segment_mean)


def jump_signs(y: Tensor, lam: Tensor, weights: Tensor | None = None) -> Tensor:
    """The sign of each of the minimiser's differences, by bisection on every sample's level."""
    y = y - y[:, :1]
    low = y.amin(-1, keepdim=True)
    high = y.amax(-1, keepdim=True)
    level = ((low + high) / 2).expand_as(y)
    step = (high - low) / 2
    signs = torch.zeros_like(y[:, 1:], dtype=torch.int8)
    bits = 1 - round(math.log2(torch.finfo(y.dtype).eps))
    finite_lam = lam.nan_to_num(posinf=0)
    for _ in range(bits + 1):
        excess = y - level if weights is None else weights * (y - level)
        gains = excess + pull(finite_lam, signs)
        above = _best_labels(gains, torch.where(signs == 0, lam, 0))
        signs = torch.where(signs == 0, above.to(torch.int8).diff(), signs)
        step = step / 2
        level = level + torch.where(above, step, -step)
    return signs


def _best_labels(gains: Tensor, lam: Tensor) -> Tensor:
    """The labels in {0, 1} that maximise ``Σ gains·label − Σ lam·|D label|``.

    The advantage of label 1, given the best labels to the left, obeys
    ``a[i] = gains[i] + clamp(a[i-1], ±lam[i-1])``. Maps of the form ``clamp(a + shift, low, high)``
    are closed under composition, so they are scanned.
    """
    limit = pad(lam, (1, 0))
    shift = gains
    bounds = torch.stack([gains - limit, gains + limit])
    for gap in _doublings(gains.shape[-1]):
        low, high = bounds[..., gap:].unbind()
        joined = torch.clamp(bounds[..., :-gap] + shift[:, gap:], low, high)
        bounds = torch.cat([bounds[..., :gap], joined], -1)
        shift = shift + pad(shift[:, :-gap], (gap, 0))
    advantage = bounds[0]  # The first map is constant, so by now both bounds are its value.
    # A sample whose advantage is too small to pay for a jump copies its right neighbour.
    decided = pad(advantage[:, :-1].abs() > lam, (0, 1), value=True)
    return (advantage > 0).gather(-1, next_marked(decided))


def _doublings(n: int) -> list[int]:
    return [1 << power for power in range((int(n) - 1).bit_length())]
