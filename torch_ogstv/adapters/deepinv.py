"""Denoisers and priors for deepinv, on images ``(B, C, H, W)`` and volumes ``(B, C, D, H, W)``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import functional as F
from .._extras import needs_extra
from .._problems.checks import AxisWeights, Bounds, Scalar, Size, is_zero
from .._terms.fields import beside

with needs_extra("deepinv"):
    from deepinv.models import Denoiser
    from deepinv.optim import Prior

__all__ = ["OGSTVDenoiser", "OGSTVPrior", "TVDenoiser", "TVPrior"]


class OGSTVDenoiser(Denoiser):  # type: ignore[misc]
    """Overlapping-group TV as a deepinv denoiser, called with the noise level.

    Args:
        lam_per_sigma: ``lam`` over ``sigma``. By default `suggest_lam` chooses it for each sample,
            and the gradient then treats that ratio as a constant.

    The other arguments are as in `ogstv2d`.

    >>> OGSTVDenoiser()(torch.rand(3, 1, 32, 32), torch.tensor([0.05, 0.1, 0.2])).shape
    torch.Size([3, 1, 32, 32])
    """

    bounds: Bounds | None = None  # for one that was pickled without

    def __init__(
        self,
        group_size: Size = 3,
        *,
        lam_per_sigma: float | None = None,
        isotropic: bool = False,
        couple_channels: bool = False,
        opponent: bool = False,
        axis_weights: AxisWeights | None = None,
        nonconvexity: Scalar = 0.0,
        bounds: Bounds | None = None,
        iters: int | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__()
        self.lam_per_sigma = lam_per_sigma
        self.options = {
            "group_size": group_size,
            "isotropic": isotropic,
            "couple_channels": couple_channels,
            "opponent": opponent,
            "axis_weights": axis_weights,
            "nonconvexity": nonconvexity,
        }
        self.bounds = bounds
        self.iters = iters
        self.tol = tol

    def forward(self, x: Tensor, sigma: Scalar, **kwargs: Any) -> Tensor:
        """``sigma`` is a number, ``(B,)`` or ``(B, 1, 1, 1)``. Other keywords do not apply."""
        layer = _pick(x, F.ogstv2d, F.ogstv3d)
        sigma = _per_sample(sigma, x)
        ratio: Scalar | None = self.lam_per_sigma
        if ratio is None:
            level = (
                sigma.detach().clamp(min=1e-30) if isinstance(sigma, Tensor) else max(sigma, 1e-30)
            )
            ratio = F.suggest_lam(layer, x, sigma=level, **self.options) / level
        return layer(
            x, ratio * sigma, bounds=self.bounds, iters=self.iters, tol=self.tol, **self.options
        )


class TVDenoiser(OGSTVDenoiser):
    """`OGSTVDenoiser` with groups of one, isotropic by default."""

    def __init__(
        self,
        *,
        lam_per_sigma: float | None = None,
        isotropic: bool = True,
        couple_channels: bool = False,
        opponent: bool = False,
        axis_weights: AxisWeights | None = None,
        nonconvexity: Scalar = 0.0,
        bounds: Bounds | None = None,
        iters: int | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__(
            1,
            lam_per_sigma=lam_per_sigma,
            isotropic=isotropic,
            couple_channels=couple_channels,
            opponent=opponent,
            axis_weights=axis_weights,
            nonconvexity=nonconvexity,
            bounds=bounds,
            iters=iters,
            tol=tol,
        )


class OGSTVPrior(Prior):  # type: ignore[misc]
    """The overlapping-group TV penalty as a deepinv prior, with its value and its proximal map.

    The arguments are as in `ogstv2d`. The proximal map keeps within the ``bounds``, which add
    nothing to the value. With a ``nonconvexity``, the penalty's shape follows ``gamma``, so deepinv
    is told that there is no fixed cost to track.

    >>> x = torch.rand(3, 1, 16, 16)
    >>> prior = OGSTVPrior()
    >>> bool((prior(prior.prox(x, gamma=0.02)) < prior(x)).all())
    True
    """

    bounds: Bounds | None = None  # for one that was pickled without

    def __init__(
        self,
        group_size: Size = 3,
        *,
        isotropic: bool = False,
        couple_channels: bool = False,
        opponent: bool = False,
        axis_weights: AxisWeights | None = None,
        nonconvexity: Scalar = 0.0,
        bounds: Bounds | None = None,
        iters: int | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__()
        self.explicit_prior = is_zero(nonconvexity)
        self.options = {
            "group_size": group_size,
            "isotropic": isotropic,
            "couple_channels": couple_channels,
            "opponent": opponent,
            "axis_weights": axis_weights,
            "nonconvexity": nonconvexity,
        }
        self.bounds = bounds
        self.iters = iters
        self.tol = tol

    def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The penalty of each sample, ``(B,)``."""
        values = _pick(x, F.ogstv2d_penalty, F.ogstv3d_penalty)(x, **self.options)
        return values if values.ndim == 1 else values.sum(1)

    def prox(self, x: Tensor, *args: Any, gamma: Scalar = 1.0, **kwargs: Any) -> Tensor:
        """``argmin_z ½‖z − x‖² + gamma·fn(z)``, with ``gamma`` a number or one for each sample."""
        layer = _pick(x, F.ogstv2d, F.ogstv3d)
        lam = _per_sample(gamma, x)
        return layer(x, lam, bounds=self.bounds, iters=self.iters, tol=self.tol, **self.options)


class TVPrior(OGSTVPrior):
    """`OGSTVPrior` with groups of one, isotropic by default."""

    def __init__(
        self,
        *,
        isotropic: bool = True,
        couple_channels: bool = False,
        opponent: bool = False,
        axis_weights: AxisWeights | None = None,
        nonconvexity: Scalar = 0.0,
        bounds: Bounds | None = None,
        iters: int | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__(
            1,
            isotropic=isotropic,
            couple_channels=couple_channels,
            opponent=opponent,
            axis_weights=axis_weights,
            nonconvexity=nonconvexity,
            bounds=bounds,
            iters=iters,
            tol=tol,
        )


def _pick(
    x: Tensor, for_images: Callable[..., Tensor], for_volumes: Callable[..., Tensor]
) -> Callable[..., Tensor]:
    if x.ndim not in (4, 5):
        raise ValueError(f"x has shape {tuple(x.shape)}; pass (B, C, H, W) or (B, C, D, H, W).")
    return for_images if x.ndim == 4 else for_volumes


def _per_sample(value: Scalar, x: Tensor) -> Scalar:
    """In deepinv, a strength's axes are the leading ones. A number stays where it is."""
    if not isinstance(value, Tensor):
        if isinstance(value, (int, float)):
            return value
        value = torch.as_tensor(value)
    if value.ndim == 0:
        return value
    value = beside(value, x, torch.promote_types(x.real.dtype, torch.float32))
    return value.reshape(*value.shape, *[1] * (x.ndim - value.ndim))
