"""Total-variation restoration of images and volumes."""

from torch import Tensor

from .._docstrings import described
from .._docstrings.glossaries import IMAGES, VOLUMES
from .._problems.checks import AxisWeights, Bounds, Scalar, Size, Weights
from .._problems.generalised import pose_generalised
from .._problems.images import pose_image
from .._problems.runner import minimise
from .._terms.fidelities import Fidelity


@described(IMAGES)
def tv2d(
    y: Tensor,
    lam: Scalar,
    *,
    isotropic: bool = True,
    couple_channels: bool = False,
    opponent: bool = False,
    axis_weights: AxisWeights | None = None,
    nonconvexity: Scalar = 0.0,
    psf: Tensor | None = None,
    mask: Tensor | None = None,
    fidelity: str | Fidelity = "l2",
    background: Scalar | None = None,
    bounds: Bounds | None = None,
    boundary: str = "free",
    rho: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
) -> Tensor:
    """Total-variation restoration of images: ``argmin_x ½‖psf * x − y‖² + Σ_pixels lam·‖∇x‖``.

    The result has flat regions between sharp edges. Plain denoising takes accelerated projection
    steps on the dual problem; beyond ten in a call, the gradient is that of their limit. Everything
    else, and any call with ``rho`` or ``tol``, takes steps of ADMM, which cost more and gain more.

    >>> F.tv2d(torch.tensor([[0.0, 1.0], [0.0, 1.0]]), 0.2, tol=1e-6)
    tensor([[0.2000, 0.8000],
            [0.2000, 0.8000]])
    """
    return minimise(
        pose_image,
        iters,
        tol,
        2,
        y,
        lam,
        isotropic=isotropic,
        couple_channels=couple_channels,
        opponent=opponent,
        axis_weights=axis_weights,
        nonconvexity=nonconvexity,
        psf=psf,
        mask=mask,
        fidelity=fidelity,
        background=background,
        bounds=bounds,
        boundary=boundary,
        rho=rho,
    )


@described(IMAGES)
def ogstv2d(
    y: Tensor,
    lam: Scalar,
    group_size: Size = 3,
    *,
    group_weights: Weights | None = None,
    isotropic: bool = False,
    couple_channels: bool = False,
    opponent: bool = False,
    axis_weights: AxisWeights | None = None,
    nonconvexity: Scalar = 0.0,
    psf: Tensor | None = None,
    mask: Tensor | None = None,
    fidelity: str | Fidelity = "l2",
    background: Scalar | None = None,
    bounds: Bounds | None = None,
    boundary: str = "free",
    shrink: str = "warm",
    inner_iters: int = 5,
    rho: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
) -> Tensor:
    """Overlapping-group TV restoration of images: ``argmin_x ½‖psf * x − y‖² + Σ φ(lam ∘ Dx)``.

    The sum is over the differences ``Dx`` along each axis. ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂``
    keeps edges as TV does, without flattening smooth shading into patches. ADMM alternates a group
    shrinkage of the differences with an FFT solve (Liu et al., 2013).

    >>> photographs = torch.rand(2, 3, 32, 32)
    >>> F.ogstv2d(photographs, 0.02, opponent=True).shape
    torch.Size([2, 3, 32, 32])
    """
    return minimise(
        pose_image,
        iters,
        tol,
        2,
        y,
        lam,
        group_size,
        group_weights=group_weights,
        isotropic=isotropic,
        couple_channels=couple_channels,
        opponent=opponent,
        axis_weights=axis_weights,
        nonconvexity=nonconvexity,
        psf=psf,
        mask=mask,
        fidelity=fidelity,
        background=background,
        bounds=bounds,
        boundary=boundary,
        shrink=shrink,
        inner_iters=inner_iters,
        rho=rho,
    )


