"""Gaps in signals ``(B, n)``: the places where ``seen`` is false."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def last_marked(marks: Tensor) -> Tensor:
    """For each place, the index of the last mark at or before it, or −1.

    That is a ``cummax``, which MPS lacks before PyTorch 2.9.
    """
    places = torch.where(marks, torch.arange(marks.shape[-1], device=marks.device), -1)
    rank = marks.cumsum(-1)
    by_rank = pad(torch.full_like(places, -1), (0, 1), value=-1).scatter(-1, rank * marks, places)
    return by_rank.gather(-1, rank)


def next_marked(marks: Tensor) -> Tensor:
    """For each place, the index of the first mark at or after it, or ``n``."""
    return marks.shape[-1] - 1 - last_marked(marks.flip(-1)).flip(-1)


def bridged(y: Tensor, seen: Tensor) -> Tensor:
    """``y`` with a straight line across each gap, and level beyond its first and last values."""
    n = y.shape[-1]
    before = last_marked(seen)
    after = next_marked(seen)
    before = torch.where(before < 0, after, before).clamp(max=n - 1)
    after = torch.where(after == n, before, after)
    way = (torch.arange(n, device=y.device) - before).to(y.dtype) / (after - before).clamp(min=1)
    y = torch.where(seen, y, 0)
    return torch.lerp(y.gather(-1, before), y.gather(-1, after), way.clamp(0, 1))


def glued(lam: Tensor, seen: Tensor) -> Tensor:
    """``lam`` for each difference, made infinite in a gap at all places but one.

    TV leaves open where in a gap a jump lies. This puts it where ``lam`` is least, and as near
    the middle as may be. Each segment then holds a sample that was seen.
    """
    n = seen.shape[-1]
    before = last_marked(seen)[:, :-1]
    after = next_marked(seen)[:, 1:]
    may_jump = (before >= 0) & (after < n)
    # It is odd, so that no two places of a gap are equally far.
    off_centre = (4 * torch.arange(n - 1, device=seen.device) - 2 * (before + after) + 3).abs()
    if lam.shape[1] == 1:
        return torch.where(may_jump & (off_centre == 1), lam, torch.inf)
    gap = before.clamp(min=0)
    may_jump = may_jump & _is_least(torch.where(may_jump, lam, torch.inf), gap)
    may_jump = may_jump & _is_least(torch.where(may_jump, off_centre, 4 * n), gap)
    return torch.where(may_jump, lam, torch.inf)


def _is_least(values: Tensor, group: Tensor) -> Tensor:
    least = values.scatter_reduce(-1, group, values, "amin", include_self=False)
    return values == least.gather(-1, group)
