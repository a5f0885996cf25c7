"""Total-variation denoising and restoration as differentiable PyTorch layers."""

from . import _interrupts  # noqa: F401

# isort: split
from . import functional
from ._modules.layers import (
    GSTV1d,
    MTVD1d,
    OGSShrink1d,
    OGSShrink2d,
    OGSTV2d,
    OGSTV3d,
    TGV2d,
    Trend1d,
    TV1d,
    TV2d,
    TV3d,
)
from ._modules.losses import (
    GSTV1dLoss,
    Hessian2dLoss,
    MTVD1dLoss,
    OGS1dLoss,
    OGS2dLoss,
    OGSTV2dLoss,
    OGSTV3dLoss,
    Trend1dLoss,
    TV1dLoss,
    TV2dLoss,
    TV3dLoss,
)
from ._ops import portable_kernels
from ._problems.solution import Solution
from ._solvers.loop import ConvergenceWarning
from ._terms.fidelities import Fidelity

__version__ = "0.3.0"

__all__ = [
    "ConvergenceWarning",
    "Fidelity",
    "GSTV1d",
    "GSTV1dLoss",
    "Hessian2dLoss",
    "MTVD1d",
    "MTVD1dLoss",
    "OGS1dLoss",
    "OGS2dLoss",
    "OGSShrink1d",
    "OGSShrink2d",
    "OGSTV2d",
    "OGSTV2dLoss",
    "OGSTV3d",
    "OGSTV3dLoss",
    "Solution",
    "TGV2d",
    "TV1d",
    "TV1dLoss",
    "TV2d",
    "TV2dLoss",
    "TV3d",
    "TV3dLoss",
    "Trend1d",
    "Trend1dLoss",
    "functional",
    "portable_kernels",
]
