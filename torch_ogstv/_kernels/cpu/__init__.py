"""Numba kernels for the CPU."""

from ..portable import rescale
from .bank import correlate
from .diffusion import diffuse
from .generalised import generalised
from .gstv import gstv, gstv_backward
from .mixing import mix
from .multiplier import rescale_backward
from .penalties import penalise, penalise_with_gradients
from .planes.calls import (
    run_denoising,
    run_denoising_backward,
    run_denoising_fits,
    run_projection,
    run_projection_backward,
    run_projection_fits,
    run_shrinkage,
    run_shrinkage_backward,
    run_shrinkage_fits,
)
from .pointwise import pointwise, pointwise_backward
from .runs import iterate
from .second_order import threshold, threshold_backward
from .spectral.calls import circulant, smooth
from .stencil import stencil
from .steps import NumbaSteps, fista_limit, primal
from .survey import progress, survey
from .tridiagonal import tridiagonal
from .tv import moreau, segment_mean, tv, weighted_jumps

_steps = NumbaSteps()
admm = _steps.admm
admm_backward = _steps.admm_backward
fista = _steps.fista
fista_backward = _steps.fista_backward
fista_in_place = _steps.fista_in_place
fista_linear = _steps.fista_linear
shrink = _steps.shrink
shrink_backward = _steps.shrink_backward

__all__ = [
    "admm",
    "admm_backward",
    "circulant",
    "correlate",
    "diffuse",
    "fista",
    "fista_backward",
    "fista_in_place",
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
    "run_denoising",
    "run_denoising_backward",
    "run_denoising_fits",
    "run_projection",
    "run_projection_backward",
    "run_projection_fits",
    "run_shrinkage",
    "run_shrinkage_backward",
    "run_shrinkage_fits",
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
