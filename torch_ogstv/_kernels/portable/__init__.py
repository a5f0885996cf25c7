"""Each operator in plain PyTorch: its definition, and the oracle for the fast kernels.

These run on any device, read nothing back, and can be differentiated by autograd to any order.
"""

from .admm import admm, admm_backward, rescale, rescale_backward
from .bank import correlate
from .circulant import circulant
from .fista import fista, fista_backward, primal
from .generalised import generalised
from .gstv import gstv, gstv_backward
from .iterate import iterate
from .limit import fista_limit, fista_linear
from .mixing import mix
from .moreau import moreau
from .penalise import penalise, penalise_with_gradients
from .pointwise import pointwise, pointwise_backward
from .second_order import stencil, threshold, threshold_backward
from .shrink import shrink, shrink_backward
from .smooth import smooth
from .survey import progress, survey
from .tridiagonal import diffuse, tridiagonal
from .tv import segment_mean, tv, weighted_jumps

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
