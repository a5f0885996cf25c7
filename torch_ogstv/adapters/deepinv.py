"""Denoisers and priors for deepinv, on images ``(B, C, H, W)`` and volumes ``(B, C, D, H, W)``."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

from .. import functional as F
from .._docstrings import described
from .._docstrings.glossaries import DEEPINV
from .._extras import needs_extra
from .._problems.checks import AxisWeights, Bounds, Scalar, Size, count, is_zero
from .._terms.colour import CHANNELS, opponent_deviations
from .._terms.fields import beside

with needs_extra("deepinv"):
    from deepinv.models import Denoiser
    from deepinv.optim import Prior

__all__ = ["OGSTVDenoiser", "OGSTVPrior", "TVDenoiser", "TVPrior"]

# For a prox. With fewer, an outer loop piles up their error.
_FEWEST_STEPS = 8
_FEWEST_PROJECTIONS = 20  # in plain TV, each at a tenth of the cost
_LEAST_LEVEL = 1e-30

_OF_PRIORS = {
    "bounds": "``(low, high)``, for the proximal map. They add nothing to the value.",
    "nonconvexity": (
        f"{DEEPINV['nonconvexity']} Its shape then follows ``gamma``, so deepinv is told that "
        "there is no fixed cost to track."
    ),
    "iters": (
        f"the steps of the proximal map, but at least {_FEWEST_STEPS} of ADMM from its input, or "
        f"in plain TV {_FEWEST_PROJECTIONS} of projection; with ``tol``, the most. By default, "
        "until converged."
    ),
}


class _Options(nn.Module):
    """Holds a layer's arguments. Tensors are registered, to be trained, saved and moved."""

    _version = 2
    bounds: Bounds | None = None  # for one that was pickled without

    def _hold(
        self, bounds: Bounds | None, iters: int | None, tol: float | None, **options: Any
    ) -> None:
        self.options = {name: self._registered(name, value) for name, value in options.items()}
        self.bounds = bounds
        self.iters = iters
        self.tol = tol

    def _registered(self, name: str, value: Any) -> Any:
        """``value``, with ``None`` in the place of each tensor."""
        if isinstance(value, (tuple, list)):
            return tuple(self._registered(f"{name}_{i}", part) for i, part in enumerate(value))
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        elif isinstance(value, Tensor):
            self.register_buffer(name, value.contiguous())
        else:
            return value
        return None

    def _held(self, name: str, value: Any) -> Any:
        if isinstance(value, (tuple, list)):
            return tuple(self._held(f"{name}_{i}", part) for i, part in enumerate(value))
        return getattr(self, name, None) if value is None else value

    def _penalty_options(self) -> dict[str, Any]:
        return {name: self._held(name, value) for name, value in self.options.items()}

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *others: Any
    ) -> None:
        if metadata.get("version", 1) < 2:  # It had none of the tensors.
            for name, value in self.state_dict(prefix=prefix).items():
                state.setdefault(name, value)
        super()._load_from_state_dict(state, prefix, metadata, *others)


@described(DEEPINV)
class OGSTVDenoiser(_Options, Denoiser):  # type: ignore[misc]
    """Overlapping-group TV as a deepinv denoiser, which is called with the noise level.

    It returns ``argmin_z ½‖z − x‖² + Σ φ(lam ∘ Dz)``, with ``lam`` in proportion to ``sigma``,
    for images ``(B, C, H, W)`` or volumes ``(B, C, D, H, W)``. It keeps no state between calls.

    >>> from torch_ogstv.adapters.deepinv import OGSTVDenoiser
    >>> OGSTVDenoiser()(torch.rand(3, 1, 32, 32), torch.tensor([0.05, 0.1, 0.2])).shape
    torch.Size([3, 1, 32, 32])
    """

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
        self._hold(
            bounds,
            iters,
            tol,
            group_size=group_size,
            isotropic=isotropic,
            couple_channels=couple_channels,
            opponent=opponent,
            axis_weights=axis_weights,
            nonconvexity=nonconvexity,
        )

    @described(DEEPINV)
    def forward(self, x: Tensor, sigma: Scalar, **kwargs: Any) -> Tensor:
        """``x`` without its noise.

        Args:
            sigma: the noise level: a number, ``(B,)``, or a tensor that broadcasts to ``x``, as a
                map or for each channel. A negative one counts as zero.
        """
        layer, options = _pick(x, F.ogstv2d, F.ogstv3d), self._penalty_options()
        sigma = _strength(sigma, x)
        by_colour = isinstance(sigma, Tensor) and sigma.shape[1:2] == (CHANNELS,)
        if by_colour and options.get("opponent"):
            sigma = opponent_deviations(cast(Tensor, sigma))
        ratio: Scalar | None = self.lam_per_sigma
        if ratio is None:
            level = _level(sigma, options["couple_channels"])
            ratio = F.suggest_lam(layer, x, sigma=level, **options) / level
        stopping = {"iters": self.iters, "tol": self.tol}
        return layer(x, ratio * sigma, bounds=self.bounds, **stopping, **options)


