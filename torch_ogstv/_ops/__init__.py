"""The operators, each with its derivative rule: the only way to a kernel.

They take the operands of the kernels in `_kernels.portable`, which document them.
"""

from .._kernels import portable_forced, portable_kernels
from .banks import filter_bank, mix_channels
from .fields import (
    admm,
    circulant,
    deblur,
    deblur_fit,
    denoise,
    fista,
    fista_limit,
    fit,
    primal,
    progress,
    rescale,
    shrink,
    smooth,
    survey,
)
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
from .signals import diffuse, gstv, moreau, segment_mean, tridiagonal, tv, weighted_jumps

__all__ = [
    "admm",
    "circulant",
    "compiling_to_run",
    "deblur",
    "deblur_fit",
    "denoise",
    "differentiated",
    "diffuse",
    "filter_bank",
    "fista",
    "fista_limit",
    "fit",
    "fusion",
    "gstv",
    "has_values",
    "mix_channels",
    "moreau",
    "opaquely",
    "penalise",
    "plain_inference",
    "portable_forced",
    "portable_kernels",
    "primal",
    "progress",
    "readable",
    "register_pytree",
    "rescale",
    "segment_mean",
    "shrink",
    "smooth",
    "survey",
    "tracing",
    "tracked",
    "transforming",
    "tridiagonal",
    "tv",
    "weighted_jumps",
]