@described(IMAGES)
def tgv2d(
    y: Tensor,
    lam: Scalar,
    ratio: Scalar = 2.0,
    *,
    couple_channels: bool = False,
    psf: Tensor | None = None,
    mask: Tensor | None = None,
    rho: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
) -> Tensor:
    """Total generalised variation, for images of smooth slopes between edges, such as depth maps.

    It is ``argmin_x ½‖psf * x − y‖² + min_w Σ_pixels lam·(‖∇x − w‖ + ratio·‖sym ∇w‖)``, so a plane
    costs nothing (Bredies, Kunisch and Pock, 2010). It is solved by ADMM, with a free boundary.

    Args:
        ratio: the second order's weight over the first's: a number, or one for each sample.
        couple_channels: whether the channels share each norm, and so their edges. They then have to
            share ``lam`` too.

    >>> plane = torch.arange(3.0) + torch.arange(2.0)[:, None]
    >>> F.tgv2d(plane, 0.5, tol=1e-6).abs().round(decimals=2)
    tensor([[0., 1., 2.],
            [1., 2., 3.]])
    """
    return minimise(
        pose_generalised,
        iters,
        tol,
        y,
        lam,
        ratio,
        couple_channels=couple_channels,
        psf=psf,
        mask=mask,
        rho=rho,
    )


@described(VOLUMES)
def tv3d(
    y: Tensor,
    lam: Scalar,
    *,
    isotropic: bool = True,
    couple_channels: bool = False,
    opponent: bool = False,
    axis_weights: AxisWeights | None = None,
    nonconvexity: Scalar = 0.0,
    psf: Tensor | None = None,
    mask: Tensor | None = None,
    fidelity: str | Fidelity = "l2",
    background: Scalar | None = None,
    bounds: Bounds | None = None,
    boundary: str = "free",
    rho: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
) -> Tensor:
    """Total-variation restoration of volumes: ``argmin_x ½‖psf * x − y‖² + Σ_voxels lam·‖∇x‖``.

    Plain denoising is quickest by default, when it takes projection steps on the dual problem and
    has the gradient of their limit. Any other call, or one with ``iters``, takes steps of ADMM.

    >>> F.tv3d(torch.rand(8, 16, 16), 0.1, axis_weights=(0.4, 1, 1)).shape
    torch.Size([8, 16, 16])
    """
    return minimise(
        pose_image,
        iters,
        tol,
        3,
        y,
        lam,
        isotropic=isotropic,
        couple_channels=couple_channels,
        opponent=opponent,
        axis_weights=axis_weights,
        nonconvexity=nonconvexity,
        psf=psf,
        mask=mask,
        fidelity=fidelity,
        background=background,
        bounds=bounds,
        boundary=boundary,
        rho=rho,
    )


@described(VOLUMES)
def ogstv3d(
    y: Tensor,
    lam: Scalar,
    group_size: Size = 3,
    *,
    group_weights: Weights | None = None,
    isotropic: bool = False,
    couple_channels: bool = False,
    opponent: bool = False,
    axis_weights: AxisWeights | None = None,
    nonconvexity: Scalar = 0.0,
    psf: Tensor | None = None,
    mask: Tensor | None = None,
    fidelity: str | Fidelity = "l2",
    background: Scalar | None = None,
    bounds: Bounds | None = None,
    boundary: str = "free",
    shrink: str = "warm",
    inner_iters: int = 5,
    rho: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
) -> Tensor:
    """Overlapping-group TV restoration of volumes: ``argmin_x ½‖psf * x − y‖² + Σ φ(lam ∘ Dx)``.

    The sum is over the differences ``Dx`` along each axis. ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂``
    keeps edges as TV does, without flattening smooth shading into patches. It is solved by ADMM.

    >>> F.ogstv3d(torch.rand(8, 16, 16), 0.01, (1, 3, 3)).shape
    torch.Size([8, 16, 16])
    """
    return minimise(
        pose_image,
        iters,
        tol,
        3,
        y,
        lam,
        group_size,
        group_weights=group_weights,
        isotropic=isotropic,
        couple_channels=couple_channels,
        opponent=opponent,
        axis_weights=axis_weights,
        nonconvexity=nonconvexity,
        psf=psf,
        mask=mask,
        fidelity=fidelity,
        background=background,
        bounds=bounds,
        boundary=boundary,
        shrink=shrink,
        inner_iters=inner_iters,
        rho=rho,
    )
