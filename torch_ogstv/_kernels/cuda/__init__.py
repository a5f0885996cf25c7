"""Triton kernels for CUDA. ``docs/cuda.md`` says which of them have run on a GPU."""

from ..constants import decays, laplacian_spectrum
from ..portable import (
    correlate,
    differenced,
    outliers,
    outliers_backward,
    primal,
    shrink,
    shrink_backward,
)
from ..portable.moreau import stepping
from . import gstv as _gstv
from . import moreau as _moreau
from . import planes, projection, shrinkage
from .admm import Stepper, admm, admm_backward
from .blur import prepare_blur
from .convert import convert, convert_backward
from .fields import enter
from .measure import finish, measure, measure_backward, progress, span
from .mixing import mix
from .penalties import penalise, penalise_with_gradients
from .pointwise import pointwise, pointwise_backward
from .prepare import prepare, prepare_backward
from .projection import fista, fista_backward, fista_linear
from .roughness import roughness, roughness_with_gradient
from .second_order import both_orders, both_orders_backward
from .segments import segment_mean
from .spectral import circulant, smooth, solve_jointly
from .tridiagonal import diffuse, tridiagonal
from .tv import tv, tv_backward, weighted_jumps
from .verdict import verdict

whole_runs = {
    "run_admm": planes.whole_run,
    "run_fbs": _moreau.whole_run,
    "run_fista": projection.whole_run,
    "run_gstv": _gstv.whole_run,
    "run_mm": shrinkage.whole_run,
}
gstv, gstv_backward = _gstv.gstv, _gstv.gstv_backward
moreau = stepping(tv)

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
