"""Overlapping-group shrinkage."""

from torch import Tensor

from .._docstrings import described
from .._docstrings.glossaries import IMAGES, SHRINKAGE, SIGNALS
from .._problems.checks import Scalar, Size, Weights
from .._problems.runner import minimise
from .._problems.shrinkage import pose_shrinkage


@described(SIGNALS, SHRINKAGE)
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
    """Overlapping-group shrinkage of signals: ``argmin_x ½‖x − y‖² + φ(lam ∘ x)``.

    ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂`` keeps clusters of large values and removes isolated
    ones. Each step of majorisation-minimisation is ``x ← y / (1 + lam·Λ(x))``, where ``Λ`` sums the
    inverse norms of the groups around each value. Groups of one are soft-thresholded, in no steps.

    >>> y = torch.tensor([0.0, 0.5, 0.0, 0.0, 0.0, 0.5, 3.0, 0.5])
    >>> F.ogs_shrink1d(y, 0.2).round(decimals=2)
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


@described(IMAGES, SHRINKAGE)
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
    """Overlapping-group shrinkage of images: ``argmin_x ½‖x − y‖² + φ(lam ∘ x)``.

    ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂`` keeps clusters of large values and removes isolated
    ones, as suits a spectrogram or the coefficients of a filter bank. Groups of one are
    soft-thresholded, in no steps.

    >>> spectrogram = torch.randn(129, 60, dtype=torch.complex64)
    >>> F.ogs_shrink2d(spectrogram, 0.1, (2, 8)).dtype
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
