"""Triton kernels for CUDA. They have run in an emulator, but not yet on a GPU."""

from ..constants import decays, laplacian_spectrum
from ..portable import (
    admm_steps,
    correlate,
    mix,
    smooth,
    stencil,
    threshold,
    threshold_backward,
    whole_runs,
)
from ..portable.generalised import Elimination
from ..portable.moreau import stepping
from .convert import convert, convert_backward
from .fields import differenced, enter, outliers, outliers_backward
from .fista import fista, fista_backward, fista_linear
from .gstv import gstv, gstv_backward
from .measure import finish, measure, measure_backward, progress, span
from .penalties import penalise, penalise_with_gradients
from .pointwise import pointwise, pointwise_backward
from .prepare import prepare, prepare_backward
from .segments import segment_mean
from .spectral import circulant, quickest_system
from .steps import TritonSteps
from .tridiagonal import diffuse, tridiagonal
from .tv import tv, weighted_jumps

_steps = TritonSteps()
admm = _steps.admm
admm_backward = _steps.admm_backward
primal = _steps.primal
shrink = _steps.shrink
shrink_backward = _steps.shrink_backward
generalised = Elimination(admm, smooth, stencil, threshold).generalised
moreau = stepping(tv)

__all__ = [
    "admm",
    "admm_backward",
    "admm_steps",
    "circulant",
    "convert",
    "convert_backward",
    "correlate",
    "decays",
    "differenced",
    "diffuse",
    "enter",
    "finish",
    "fista",
    "fista_backward",
    "fista_linear",
    "generalised",
    "gstv",
    "gstv_backward",
    "laplacian_spectrum",
    "measure",
    "measure_backward",
    "mix",
    "moreau",
    "outliers",
    "outliers_backward",
    "penalise",
    "penalise_with_gradients",
    "pointwise",
    "pointwise_backward",
    "prepare",
    "prepare_backward",
    "primal",
    "progress",
    "quickest_system",
    "segment_mean",
    "shrink",
    "shrink_backward",
    "smooth",
    "span",
    "stencil",
    "threshold",
    "threshold_backward",
    "tridiagonal",
    "tv",
    "weighted_jumps",
    "whole_runs",
]
