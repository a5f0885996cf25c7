"""Total-variation denoising of signals."""

from torch import Tensor

from .._problems.checks import Scalar, Weights
from .._problems.runner import minimise
from .._problems.signals import pose_group_sparse, pose_moreau, pose_tv
from .._problems.trend import pose_trend


def tv1d(
    y: Tensor,
    lam: Scalar,
    *,
    method: str = "exact",
    mask: Tensor | None = None,
    iters: int | None = None,
    tol: float | None = None,
    dim: int = -1,
) -> Tensor:
    """Total-variation denoising: ``argmin_x ½‖x − y‖² + ‖lam ∘ Dx‖₁``.

    Args:
        y: signals along ``dim``. All other axes are batch. Complex differences count by their
            modulus; they have no direct method, so ADMM takes the place of either one.
        lam: the strength, in the units of ``y``: a number, or a tensor with as many axes as ``y``.
            A map has one entry for each difference, ``n - 1``.
        method: ``"exact"`` is direct, with linear time and an exact linear-time gradient, so it
            meets any ``iters`` or ``tol``. ``"mm"`` is `gstv1d` with groups of one.
        mask: weights of the fidelity, ``(n,)`` or with as many axes as ``y``. Where it is zero,
            ``y`` is ignored, NaN included, and ``x`` fills the gap.
        iters: the number of steps, whose gradient is that of an unrolled network. With ``tol``,
            the most steps to take. With neither, each sample runs until it is near its minimiser;
            but under ``vmap``, export or graph capture, for a usual count of steps.
        tol: run each sample on until a step changes it by less than this, relative to the standard
            deviation of ``y`` without its outliers, and differentiate the minimiser itself.
        dim: the axis of the signal.

    >>> tv1d(torch.tensor([0.0, 1.0]), 0.2)
    tensor([0.2000, 0.8000])
    """
    return minimise(pose_tv, iters, tol, y, lam, method=method, mask=mask, dim=dim)


def gstv1d(
    y: Tensor,
    lam: Scalar,
    group_size: int = 3,
    *,
    group_weights: Weights | None = None,
    nonconvexity: Scalar = 0.0,
    mask: Tensor | None = None,
    iters: int | None = None,
    tol: float | None = None,
    dim: int = -1,
) -> Tensor:
    """Group-sparse TV denoising: ``argmin_x ½‖x − y‖² + φ(lam ∘ Dx)``.

    ``φ(v) = Σ_windows ‖w ∘ v[window]‖₂`` lets an edge spread over several samples, so slopes do not
    turn into staircases. Each MM step is ``x ← y − Dᵀ(Λ(Dx)⁻¹/lam + DDᵀ)⁻¹Dy``, one tridiagonal
    solve (Selesnick and Chen, 2013).

    Args:
        group_size: the length ``K`` of the windows. Every window that overlaps the data counts.
        group_weights: ``w``, of shape ``(group_size,)``; ones by default.
        nonconvexity: as in `mtvd1d`: ``φ`` minus its Moreau envelope. Zero is convex.

    The other arguments are as in `tv1d`.

    >>> gstv1d(torch.tensor([0.0, 0.0, 1.0, 1.0]), 0.05).round(decimals=2)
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
        nonconvexity=nonconvexity,
        mask=mask,
        dim=dim,
    )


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
    """Moreau-enhanced TV denoising, which keeps the heights of jumps that TV would shorten.

    The penalty is TV minus its Moreau envelope,
    ``‖lam ∘ Dx‖₁ − min_v (‖lam ∘ Dv‖₁ + (a/2)·‖x − v‖²)``. It is not convex, but the whole cost is.
    From ``x = tv1d(y, lam)``, each step is ``x ← tv1d(y + a·(x − tv1d(x, lam/a)), lam)``
    (Selesnick, 2017).

    Args:
        nonconvexity: ``a``, the paper's ``α·λ``, in [0, 1): a number, or one for each signal. Zero
            is plain TV. The error shrinks by this factor at each step.

    The other arguments are as in `tv1d`.

    >>> mtvd1d(torch.tensor([0.0, 0.0, 1.0, 1.0]), 0.2).abs().round(decimals=3)
    tensor([0., 0., 1., 1.])
    """
    return minimise(pose_moreau, iters, tol, y, lam, nonconvexity, mask=mask, dim=dim)


def trend1d(
    y: Tensor,
    lam: Scalar,
    *,
    mask: Tensor | None = None,
    rho: Scalar | None = None,
    iters: int | None = None,
    tol: float | None = None,
    dim: int = -1,
) -> Tensor:
    """Trend filtering: ``argmin_x ½‖x − y‖² + ‖lam ∘ D²x‖₁``, which is piecewise linear.

    Each ADMM step is one exact `tv1d` of ``Dx`` and one tridiagonal solve (Ramdas and
    Tibshirani, 2016).

    Args:
        lam: as in `tv1d`, but a map has one entry for each second difference, ``n - 2``.
        rho: ADMM's penalty parameter: a number, or one for each signal. By default it is chosen
            from the ratio of ``lam`` to the noise.

    The other arguments are as in `tv1d`.

    >>> trend1d(torch.tensor([0.0, 1.0, 0.0]), 0.1, tol=1e-6)
    tensor([0.1000, 0.8000, 0.1000])
    """
    return minimise(pose_trend, iters, tol, y, lam, mask=mask, rho=rho, dim=dim)
