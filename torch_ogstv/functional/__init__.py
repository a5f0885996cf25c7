"""The layers as functions, with their penalties, costs and the choice of ``lam``."""

from ._blind import denoise, noise_map, noise_spectrum
from ._diagnostics import cost, cost_history, optimality_residual
from ._filters import filter_bank, mix_channels
from ._images import ogstv2d, ogstv3d, tgv2d, tv2d, tv3d
from ._penalties import (
    gstv1d_penalty,
    hessian2d_penalty,
    mtvd1d_penalty,
    ogs1d_penalty,
    ogs2d_penalty,
    ogstv2d_penalty,
    ogstv3d_penalty,
    trend1d_penalty,
    tv1d_penalty,
    tv2d_penalty,
    tv3d_penalty,
)
from ._selection import estimate_noise, suggest_lam, sure_lam
from ._shrinkage import ogs_shrink1d, ogs_shrink2d
from ._signals import gstv1d, mtvd1d, trend1d, tv1d
from ._solve import solve
from ._tridiagonal import solve_tridiagonal

__all__ = [
    "cost",
    "cost_history",
    "denoise",
    "estimate_noise",
    "filter_bank",
    "gstv1d",
    "gstv1d_penalty",
    "hessian2d_penalty",
    "mix_channels",
    "mtvd1d",
    "mtvd1d_penalty",
    "noise_map",
    "noise_spectrum",
    "ogs1d_penalty",
    "ogs2d_penalty",
    "ogs_shrink1d",
    "ogs_shrink2d",
    "ogstv2d",
    "ogstv2d_penalty",
    "ogstv3d",
    "ogstv3d_penalty",
    "optimality_residual",
    "solve",
    "solve_tridiagonal",
    "suggest_lam",
    "sure_lam",
    "tgv2d",
    "trend1d",
    "trend1d_penalty",
    "tv1d",
    "tv1d_penalty",
    "tv2d",
    "tv2d_penalty",
    "tv3d",
    "tv3d_penalty",
]
