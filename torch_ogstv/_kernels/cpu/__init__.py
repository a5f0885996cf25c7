"""Numba kernels for the CPU."""

from ..constants import decays, laplacian_spectrum
from ..portable import outliers, outliers_backward, prepare_blur, verdict
from ..portable.tv import averaging
from .admm import Stepper
from .bank import correlate
from .convert import convert, convert_backward
from .differences import differenced
from .diffusion import diffuse
from .fields import enter, finish
from .gstv import gstv, gstv_backward
from .measure import measure, measure_backward, progress, span
from .mixing import mix
from .penalties import penalise, penalise_with_gradients
from .planes.calls import whole_runs
from .pointwise import pointwise, pointwise_backward
from .prepare import prepare, prepare_backward
from .roughness import roughness, roughness_with_gradient
from .second_order import both_orders, both_orders_backward
from .spectral.calls import circulant, smooth, solve_jointly
from .steps import NumbaSteps
from .tridiagonal import tridiagonal
from .tv import moreau, segment_mean, tv, weighted_jumps

tv_backward = averaging(segment_mean)
_steps = NumbaSteps()
admm = _steps.admm
admm_backward = _steps.admm_backward
primal = _steps.primal
shrink = _steps.shrink
shrink_backward = _steps.shrink_backward
fista = _steps.fista
fista_backward = _steps.fista_backward
fista_linear = _steps.fista_linear

__all__ = [
    "Stepper",
    "admm",
    "admm_backward",
    "both_orders",
    "both_orders_backward",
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
    "prepare_blur",
    "primal",
    "progress",
    "roughness",
    "roughness_with_gradient",
    "segment_mean",
    "shrink",
    "shrink_backward",
    "smooth",
    "solve_jointly",
    "span",
    "tridiagonal",
    "tv",
    "tv_backward",
    "verdict",
    "weighted_jumps",
    "whole_runs",
]
