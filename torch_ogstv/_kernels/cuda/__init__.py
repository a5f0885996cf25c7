"""Triton kernels for CUDA. They have run in an emulator, but not yet on a GPU."""

from ..portable import (
    circulant,
    correlate,
    fista_limit,
    mix,
    primal,
    progress,
    rescale,
    rescale_backward,
    smooth,
    stencil,
    survey,
    threshold,
    threshold_backward,
)
from ..portable.generalised import Elimination
from ..portable.iterate import Parts, iterating
from ..portable.moreau import stepping
from .fista import fista, fista_backward, fista_linear
from .gstv import gstv, gstv_backward
from .penalties import penalise, penalise_with_gradients
from .pointwise import pointwise, pointwise_backward
from .segments import segment_mean
from .steps import TritonSteps
from .tridiagonal import diffuse, tridiagonal
from .tv import tv, weighted_jumps

_steps = TritonSteps()
admm = _steps.admm
admm_backward = _steps.admm_backward
shrink = _steps.shrink
shrink_backward = _steps.shrink_backward
generalised = Elimination(admm, smooth, stencil, threshold).generalised
moreau = stepping(tv)
iterate = iterating(Parts(pointwise, admm, smooth, circulant))

__all__ = [
    "admm",
    "admm_backward",
    "circulant",
    "correlate",
    "diffuse",
    "fista",
    "fista_backward",
    "fista_limit",
    "fista_linear",
    "generalised",
    "gstv",
    "gstv_backward",
    "iterate",
    "mix",
    "moreau",
    "penalise",
    "penalise_with_gradients",
    "pointwise",
    "pointwise_backward",
    "primal",
    "progress",
    "rescale",
    "rescale_backward",
    "segment_mean",
    "shrink",
    "shrink_backward",
    "smooth",
    "stencil",
    "survey",
    "threshold",
    "threshold_backward",
    "tridiagonal",
    "tv",
    "weighted_jumps",
]
