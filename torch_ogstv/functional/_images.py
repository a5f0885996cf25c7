"""Total-variation restoration of images and volumes."""

from torch import Tensor

from .._problems.checks import AxisWeights, Bounds, Scalar, Size, Weights
from .._problems.generalised import pose_generalised
from .._problems.images import pose_image
from .._problems.runner import minimise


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
    fidelity: str = "l2",
    bounds: Bounds | None = None,
    boundary: str = "free",
    rho: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
) -> Tensor:
    """Total-variation restoration: ``argmin_x ½‖psf * x − y‖² + Σ_pixels lam·‖∇x‖``.

    Plain denoising takes accelerated projection steps on the dual problem. Everything else, and
    any call with ``rho`` or ``tol``, takes ADMM steps, which cost more and gain more. Beyond 10
    projection steps, the gradient is that of their limit rather than of the steps themselves.

    Args:
        y: real or complex images ``(..., H, W)``.
        lam: the strength, in the units of ``y``: a number, or a tensor with as many axes as ``y``.
            In a map, ``lam[i, j]`` scales the differences from pixel ``(i, j)`` to the next ones.
        isotropic: ``‖∇x‖`` is the Euclidean norm; if false, the sum of absolute values.
        couple_channels: put the axis before the last two into that norm, so that channels share
            their edges.
        opponent: for red, green and blue on that axis, penalise brightness and two colour
            differences instead. A ``lam`` for each channel then refers to those.
        axis_weights: a factor on ``lam`` for each spatial axis in order: numbers, or tensors that
            are shaped as ``lam`` may be. Pass ``1 / spacing`` for voxels; 0 frees an axis.
        nonconvexity: as in `mtvd1d`, for L2 without a ``psf``. It keeps the contrast of edges.
        psf: a convolution kernel centred at ``size // 2``: ``(h, w)``, or with as many axes as
            ``y`` for one for each sample or channel.
        mask: weights of the fidelity, ``(H, W)`` or with as many axes as ``y``. Where it is zero,
            ``y`` is ignored, NaN included.
        fidelity: ``"l2"``; ``"l1"`` for ``‖psf * x − y‖₁``, which suits impulse noise; or
            ``"poisson"`` for ``Σ z − y·log z`` with ``z = psf * x``, which suits counts. The last
            two leave ``lam`` without units.
        bounds: ``(low, high)``, which ``x`` stays within. Either may be ``None``.
        boundary: ``"free"`` assumes nothing outside the image, and solves for as much of the latent
            image as the blur reaches. ``"circular"`` wraps everything around.
        rho: ADMM's penalty parameter: a number, or one for each sample. By default it is chosen
            for each sample from the kind of problem and the ratio of ``lam`` to the data.
        iters: as in `tv1d`. The usual count depends on the kind of problem.
        tol: as in `tv1d`.

    >>> tv2d(torch.tensor([[0.0, 1.0], [0.0, 1.0]]), 0.2, tol=1e-6)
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
        bounds=bounds,
        boundary=boundary,
        rho=rho,
    )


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
    fidelity: str = "l2",
    bounds: Bounds | None = None,
    boundary: str = "free",
    shrink: str = "warm",
    inner_iters: int = 5,
    rho: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
) -> Tensor:
    """Overlapping-group TV restoration: ``argmin_x ½‖psf * x − y‖² + Σ_axes φ(lam ∘ D_axis x)``.

    ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂`` keeps edges as TV does, without flattening smooth shading
    into patches. ADMM alternates a group shrinkage of the differences with an FFT solve
    (Liu et al., 2013).

    Args:
        group_size: the side of the windows, or ``(height, width)``.
        group_weights: ``w``, of that shape, laid over each window unflipped; ones by default.
        isotropic: put both axes' differences into one norm.
        shrink: ADMM's group step. ``"warm"`` takes one MM step from the last one, and reaches the
            minimiser. ``"mm"`` and ``"explicit"`` are the published algorithms, which stop short.
        inner_iters: the MM steps in each group step, for ``shrink="mm"``.

    The other arguments are as in `tv2d`.

    >>> photographs = torch.rand(2, 3, 32, 32)
    >>> ogstv2d(photographs, 0.02, couple_channels=True).shape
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
        bounds=bounds,
        boundary=boundary,
        shrink=shrink,
        inner_iters=inner_iters,
        rho=rho,
    )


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

    The penalty is ``lam · min_w (‖∇x − w‖₂,₁ + ratio·‖sym ∇w‖₂,₁)``, so a plane costs nothing
    (Bredies, Kunisch and Pock, 2010). The boundary is free.

    Args:
        lam: as in `tv2d`, but the same for all coupled channels.
        ratio: the second order's weight over the first's: a number, or one for each sample.

    The other arguments are as in `tv2d`.

    >>> plane = torch.arange(3.0) + torch.arange(2.0)[:, None]
    >>> tgv2d(plane, 0.5, tol=1e-6).abs().round(decimals=2)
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
    fidelity: str = "l2",
    bounds: Bounds | None = None,
    boundary: str = "free",
    rho: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
) -> Tensor:
    """`tv2d` over the last three axes.

    Plain denoising is quickest by default. With ``iters``, it takes ADMM's steps, which cost more.

    >>> tv3d(torch.rand(8, 16, 16), 0.1).shape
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
        bounds=bounds,
        boundary=boundary,
        rho=rho,
    )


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
    fidelity: str = "l2",
    bounds: Bounds | None = None,
    boundary: str = "free",
    shrink: str = "warm",
    inner_iters: int = 5,
    rho: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
) -> Tensor:
    """`ogstv2d` over the last three axes.

    >>> ogstv3d(torch.rand(8, 16, 16), 0.01, (1, 3, 3)).shape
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
        bounds=bounds,
        boundary=boundary,
        shrink=shrink,
        inner_iters=inner_iters,
        rho=rho,
    )