@described(DEEPINV)
class TVDenoiser(OGSTVDenoiser):
    """Total variation as a deepinv denoiser, which is called with the noise level.

    It returns ``argmin_z ½‖z − x‖² + Σ lam·‖∇z‖``, with ``lam`` in proportion to ``sigma``,
    for images ``(B, C, H, W)`` or volumes ``(B, C, D, H, W)``. It keeps no state between calls.

    >>> from torch_ogstv.adapters.deepinv import TVDenoiser
    >>> TVDenoiser()(torch.rand(3, 1, 32, 32), torch.tensor([0.05, 0.1, 0.2])).shape
    torch.Size([3, 1, 32, 32])
    """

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


@described(DEEPINV, _OF_PRIORS)
class OGSTVPrior(_Options, Prior):  # type: ignore[misc]
    """Overlapping-group TV, ``Σ φ(Dx)``, as a deepinv prior with a proximal map.

    It takes images ``(B, C, H, W)`` or volumes ``(B, C, D, H, W)``.

    >>> from torch_ogstv.adapters.deepinv import OGSTVPrior
    >>> x, prior = torch.rand(3, 1, 16, 16), OGSTVPrior()
    >>> bool((prior(prior.prox(x, gamma=0.02)) < prior(x)).all())
    True
    """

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
        self._hold(
            bounds,
            iters,
            tol,
            group_size=group_size,
            isotropic=isotropic,
            couple_channels=couple_channels,
            opponent=opponent,
            axis_weights=axis_weights,
            nonconvexity=nonconvexity,
        )

    @described(DEEPINV)
    def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The penalty of each sample, ``(B,)``."""
        values = _pick(x, F.ogstv2d_penalty, F.ogstv3d_penalty)(x, **self._penalty_options())
        return values if values.ndim == 1 else values.sum(1)

    @described(DEEPINV)
    def prox(self, x: Tensor, *args: Any, gamma: Scalar = 1.0, **kwargs: Any) -> Tensor:
        """``argmin_z ½‖z − x‖² + gamma·fn(z)``.

        Args:
            gamma: the penalty's weight: a number, one for each sample, or a map. A negative one
                counts as zero.
        """
        layer, lam = _pick(x, F.ogstv2d, F.ogstv3d), _strength(gamma, x)
        options = {"bounds": self.bounds, **self._penalty_options()}
        if self.iters is None or self.tol is not None:
            return layer(x, lam, iters=self.iters, tol=self.tol, **options)
        iters = count(self.iters, "iters")
        if layer is F.ogstv2d and _is_plain_tv(options):  # Its steps start from x as they are.
            return layer(x, lam, iters=max(iters, _FEWEST_PROJECTIONS), **options)
        return F.solve(layer, x, lam, start=x, iters=max(iters, _FEWEST_STEPS), **options).x


@described(DEEPINV, _OF_PRIORS)
class TVPrior(OGSTVPrior):
    """Total variation, ``Σ ‖∇x‖``, as a deepinv prior with a proximal map.

    It takes images ``(B, C, H, W)`` or volumes ``(B, C, D, H, W)``.

    >>> from torch_ogstv.adapters.deepinv import TVPrior
    >>> x, prior = torch.rand(3, 1, 16, 16), TVPrior()
    >>> bool((prior(prior.prox(x, gamma=0.02)) < prior(x)).all())
    True
    """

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


def _is_plain_tv(options: dict[str, Any]) -> bool:
    unconstrained = options["bounds"] is None and options.get("axis_weights") is None
    return unconstrained and options["group_size"] == 1 and is_zero(options.get("nonconvexity", 0))


def _strength(value: Scalar, x: Tensor) -> Scalar:
    """In deepinv, its axes are the leading ones, and nothing keeps a learned one positive.

    Below zero it has the gradient that it has at zero, so it can come back.
    """
    if isinstance(value, (int, float)):
        return max(value, 0)
    value = torch.as_tensor(value)
    value = value - value.detach().clamp(max=0)
    if value.ndim == 0:
        return value
    value = beside(value, x, torch.promote_types(x.real.dtype, torch.float32))
    return value.reshape(*value.shape, *[1] * (x.ndim - value.ndim))


def _level(sigma: Scalar, coupled: bool) -> Scalar:
    """The RMS of ``sigma`` over each of the layer's samples, and above zero."""
    if not isinstance(sigma, Tensor):
        return max(sigma, _LEAST_LEVEL)
    level = sigma.detach()
    axes = [axis for axis in range(1 if coupled else 2, level.ndim) if level.shape[axis] > 1]
    if axes:
        level = level.square().mean(axes, keepdim=True).sqrt()
    return level.clamp(min=_LEAST_LEVEL)
