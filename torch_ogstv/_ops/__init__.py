"""The operators, each with its derivative rule: the only way to a kernel.

They take the operands of the kernels in `_kernels.portable`, which document them.
"""

from .._kernels import portable_forced, portable_kernels
from .._kernels.portable import decays
from .._kernels.portable.blur import PreparedBlur
from . import released
from .admm import admm, circulant, pointwise, smooth, weighted_circulant
from .banks import filter_bank, mix_channels
from .detour import forked
from .modes import (
    check_compiler,
    compiling_to_run,
    differentiated,
    eager,
    forward_mode,
    has_fast_kernels,
    has_values,
    plain_inference,
    readable,
    register_pytree,
    tracing,
    tracked,
    transforming,
)
from .opaque import opaquely
from .penalties import penalise, roughness
from .prepare import (
    convert,
    enter,
    measure,
    prepare,
    prepare_blur,
    progress,
    remeasured,
    scale_of,
    span,
    verdict,
)
from .runs import AdmmOperands, Derivative, run_admm, run_fbs, run_fista, run_gstv, run_mm
from .second_order import both_orders, solve_jointly
from .signals import diffuse, gstv, segment_mean, tridiagonal, tv, weighted_jumps

__all__ = [
    "AdmmOperands",
    "Derivative",
    "PreparedBlur",
    "admm",
    "both_orders",
    "check_compiler",
    "circulant",
    "compiling_to_run",
    "convert",
    "decays",
    "differentiated",
    "diffuse",
    "eager",
    "enter",
    "filter_bank",
    "forked",
    "forward_mode",
    "gstv",
    "has_fast_kernels",
    "has_values",
    "measure",
    "mix_channels",
    "opaquely",
    "penalise",
    "plain_inference",
    "pointwise",
    "portable_forced",
    "portable_kernels",
    "prepare",
    "prepare_blur",
    "progress",
    "readable",
    "register_pytree",
    "released",
    "remeasured",
    "roughness",
    "run_admm",
    "run_fbs",
    "run_fista",
    "run_gstv",
    "run_mm",
    "scale_of",
    "segment_mean",
    "smooth",
    "solve_jointly",
    "span",
    "tracing",
    "tracked",
    "transforming",
    "tridiagonal",
    "tv",
    "verdict",
    "weighted_circulant",
    "weighted_jumps",
]
