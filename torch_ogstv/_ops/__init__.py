"""The operators, each with its derivative rule: the only way to a kernel.

They take the operands of the kernels in `_kernels.portable`, which document them.
"""

from .._kernels import portable_kernels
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
    differentiated,
    plain_inference,
    readable,
    register_pytree,
    tracing,
    tracked,
    transforming,
)
from .signals import diffuse, gstv, moreau, segment_mean, tridiagonal, tv, weighted_jumps

__all__ = [
    "admm",
    "circulant",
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
    "mix_channels",
    "moreau",
    "plain_inference",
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
