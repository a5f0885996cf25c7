"""Each operator in plain PyTorch: its definition, and the oracle for the fast kernels.

These run on any device, read nothing back, and can be differentiated by autograd to any order.
"""

from ..._terms.differences import laplacian_spectrum
from ..loops.common import WholeRun
from ..loops.steps import Stepper
from .admm import admm, admm_backward
from .bank import correlate
from .blur import prepare_blur
from .circulant import circulant
from .convert import convert, convert_backward
from .fields import decays, differenced, enter, outliers, outliers_backward
from .fista import fista, fista_backward, primal
from .gstv import gstv, gstv_backward
from .limit import fista_linear
from .measure import finish, measure, measure_backward, progress, span
from .mixing import mix
from .moreau import moreau
from .penalise import penalise, penalise_with_gradients
from .pointwise import pointwise, pointwise_backward
from .prepare import prepare, prepare_backward
from .roughness import roughness, roughness_with_gradient
from .second_order import both_orders, both_orders_backward, solve_jointly
from .shrink import shrink, shrink_backward
from .smooth import smooth
from .tridiagonal import diffuse, tridiagonal
from .tv import segment_mean, tv, tv_backward, weighted_jumps
from .verdict import verdict

whole_runs: dict[str, WholeRun] = {}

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
