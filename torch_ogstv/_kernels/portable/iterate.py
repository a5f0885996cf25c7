"""A run of ADMM's steps: an operator of its own, so that a kernel can work in place."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._terms.operands import Filter, Proximal, Smoother, Split
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from .admm import admm
from .circulant import circulant
from .gradients import absent
from .pointwise import pointwise
from .smooth import smooth

Results = tuple[Tensor, ...]


class Parts(NamedTuple):
    """Kernels or operators of these names."""

    pointwise: Callable[..., Any]
    admm: Callable[..., Any]
    smooth: Callable[..., Any]
    circulant: Callable[..., Any]


def iterating(parts: Parts) -> Callable[..., Results]:
    """`iterate`, made from any parts."""

    def iterate(
        x: Tensor,
        blurred: Tensor | None,
        bias: Tensor | None,
        split: Split,
        fitted: Split | None,
        boxed: Split | None,
        penalty: Penalty,
        epsilons: Tensor | None,
        fit: Proximal | None,
        box: Proximal | None,
        smoother: Smoother | None,
        factors: Filter | None,
        relaxation: float,
        count: int,
    ) -> Results:
        """Each term takes its step and adds to ``bias``, and the solve follows, ``count`` times.

        The terms are the ``fit``, which looks at the ``blurred`` image if there is one, the ``box``
        and the ``penalty``. ``epsilons (B, count)`` has a column for each step. The solve is by the
        ``smoother``, or else by the ``factors``. Returns the images and then the splits.
        """
        axes = count_axes(split.v, x)
        for epsilon in [None] * count if epsilons is None else epsilons.unbind(1):
            direct = bias
            if fit is not None and blurred is not None:
                blurred, target, v = parts.pointwise(blurred, None, fitted, fit, relaxation)
                fitted = Split(target, v)
            elif fit is not None:
                direct, target, v = parts.pointwise(x, direct, fitted, fit, relaxation)
                fitted = Split(target, v)
            if box is not None:
                direct, target, v = parts.pointwise(x, direct, boxed, box, relaxation)
                boxed = Split(target, v)
            if direct is None:
                direct = bias = torch.zeros_like(x)
            direct, target, v = parts.admm(x, direct, split, penalty, epsilon, relaxation)
            split = Split(target, v)
            if smoother is not None:
                x = parts.smooth(direct, smoother, axes)
            else:
                x, seen = parts.circulant(direct, blurred, factors, axes)
                blurred = None if blurred is None else seen
        return state_results(x, blurred, split, fitted, boxed)

    return iterate


def state_results(x: Tensor, blurred: Tensor | None, *splits: Split | None) -> Results:
    """In a row, as an operator returns them."""
    fields = [x, blurred, *(field for split in splits for field in split or (None, None))]
    return tuple(absent(x) if field is None else field for field in fields)


iterate = iterating(Parts(pointwise, admm, smooth, circulant))
