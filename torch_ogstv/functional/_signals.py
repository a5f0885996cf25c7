"""Total-variation denoising of signals."""

from torch import Tensor

from .._docstrings import described
from .._docstrings.glossaries import SIGNALS
from .._problems.checks import Scalar, Weights
from .._problems.runner import minimise
from .._problems.signals import pose_group_sparse, pose_moreau, pose_tv
from .._problems.trend import pose_trend
from .._terms.fidelities import Fidelity


@described(SIGNALS)
def tv1d(
    y: Tensor,
    lam: Scalar,
    *,
    method: str = "exact",
    couple_channels: bool = False,
    mask: Tensor | None = None,
    fidelity: str | Fidelity = "l2",
    background: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
    dim: int = -1,
) -> Tensor:
    """Total-variation denoising of signals: ``argmin_x ½‖x − y‖² + ‖lam ∘ Dx‖₁``.

    ``Dx`` are the differences of neighbours, so the result is piecewise constant. Complex
    differences count by their modulus. For those and for coupled channels, ADMM takes the place of
    either method.

    Args:
        method: ``"exact"`` is direct, with linear time and an exact gradient, so it meets any
            ``iters`` or ``tol``. ``"mm"`` iterates, as `functional.gstv1d` with groups of one.

    >>> F.tv1d(torch.tensor([0.0, 1.0]), 0.2)
    tensor([0.2000, 0.8000])
    """
    return minimise(
        pose_tv,
        iters,
        tol,
        y,
        lam,
        method=method,
        couple_channels=couple_channels,
        mask=mask,
        fidelity=fidelity,
        background=background,
        dim=dim,
    )


@described(SIGNALS)
def gstv1d(
    y: Tensor,
    lam: Scalar,
    group_size: int = 3,
    *,
    group_weights: Weights | None = None,
    couple_channels: bool = False,
    nonconvexity: Scalar = 0.0,
    mask: Tensor | None = None,
    fidelity: str | Fidelity = "l2",
    background: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
    dim: int = -1,
) -> Tensor:
    """Group-sparse TV denoising of signals: ``argmin_x ½‖x − y‖² + φ(lam ∘ Dx)``.

    ``Dx`` are the differences of neighbours. ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂`` lets an edge
    spread over several of them, so slopes do not turn into staircases. Each step of
    majorisation-minimisation is one tridiagonal solve (Selesnick and Chen, 2013).

    >>> F.gstv1d(torch.tensor([0.0, 0.0, 1.0, 1.0]), 0.05).round(decimals=2)
    tensor([0.0500, 0.0900, 0.9100, 0.9500])
    """
    return minimise(
        pose_group_sparse,
        iters,
        tol,
        y,
        lam,
        group_size,
        group_weights=group_weights,
        couple_channels=couple_channels,
        nonconvexity=nonconvexity,
        mask=mask,
        fidelity=fidelity,
        background=background,
        dim=dim,
    )


@described(SIGNALS)
def mtvd1d(
    y: Tensor,
    lam: Scalar,
    nonconvexity: Scalar = 0.7,
    *,
    mask: Tensor | None = None,
    iters: int | None = None,
    tol: float | None = None,
    dim: int = -1,
) -> Tensor:
    """Moreau-enhanced TV denoising of signals, which keeps the heights of jumps that TV shortens.

    It is ``argmin_x ½‖x − y‖² + ‖lam ∘ Dx‖₁ − min_v (‖lam ∘ Dv‖₁ + (a/2)·‖x − v‖²)``, where ``Dx``
    are the differences of neighbours. Each step of forward-backward splitting is
    ``x ← tv1d(y + a·(x − tv1d(x, lam/a)), lam)``, and shrinks the error by the factor ``a``, which
    is the ``α·λ`` of Selesnick (2017).

    >>> F.mtvd1d(torch.tensor([0.0, 0.0, 1.0, 1.0]), 0.2).abs().round(decimals=3)
    tensor([0., 0., 1., 1.])
    """
    return minimise(pose_moreau, iters, tol, y, lam, nonconvexity, mask=mask, dim=dim)


@described(SIGNALS)
def trend1d(
    y: Tensor,
    lam: Scalar,
    *,
    positions: Tensor | None = None,
    couple_channels: bool = False,
    mask: Tensor | None = None,
    fidelity: str | Fidelity = "l2",
    background: Scalar | None = None,
    rho: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
    dim: int = -1,
) -> Tensor:
    """Trend filtering of signals: ``argmin_x ½‖x − y‖² + ‖lam ∘ D²x‖₁``.

    ``D²x`` are the second differences, so the result is piecewise linear. Each step of ADMM is one
    exact TV denoising of the slopes and one tridiagonal solve (Ramdas and Tibshirani, 2016).

    Args:
        lam: the penalty's weight, at least zero: a number, or a tensor with as many axes as the
            data. A map has one entry for each second difference, ``n - 2``.
        positions: the times of the samples, rising: ``(n,)``, or with as many axes as ``y``. The
            penalty is then on the changes of slope, ``Δ(Δx / Δt)``.

    >>> F.trend1d(torch.tensor([0.0, 1.0, 0.0]), 0.1, tol=1e-6)
    tensor([0.1000, 0.8000, 0.1000])
    """
    return minimise(
        pose_trend,
        iters,
        tol,
        y,
        lam,
        positions=positions,
        couple_channels=couple_channels,
        mask=mask,
        fidelity=fidelity,
        background=background,
        rho=rho,
        dim=dim,
    )
