"""The trend-filtering problem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._ops import differentiated, tracing
from .._solvers.admm.tuning import choose_trend_rho
from .._solvers.moduli import Moduli
from .._solvers.trend import TrendFilter
from .._terms.fields import as_field, padded, total
from .._terms.gaps import last_marked, next_marked
from .._terms.normalisation import normalise
from .._terms.penalty import Penalty
from . import checks as check
from .base import Functional, Settings
from .gaps import observe_signal
from .layout import Layout
from .signals import SignalProblem

_STRONGEST = 1e20  # On data of order one, this leaves a straight line at any length.


@dataclass(frozen=True, kw_only=True, eq=False)
class TrendProblem(SignalProblem):
    rho: Tensor | None  # (B,)

    order = 2
    noise_per_contrast = 2.0**-14  # A steep trend has a contrast far beyond its noise.

    def convex_penalty(self) -> Functional:
        return self._penalty_at

    def _penalty_at(self, x: Tensor) -> Tensor:
        v, scale = normalise(x.diff(n=2))
        return scale * total(self.lam * torch.linalg.vector_norm(v, dim=1, keepdim=True))

    def convex_residual(self, x: Tensor) -> Tensor:
        """Zero just when the twice-summed residual is in ``lam·sign(D²x)``, and ends in zeros."""
        dual = self.weighted_residual(x, self.y).cumsum(-1).cumsum(-1)
        return dual - padded(self.within_lam(dual[..., :-2] + x.diff(n=2)), (0, 2))

    def as_latent(self, solution: Tensor) -> Tensor:
        span = self._span()
        return solution if span is None else _extrapolated(solution, *span)

    def admm(self, settings: Settings) -> TrendFilter | Moduli:
        assert settings.statistics is not None
        fit = self.weighted()
        lam = (self.lam.flatten(1) / fit.scale[:, None]).clamp(max=_STRONGEST)
        if self.rho is None:
            rho = choose_trend_rho(lam, self.roughness(fit, settings.statistics), fit.weights)
            rho = rho.detach() if settings.holds_rho else rho
        else:
            rho = (self.rho * (fit.normalisation.scale / fit.scale))[:, None]
        span = self._span()
        if span is not None:
            first, last = span
            start = torch.arange(self.y.shape[-1] - 2, device=lam.device)
            lam = lam * ((start >= first) & (start + 2 <= last))
        if self.layout.complex:
            space = (1, 1, self.y.shape[-1] - 2)
            penalty = Penalty.from_lam(as_field(lam), self.layout.windows(1, None, False), 2, space)
            return self.moduli(fit, penalty, rho[:, 0], ratio=rho[:, 0])
        load = fit.weights * fit.data
        unrolled = settings.stopping.counted
        return TrendFilter(
            fit.y, fit.normalisation, fit.scale, lam, fit.weights, load, rho, unrolled
        )

    def _span(self) -> tuple[Tensor, Tensor] | None:
        """The first and the last place that was seen, ``(B, 1)``, if the solver is to stop there.

        Beyond them the minimiser runs straight on. A solver would need many steps for that, but
        the gradient for the weights out there needs it to.
        """
        if self.gaps is None or (differentiated(self.gaps.mask) and not tracing()):
            return None
        seen = self.gaps.mask[:, 0].flatten(1) > 0
        last = last_marked(seen)[:, -1:].clamp(min=0)
        return torch.minimum(next_marked(seen)[:, :1], last), last


def pose_trend(
    y: Tensor,
    lam: check.Scalar,
    *,
    mask: Tensor | None = None,
    rho: check.Scalar | None = None,
    dim: int = -1,
) -> TrendProblem:
    layout = Layout(y, 1, dim=dim, complex_ok=True)
    y, gaps = observe_signal(layout, mask)
    positive, lam = check.is_positive(lam), layout.lam(lam, differences=2)
    rho = None if rho is None else layout.per_sample(rho, "rho")
    return TrendProblem(layout=layout, y=y, lam=lam, positive_lam=positive, gaps=gaps, rho=rho)


def _extrapolated(field: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """The signals, continued in straight lines before ``first`` and after ``last``."""
    index = torch.arange(field.shape[-1], device=field.device)
    end = index.clamp(first, last)
    inward = (end + (end - index).sign()).clamp(first, last)
    level, inside = (field.gather(-1, as_field(at).expand_as(field)) for at in (end, inward))
    return level + as_field((index - end).abs()) * (level - inside)
