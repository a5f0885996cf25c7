"""From a public layer function and its arguments to the problem that it solves."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from .._problems import checks as check
from .._problems.base import Pose, Problem, Stopping
from .._problems.generalised import pose_generalised
from .._problems.images import pose_image
from .._problems.shrinkage import pose_shrinkage
from .._problems.signals import pose_group_sparse, pose_moreau, pose_tv
from .._problems.trend import pose_trend
from ._images import ogstv2d, ogstv3d, tgv2d, tv2d, tv3d
from ._shrinkage import ogs_shrink1d, ogs_shrink2d
from ._signals import gstv1d, mtvd1d, trend1d, tv1d

Layer = Callable[..., Tensor]

_PROBLEMS: dict[Layer, tuple[int, Pose]] = {  # with the count of their axes
    tv1d: (1, pose_tv),
    gstv1d: (1, pose_group_sparse),
    mtvd1d: (1, pose_moreau),
    trend1d: (1, pose_trend),
    ogs_shrink1d: (1, partial(pose_shrinkage, 1)),
    ogs_shrink2d: (2, partial(pose_shrinkage, 2)),
    tv2d: (2, partial(pose_image, 2)),
    tv3d: (3, partial(pose_image, 3)),
    ogstv2d: (2, partial(pose_image, 2)),
    ogstv3d: (3, partial(pose_image, 3)),
    tgv2d: (2, pose_generalised),
}
_SIGNATURES = {layer: inspect.signature(layer) for layer in _PROBLEMS}


class Call(NamedTuple):
    problem: Problem
    stopping: Stopping
    arguments: dict[str, Any]  # all the others, by name


def axes_of(layer: Layer) -> int:
    return _entry(layer)[0]


def pose(layer: Layer, *args: Any, **kwargs: Any) -> Call:
    _, poser = _entry(layer)
    call = _SIGNATURES[layer].bind(*args, **kwargs)
    call.apply_defaults()
    arguments = dict(call.arguments)
    stopping = Stopping(arguments.pop("iters"), arguments.pop("tol"))
    check.stopping(*stopping)
    return Call(poser(**arguments), stopping, arguments)


def problem_of(layer: Layer, *args: Any, **kwargs: Any) -> Problem:
    return pose(layer, *args, **kwargs).problem


def _entry(layer: Layer) -> tuple[int, Pose]:
    if layer not in _PROBLEMS:
        names = ", ".join(function.__name__ for function in _PROBLEMS)
        raise TypeError(f"layer is {layer!r}; pass one of the functions {names}.")
    return _PROBLEMS[layer]
