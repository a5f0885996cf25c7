"""Penalties that are prepared once for all data of one shape.

On small data, checking and folding a loss's arguments takes longer than its kernel. If they are
plain constants, nothing that comes of them depends on the data's values.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import deferrable, tracked
from . import checks as check
from .base import Functional, Pose, Problem
from .finite import checked_samples, has_small_slopes

_MOST_VALUES = 1 << 19  # Beyond this, preparing takes a small part of the time.
_CONSTANTS = frozenset({bool, int, float, str, type(None)})


class PreparedPenalty(NamedTuple):
    problem: Problem  # for zeros
    value: Functional

    def __call__(self, x: Tensor) -> Tensor:
        layout = self.problem.layout
        latent = self.problem.extend(layout.pack(x))
        totals = self.value(latent)
        checked_samples(totals, lambda: [latent])
        return layout.unpack_totals(totals)


def prepared(
    pose: Pose, x: Tensor, lam: check.Scalar, options: dict[str, Any]
) -> PreparedPenalty | None:
    """For an eager call on the CPU, with small data and constant arguments."""
    if not (isinstance(x, Tensor) and deferrable((x, lam))):
        return None
    if not 0 < x.numel() <= _MOST_VALUES or check.looks_channels_last(x):  # Each call warns of it.
        return None
    if isinstance(lam, Tensor) and lam.ndim == 0 and not tracked([lam]):  # as a module holds it
        lam = lam.item()
    if type(lam) is not float or not _CONSTANTS.issuperset(map(type, options.values())):
        return None
    return _prepared(pose, x.shape, x.dtype, lam, **options)


@functools.lru_cache(16, typed=True)
@torch.inference_mode(False)  # A later call may have to save its tensors.
def _prepared(
    pose: Pose, shape: torch.Size, dtype: torch.dtype, lam: float, **options: Any
) -> PreparedPenalty | None:
    problem = pose(y=torch.zeros((), dtype=dtype).expand(shape), lam=lam, **options)
    if problem.trivial() or not has_small_slopes(problem):
        return None
    problem = replace(problem, lam=problem.lam.contiguous())  # as the kernels take it
    return PreparedPenalty(problem, problem.convex_penalty())
