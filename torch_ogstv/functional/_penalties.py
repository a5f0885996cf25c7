"""Each layer's penalty as a differentiable function."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._docstrings import described
from .._docstrings.glossaries import IMAGES, SHRINKAGE, SIGNALS, VOLUMES, of_penalty
from .._problems import checks as check
from .._problems import masks
from .._problems.checks import AxisWeights, Scalar, Size, Weights
from .._problems.costs import penalty
from .._problems.images import pose_image
from .._problems.roughness import is_plain, roughness
from .._problems.shrinkage import pose_shrinkage
from .._problems.signals import pose_group_sparse, pose_moreau, pose_tv


@described(of_penalty(SIGNALS))
def tv1d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    *,
    smoothing: Scalar = 0.0,
    mask: Tensor | None = None,
    dim: int = -1,
) -> Tensor:
    """The total variation of signals: ``‖lam ∘ Dx‖₁``.

    ``Dx`` are the differences of neighbours. It is the penalty of `functional.tv1d`.

    >>> F.tv1d_penalty(torch.tensor([[0.0, 2.0, 1.0], [1.0, 1.0, 1.0]]))
    tensor([3., 0.])
    """
    if mask is not None and is_plain(x, 1, lam, smoothing, _softens(smoothing, mask), dim=dim):
        return roughness(x, lam, smoothing, mask, 1, dim=dim)
    return penalty(pose_tv, *masks.on_jumps(x, lam, mask, dim), smoothing=smoothing, dim=dim)


@described(of_penalty(SIGNALS))
def gstv1d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    group_size: int = 3,
    *,
    group_weights: Weights | None = None,
    nonconvexity: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    mask: Tensor | None = None,
    dim: int = -1,
) -> Tensor:
    """The group-sparse total variation of signals: ``φ(lam ∘ Dx)``.

    ``Dx`` are the differences of neighbours, and ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂``. It is
    the penalty of `functional.gstv1d`.

    >>> F.gstv1d_penalty(torch.tensor([0.0, 0.0, 1.0, 1.0]))  # Three groups hold the jump.
    tensor(3.)
    """
    return penalty(
        pose_group_sparse,
        *masks.on_jumps(x, lam, mask, dim),
        group_size=group_size,
        group_weights=group_weights,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        dim=dim,
    )


@described(of_penalty(SIGNALS))
def mtvd1d_penalty(
    x: Tensor, lam: Scalar = 1.0, nonconvexity: Scalar = 0.7, *, dim: int = -1
) -> Tensor:
    """The total variation of signals less its Moreau envelope, which levels off for large jumps.

    It is ``‖lam ∘ Dx‖₁ − min_v (‖lam ∘ Dv‖₁ + (a/2)·‖x − v‖²)``, where ``Dx`` are the differences
    of neighbours: the penalty of `functional.mtvd1d`.

    >>> F.mtvd1d_penalty(torch.tensor([[0.0, 5.0], [0.0, 50.0]]), nonconvexity=0.5)
    tensor([2., 2.])
    """
    return penalty(pose_moreau, x, lam, nonconvexity=nonconvexity, dim=dim)


@described(of_penalty(SIGNALS), SHRINKAGE)
def ogs1d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    group_size: int = 3,
    *,
    group_weights: Weights | None = None,
    nonconvexity: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    mask: Tensor | None = None,
    boundary: str = "zeros",
    dim: int = -1,
) -> Tensor:
    """The overlapping-group norm of signals: ``φ(lam ∘ x)``.

    ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂``. It is the penalty of `functional.ogs_shrink1d`.

    >>> F.ogs1d_penalty(torch.tensor([3.0, 4.0]), group_size=2)  # 3 + 5 + 4
    tensor(12.)
    """
    return penalty(
        pose_shrinkage,
        *masks.on_values(x, lam, mask, 1, dim),
        axes=1,
        group_size=group_size,
        group_weights=group_weights,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        boundary=boundary,
        dim=dim,
    )


@described(of_penalty(IMAGES), SHRINKAGE)
def ogs2d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    group_size: Size = 3,
    *,
    group_weights: Weights | None = None,
    couple_channels: bool = False,
    nonconvexity: Scalar = 0.0,
    smoothing: Scalar = 0.0,
    mask: Tensor | None = None,
    boundary: str = "zeros",
) -> Tensor:
    """The overlapping-group norm of images: ``φ(lam ∘ x)``.

    ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂``. It is the penalty of `functional.ogs_shrink2d`.

    >>> F.ogs2d_penalty(torch.ones(1, 1))  # Nine groups hold the pixel.
    tensor(9.)
    """
    return penalty(
        pose_shrinkage,
        *masks.on_values(x, lam, mask, 2),
        axes=2,
        group_size=group_size,
        group_weights=group_weights,
        couple_channels=couple_channels,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        boundary=boundary,
    )


@described(of_penalty(IMAGES))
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
    mask: Tensor | None = None,
    boundary: str = "free",
) -> Tensor:
    """The total variation of images: ``Σ_pixels lam·‖∇x‖``.

    It is the penalty of `functional.tv2d`.

    >>> F.tv2d_penalty(torch.tensor([[0.0, 3.0], [4.0, 4.0]]))  # 5 + 1
    tensor(6.)
    """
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
        mask=mask,
        boundary=boundary,
    )


@described(of_penalty(IMAGES))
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
    mask: Tensor | None = None,
    boundary: str = "free",
) -> Tensor:
    """The overlapping-group total variation of images: ``Σ φ(lam ∘ Dx)``.

    The sum is over the differences ``Dx`` along each axis, and
    ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂``. It is the penalty of `functional.ogstv2d`.

    >>> F.ogstv2d_penalty(torch.rand(4, 3, 16, 16), couple_channels=True).shape
    torch.Size([4])
    """
    single = group_size == 1 and group_weights is None and boundary == "free"
    mask_or_weights = mask is not None or axis_weights is not None
    options = (couple_channels, opponent, nonconvexity)
    if single and mask_or_weights and is_plain(x, 2, lam, smoothing, *options):
        return roughness(x, lam, smoothing, mask, 1, isotropic=isotropic, axis_weights=axis_weights)
    x, axis_weights = masks.on_axes(x, axis_weights, mask, 2, opponent)
    return penalty(
        pose_image,
        x,
        lam,
        axes=2,
        group_size=group_size,
        group_weights=group_weights,
        isotropic=isotropic,
        couple_channels=couple_channels,
        opponent=opponent,
        axis_weights=axis_weights,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        boundary=boundary,
    )


@described(of_penalty(VOLUMES))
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
    mask: Tensor | None = None,
    boundary: str = "free",
) -> Tensor:
    """The total variation of volumes: ``Σ_voxels lam·‖∇x‖``.

    It is the penalty of `functional.tv3d`.

    >>> F.tv3d_penalty(torch.rand(4, 8, 16, 16)).shape
    torch.Size([4])
    """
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
        mask=mask,
        boundary=boundary,
    )


@described(of_penalty(VOLUMES))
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
    mask: Tensor | None = None,
    boundary: str = "free",
) -> Tensor:
    """The overlapping-group total variation of volumes: ``Σ φ(lam ∘ Dx)``.

    The sum is over the differences ``Dx`` along each axis, and
    ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂``. It is the penalty of `functional.ogstv3d`.

    >>> F.ogstv3d_penalty(torch.rand(4, 8, 16, 16), group_size=(1, 3, 3)).shape
    torch.Size([4])
    """
    x, axis_weights = masks.on_axes(x, axis_weights, mask, 3, opponent)
    return penalty(
        pose_image,
        x,
        lam,
        axes=3,
        group_size=group_size,
        group_weights=group_weights,
        isotropic=isotropic,
        couple_channels=couple_channels,
        opponent=opponent,
        axis_weights=axis_weights,
        nonconvexity=nonconvexity,
        smoothing=smoothing,
        boundary=boundary,
    )


# ---- Second order: the total variation of the slopes


@described(of_penalty(SIGNALS))
def trend1d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    *,
    smoothing: Scalar = 0.0,
    mask: Tensor | None = None,
    dim: int = -1,
) -> Tensor:
    """The total variation of the slopes of signals: ``‖lam ∘ D²x‖₁``.

    It is the penalty of `functional.trend1d`, and is zero on a straight line.

    Args:
        lam: the penalty's weight: a number, or a tensor with as many axes as ``x``. A map has two
            entries less than a signal.

    >>> F.trend1d_penalty(torch.tensor([[0.0, 1.0, 2.0], [0.0, 1.0, 0.0]]))
    tensor([0., 2.])
    """
    if is_plain(x, 1, lam, smoothing, _softens(smoothing, mask), dim=dim):
        return roughness(x, lam, smoothing, mask, 2, dim=dim)
    check.data(x, "x", 1, complex_ok=True)
    dim = check.axis(dim, x.ndim)
    if mask is not None:
        x, mask = masks.seen(x, mask, 1, dim)
        mask = masks.between(mask, dim)
    return tv1d_penalty(_wide(x).diff(dim=dim), lam, smoothing=smoothing, mask=mask, dim=dim)


@described(of_penalty(IMAGES))
def hessian2d_penalty(
    x: Tensor,
    lam: Scalar = 1.0,
    *,
    isotropic: bool = True,
    smoothing: Scalar = 0.0,
    mask: Tensor | None = None,
) -> Tensor:
    """The size of the Hessian of images: ``Σ_pixels lam·‖∇∇x‖``, by forward differences.

    It is zero on a plane, so it does not turn a slope into steps. Only the second differences
    within the image count.

    Args:
        isotropic: whether the norm is Frobenius's. Otherwise it is the sum of the absolute values
            of the four entries.

    >>> F.hessian2d_penalty(torch.arange(3.0) + 2 * torch.arange(4.0)[:, None])
    tensor(0.)
    """
    if is_plain(x, 2, lam, smoothing):
        return roughness(x, lam, smoothing, mask, 2, isotropic=isotropic)
    check.data(x, "x", 2, complex_ok=True)
    x = _wide(x)
    if mask is None:
        mask = x.real.new_ones(*[1] * (x.ndim - 2), *x.shape[-2:])
    else:
        x, mask = masks.seen(x, mask, 2)
    lam, smoothing = (
        check.parameter(each, name, mask, x.shape).unsqueeze(-3)
        if isinstance(each, Tensor)
        else each
        for name, each in (("lam", lam), ("smoothing", smoothing))
    )
    slopes = _as_channels(x.diff(dim=-2), x.diff(dim=-1), x)
    mask = _as_channels(masks.between(mask, -2), masks.between(mask, -1), mask)
    _, factors = masks.on_axes(mask, None, mask, 2, opponent=False)
    values = tv2d_penalty(
        slopes,
        lam,
        isotropic=isotropic,
        couple_channels=isotropic,
        axis_weights=factors,
        smoothing=smoothing,
    )
    return values if isotropic else values.sum(-1)


def _softens(smoothing: Scalar, mask: Tensor | None) -> bool:
    """Whether a signal's mask scales its smoothing, as a factor on ``lam`` does."""
    return not check.is_zero(smoothing) and isinstance(mask, Tensor) and mask.dtype != torch.bool


def _wide(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _as_channels(down: Tensor, across: Tensor, image: Tensor) -> Tensor:
    """Differences along the two axes, each filled up with zeros to the size of the image."""
    height, width = image.shape[-2:]
    filled = (pad(z, (0, width - z.shape[-1], 0, height - z.shape[-2])) for z in (down, across))
    return torch.stack(tuple(filled), -3)
