"""Each layer's penalty as a differentiable function.

Each returns one value for each signal, image or volume: the shape of ``x`` without the axes that
the penalty spans. The gradient is zero on flat regions.

With a ``smoothing`` of ``s``, in the units of ``x``, each norm ``r`` becomes ``sqrt(r² + s²) − s``
before ``lam`` multiplies it. With a ``nonconvexity``, the value holds a solve of its own, and has
first derivatives only.
"""

from torch import Tensor

from .._problems.checks import AxisWeights, Scalar, Size, Weights
from .._problems.costs import penalty
from .._problems.images import pose_image
from .._problems.shrinkage import pose_shrinkage
from .._problems.signals import pose_group_sparse, pose_moreau, pose_tv


def tv1d_penalty(x: Tensor, lam: Scalar = 1.0, *, smoothing: Scalar = 0.0, dim: int = -1) -> Tensor:
    """``‖lam ∘ Dx‖₁``, the penalty of `tv1d`, for each signal.

    >>> tv1d_penalty(torch.tensor([[0.0, 2.0, 1.0], [1.0, 1.0, 1.0]]))
    tensor([3., 0.])
    """
    return penalty(pose_tv, x, lam, smoothing=smoothing, dim=dim)


def gstv1d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    group_size: int = 3,
    *,
    group_weights: Weights | None = None,
    nonconvexity: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    dim: int = -1,
) -> Tensor:
    """``φ(lam ∘ Dx)``, the penalty of `gstv1d`, for each signal."""
    return penalty(
        pose_group_sparse,
        x,
        lam,
        group_size,
        group_weights=group_weights,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        dim=dim,
    )


def mtvd1d_penalty(
    x: Tensor, lam: Scalar = 1.0, nonconvexity: Scalar = 0.7, *, dim: int = -1
) -> Tensor:
    """TV minus its Moreau envelope, the penalty of `mtvd1d`, for each signal."""
    return penalty(pose_moreau, x, lam, nonconvexity, dim=dim)


def ogs1d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    group_size: int = 3,
    *,
    group_weights: Weights | None = None,
    nonconvexity: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    boundary: str = "zeros",
    dim: int = -1,
) -> Tensor:
    """``φ(lam ∘ x)``, the penalty of `ogs_shrink1d`, for each signal."""
    return penalty(
        pose_shrinkage,
        1,
        x,
        lam,
        group_size,
        group_weights=group_weights,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        boundary=boundary,
        dim=dim,
    )


def ogs2d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    group_size: Size = 3,
    *,
    group_weights: Weights | None = None,
    couple_channels: bool = False,
    nonconvexity: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    boundary: str = "zeros",
) -> Tensor:
    """``φ(lam ∘ x)``, the penalty of `ogs_shrink2d`, for each image."""
    return penalty(
        pose_shrinkage,
        2,
        x,
        lam,
        group_size,
        group_weights=group_weights,
        couple_channels=couple_channels,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        boundary=boundary,
    )


def tv2d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    *,
    isotropic: bool = True,
    couple_channels: bool = False,
    opponent: bool = False,
    axis_weights: AxisWeights | None = None,
    nonconvexity: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    boundary: str = "free",
) -> Tensor:
    """``Σ lam·‖∇x‖``, the penalty of `tv2d`, for each image."""
    return ogstv2d_penalty(
        x,
        lam,
        1,
        isotropic=isotropic,
        couple_channels=couple_channels,
        opponent=opponent,
        axis_weights=axis_weights,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        boundary=boundary,
    )


def ogstv2d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    group_size: Size = 3,
    *,
    group_weights: Weights | None = None,
    isotropic: bool = False,
    couple_channels: bool = False,
    opponent: bool = False,
    axis_weights: AxisWeights | None = None,
    nonconvexity: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    boundary: str = "free",
) -> Tensor:
    """``Σ_axes φ(lam ∘ D_axis x)``, the penalty of `ogstv2d`, for each image."""
    return penalty(
        pose_image,
        2,
        x,
        lam,
        group_size,
        group_weights=group_weights,
        isotropic=isotropic,
        couple_channels=couple_channels,
        opponent=opponent,
        axis_weights=axis_weights,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        boundary=boundary,
    )


def tv3d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    *,
    isotropic: bool = True,
    couple_channels: bool = False,
    opponent: bool = False,
    axis_weights: AxisWeights | None = None,
    nonconvexity: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    boundary: str = "free",
) -> Tensor:
    """``Σ lam·‖∇x‖``, the penalty of `tv3d`, for each volume."""
    return ogstv3d_penalty(
        x,
        lam,
        1,
        isotropic=isotropic,
        couple_channels=couple_channels,
        opponent=opponent,
        axis_weights=axis_weights,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        boundary=boundary,
    )


def ogstv3d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    group_size: Size = 3,
    *,
    group_weights: Weights | None = None,
    isotropic: bool = False,
    couple_channels: bool = False,
    opponent: bool = False,
    axis_weights: AxisWeights | None = None,
    nonconvexity: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    boundary: str = "free",
) -> Tensor:
    """``Σ_axes φ(lam ∘ D_axis x)``, the penalty of `ogstv3d`, for each volume."""
    return penalty(
        pose_image,
        3,
        x,
        lam,
        group_size,
        group_weights=group_weights,
        isotropic=isotropic,
        couple_channels=couple_channels,
        opponent=opponent,
        axis_weights=axis_weights,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        boundary=boundary,
    )
