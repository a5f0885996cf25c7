"""The operators, each with its derivative rule: the only way to a kernel.

They take the operands of the kernels in `_kernels.portable`, which document them.
"""

from .._kernels import portable_forced, portable_kernels
from . import released
from .admm import admm, circulant, iterate, pointwise, rescale, smooth
from .banks import filter_bank, mix_channels
from .deferred import Deferred, deferrable, evaluated
from .fields import consuming_fista, fista, fista_limit, primal, progress, shrink, survey
from .fusion import fusion
from .modes import (
    compiling_to_run,
    differentiated,
    has_values,
    plain_inference,
    readable,
    register_pytree,
    tracing,
    tracked,
    transforming,
)
from .opaque import opaquely
from .penalties import penalise
from .second_order import elimination, generalised, stencil, threshold
from .signals import diffuse, gstv, moreau, segment_mean, tridiagonal, tv, weighted_jumps

__all__ = [
    "Deferred",
    "admm",
    "circulant",
    "compiling_to_run",
    "consuming_fista",
    "deferrable",
    "differentiated",
    "diffuse",
    "elimination",
    "evaluated",
    "filter_bank",
    "fista",
    "fista_limit",
    "fusion",
    "generalised",
    "gstv",
    "has_values",
    "iterate",
    "mix_channels",
    "moreau",
    "opaquely",
    "penalise",
    "plain_inference",
    "pointwise",
    "portable_forced",
    "portable_kernels",
    "primal",
    "progress",
    "readable",
    "register_pytree",
    "released",
    "rescale",
    "segment_mean",
    "shrink",
    "smooth",
    "stencil",
    "survey",
    "threshold",
    "tracing",
    "tracked",
    "transforming",
    "tridiagonal",
    "tv",
    "weighted_jumps",
]
