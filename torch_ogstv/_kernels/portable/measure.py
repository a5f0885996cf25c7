"""Measuring each sample."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._terms.differences import differences, differences_transposed, inside_extent
from ..._terms.fields import SPACE, per_sample, rms, total
from ..._terms.normalisation import Normalisation, normalise
from ..._terms.statistics import Statistics, statistics_of


def span(y: Tensor, centred: bool) -> tuple[Any, ...]:
    """`Normalisation.around`."""
    return tuple(Normalisation.around(y, centred))


def measure(y: Tensor, mask: Tensor | None, axes: int, centred: bool) -> tuple[Tensor, ...]:
    """The `Statistics` of a field."""
    return tuple(statistics_of(y, mask, axes, centred))


def measure_backward(
    d_deviation: Tensor | None,
    d_rms_difference: Tensor | None,
    y: Tensor,
    mean: Tensor,
    deviation: Tensor,
    rms_difference: Tensor,
    axes: int,
) -> Tensor:
    """The gradient for ``y``, given those of its two statistics that have one."""
    count = math.prod(y.shape[1:])
    d_y = torch.zeros_like(y, memory_format=torch.contiguous_format)
    if d_deviation is not None:
        centred = y - mean
        centred = centred - centred.mean(SPACE, keepdim=True)  # A second derivative needs this.
        d_y = d_y + _over(centred, deviation) * per_sample(d_deviation / count, y)
    if d_rms_difference is not None:
        v = differences(y, axes)
        v = _over(v * inside_extent(v, axes, y.shape[2:]), rms_difference)
        factor = per_sample(d_rms_difference / (axes * count), y)
        d_y = d_y + differences_transposed(v, axes) * factor
    return d_y.contiguous()


def progress(x: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
    """For each sample, at any scale: the RMS of ``x − earlier``, and the deviation of ``x``."""
    change, scale = normalise(x - earlier)
    values, size = normalise(x)
    return scale * rms(change), size * values.flatten(1).std(1, correction=0)


def finish(x: Tensor, earlier: Tensor, exit: Normalisation) -> tuple[Tensor, ...]:
    """The normalised ``x`` and its `progress`, in the units of the problem.

    Where the result overflows, the move is NaN, so that the sample has not converged.
    """
    result, (move, deviation) = exit.leave(x), progress(x, earlier)
    return result, exit.scale * move + total(0 * result.detach()), exit.scale * deviation


def empty_statistics(y: Tensor) -> Statistics:
    """The results of `measure`, for a kernel to fill."""
    sample, channel = y.shape[:1], (*y.shape[:2], 1, 1, 1)
    return Statistics._make([y.new_empty(n) for n in (*[sample] * 5, channel, sample, channel)])


def _over(field: Tensor, size: Tensor) -> Tensor:
    """A field whose size is zero has no direction."""
    return field / per_sample(torch.where(size > 0, size, torch.inf), field)
