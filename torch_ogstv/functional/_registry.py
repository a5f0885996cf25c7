"""From a public layer function and its arguments to the problem that it solves."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from .._problems.base import Problem
from .._problems.generalised import GeneralisedProblem
from .._problems.images import ImageProblem
from .._problems.shrinkage import ShrinkProblem
from .._problems.signals import GroupSparseProblem, MoreauProblem, TVProblem
from .._problems.trend import TrendProblem
from ._images import ogstv2d, ogstv3d, tgv2d, tv2d, tv3d
from ._shrinkage import ogs_shrink1d, ogs_shrink2d
from ._signals import gstv1d, mtvd1d, trend1d, tv1d

Layer = Callable[..., Tensor]

_PROBLEMS: dict[Layer, Callable[..., Problem]] = {
    tv1d: TVProblem,
    gstv1d: GroupSparseProblem,
    mtvd1d: MoreauProblem,
    trend1d: TrendProblem,
    ogs_shrink1d: partial(ShrinkProblem, 1),
    ogs_shrink2d: partial(ShrinkProblem, 2),
    tv2d: partial(ImageProblem, 2),
    tv3d: partial(ImageProblem, 3),
    ogstv2d: partial(ImageProblem, 2),
    ogstv3d: partial(ImageProblem, 3),
    tgv2d: GeneralisedProblem,
}


def pose(layer: Layer, *args: Any, **kwargs: Any) -> Problem:
    if layer not in _PROBLEMS:
        names = ", ".join(function.__name__ for function in _PROBLEMS)
        raise TypeError(f"layer is {layer!r}; pass one of the functions {names}.")
    call = inspect.signature(layer).bind(*args, **kwargs)
    call.apply_defaults()
    return _PROBLEMS[layer](**call.arguments)
