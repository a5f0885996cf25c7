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

_PROBLEMS: dict[Layer, Pose] = {
    tv1d: pose_tv,
    gstv1d: pose_group_sparse,
    mtvd1d: pose_moreau,
    trend1d: pose_trend,
    ogs_shrink1d: partial(pose_shrinkage, 1),
    ogs_shrink2d: partial(pose_shrinkage, 2),
    tv2d: partial(pose_image, 2),
    tv3d: partial(pose_image, 3),
    ogstv2d: partial(pose_image, 2),
    ogstv3d: partial(pose_image, 3),
    tgv2d: pose_generalised,
}
_SIGNATURES = {layer: inspect.signature(layer) for layer in _PROBLEMS}


class Call(NamedTuple):
    problem: Problem
    stopping: Stopping
    arguments: dict[str, Any]  # all the others, by name


def pose(layer: Layer, *args: Any, **kwargs: Any) -> Call:
    if layer not in _PROBLEMS:
        names = ", ".join(function.__name__ for function in _PROBLEMS)
        raise TypeError(f"layer is {layer!r}; pass one of the functions {names}.")
    call = _SIGNATURES[layer].bind(*args, **kwargs)
    call.apply_defaults()
    arguments = dict(call.arguments)
    stopping = Stopping(arguments.pop("iters"), arguments.pop("tol"))
    check.stopping(*stopping)
    return Call(_PROBLEMS[layer](**arguments), stopping, arguments)


def problem_of(layer: Layer, *args: Any, **kwargs: Any) -> Problem:
    return pose(layer, *args, **kwargs).problem
