"""Overlapping-group shrinkage."""

from torch import Tensor

from .._problems.checks import Scalar, Size, Weights
from .._problems.runner import minimise
from .._problems.shrinkage import pose_shrinkage


def ogs_shrink1d(
    y: Tensor,
    lam: Scalar,
    group_size: int = 3,
    *,
    group_weights: Weights | None = None,
    nonconvexity: Scalar = 0.0,
    method: str = "mm",
    boundary: str = "zeros",
    iters: int | None = None,
    tol: float | None = None,
    dim: int = -1,
) -> Tensor:
    """Overlapping-group shrinkage: ``argmin_x ½‖x − y‖² + φ(lam ∘ x)``.

    It keeps clusters of large values and removes isolated ones. Each MM step is
    ``x ← y / (1 + lam·Λ(x))``, where ``Λ`` sums the inverse norms of the groups around each sample.
    Groups of one need no steps: they are soft-thresholded.

    Args:
        y: real or complex signals along ``dim``.
        lam: as in `tv1d`, but a map has one entry for each sample.
        method: ``"mm"``, or ``"explicit"`` for the one-pass formula of Liu et al., which is an
            approximation and takes no steps.
        boundary: ``"zeros"`` outside the data; ``"circular"`` windows; or ``"reflect"``, which
            extends ``y`` by ``4·(group_size − 1)`` mirrored samples, shrinks, and crops.

    The other arguments are as in `gstv1d`.

    >>> y = torch.tensor([0.0, 0.5, 0.0, 0.0, 0.0, 0.5, 3.0, 0.5])
    >>> ogs_shrink1d(y, 0.2).round(decimals=2)
    tensor([0.0000, 0.0000, 0.0000, 0.0000, 0.0000, 0.2600, 2.4000, 0.2600])
    """
    return minimise(
        pose_shrinkage,
        iters,
        tol,
        1,
        y,
        lam,
        group_size,
        group_weights=group_weights,
        nonconvexity=nonconvexity,
        method=method,
        boundary=boundary,
        dim=dim,
    )


def ogs_shrink2d(
    y: Tensor,
    lam: Scalar,
    group_size: Size = 3,
    *,
    group_weights: Weights | None = None,
    couple_channels: bool = False,
    nonconvexity: Scalar = 0.0,
    method: str = "mm",
    boundary: str = "zeros",
    iters: int | None = None,
    tol: float | None = None,
) -> Tensor:
    """`ogs_shrink1d` over the last two axes.

    Args:
        group_size: the side of the windows, or ``(height, width)``.
        group_weights: of that shape, laid over each window unflipped.
        couple_channels: put the axis before the last two into each group's norm.

    >>> spectrogram = torch.randn(129, 60, dtype=torch.complex64)
    >>> ogs_shrink2d(spectrogram, 0.1, (2, 8)).dtype
    torch.complex64
    """
    return minimise(
        pose_shrinkage,
        iters,
        tol,
        2,
        y,
        lam,
        group_size,
        group_weights=group_weights,
        couple_channels=couple_channels,
        nonconvexity=nonconvexity,
        method=method,
        boundary=boundary,
    )
