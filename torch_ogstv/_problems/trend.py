"""The trend-filtering problem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._ops import differentiated, readable, tracing
from .._solvers.admm.tuning import choose_trend_rho
from .._solvers.moduli import Moduli
from .._solvers.trend import TrendFilter
from .._terms.fidelities import Fidelity
from .._terms.fields import as_field, padded, total
from .._terms.gaps import last_marked, next_marked
from .._terms.jumps import over_gaps
from .._terms.normalisation import normalise
from .._terms.statistics import Statistics
from . import checks as check
from .base import Functional, Problem, Settings, penalty_of
from .gaps import observe_signal
from .layout import Layout
from .observation import full_rank
from .signals import SignalProblem

_STRONGEST = 1e20  # On data of order one, this leaves a straight line at any length.
_CLOSEST = 0.01  # of the mean spacing


@dataclass(frozen=True, kw_only=True, eq=False)
class TrendProblem(SignalProblem):
    rho: Tensor | None  # (B,)
    spacing: Tensor | None = None  # (B, 1, 1, 1, n − 1): between the samples, with a mean of one

    order = 2
    noise_per_contrast = 2.0**-14  # A steep trend has a contrast far beyond its noise.

    def convex_penalty(self) -> Functional:
        return self._penalty_at

    def _penalty_at(self, x: Tensor) -> Tensor:
        v, scale = normalise(self._bends(x))
        return scale * total(self.lam * torch.linalg.vector_norm(v, dim=1, keepdim=True))

    def convex_residual(self, x: Tensor) -> Tensor:
        """Zero just when the twice-summed residual is in ``lam·sign(D²x)``, and ends in zeros."""
        sums = self.weighted_residual(x, self.y).cumsum(-1)
        spacing = (
            1 if self.spacing is None else torch.cat([self.spacing, self.spacing[..., -1:]], -1)
        )
        dual = (spacing * sums).cumsum(-1)
        return dual - padded(self.within_lam(dual[..., :-2] + self._bends(x)), (0, 2))

    def as_latent(self, solution: Tensor) -> Tensor:
        span = self._span()
        return solution if span is None else _extrapolated(solution, *span, self.spacing)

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
        if self.coupled:
            space = (1, 1, self.y.shape[-1] - 2)
            penalty = penalty_of(
                as_field(lam), self.layout.windows(1, None, False), self.y.shape[1], space
            )
            return self.moduli(fit, penalty, rho[:, 0], ratio=rho[:, 0])._replace(gaps=self.spacing)
        load = fit.weights * fit.data
        unrolled = settings.stopping.counted
        return TrendFilter(
            fit.y,
            fit.normalisation,
            fit.scale,
            lam,
            fit.weights,
            load,
            rho,
            unrolled,
            None if self.spacing is None else self.spacing.flatten(1),
        )

    def too_wide_for_float32(self, statistics: Statistics) -> Tensor:
        """A slope between close samples magnifies their rounding."""
        wide = super().too_wide_for_float32(statistics)
        return wide if self.spacing is None else wide | (self.spacing.flatten(1).amin(1) < _CLOSEST)

    def _bends(self, x: Tensor) -> Tensor:
        return over_gaps(x.diff(), self.spacing).diff()

    def _span(self) -> tuple[Tensor, Tensor] | None:
        """The first and the last place that was seen, ``(B, 1)``, if the solver is to stop there.

        Beyond them the minimiser runs straight on. A solver would need many steps for that, but
        the gradient for the weights out there needs it to.
        """
        if self.gaps is None or (differentiated(self.gaps.mask) and not tracing()):
            return None
        seen = self.gaps.mask.amax(1).flatten(1) > 0
        last = last_marked(seen)[:, -1:].clamp(min=0)
        return torch.minimum(next_marked(seen)[:, :1], last), last


def pose_trend(
    y: Tensor,
    lam: check.Scalar,
    *,
    positions: Tensor | None = None,
    couple_channels: bool = False,
    mask: Tensor | None = None,
    fidelity: str | Fidelity = "l2",
    background: check.Scalar | None = None,
    rho: check.Scalar | None = None,
    dim: int = -1,
) -> Problem:
    layout = Layout(y, 1, dim=dim, coupled=couple_channels, complex_ok=True)
    y, gaps = observe_signal(layout, mask)
    positive, lam = check.is_positive(lam), layout.lam(lam, differences=2)
    check.shared_by_channels(lam, "lam")
    spacing = None
    if positions is not None:
        spacing, mean = _spacing(positions, layout)
        lam = lam / mean
    rho = None if rho is None else layout.per_sample(rho, "rho")
    trend = TrendProblem(
        layout=layout, y=y, lam=lam, positive_lam=positive, gaps=gaps, rho=rho, spacing=spacing
    )
    return trend.fitted_by(fidelity, background)


def _spacing(positions: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """The gaps over their mean, and that mean. They are taken in the positions' own type."""
    shape, n = list(layout.shape), layout.field.shape[-1]
    if not isinstance(positions, Tensor) or positions.ndim not in (1, len(shape)):
        full_rank(positions, "positions", layout)  # It says what is wrong.
    axis = layout.dim if positions.ndim > 1 else 0
    if positions.shape[axis] != n:
        raise ValueError(
            f"positions has shape {tuple(positions.shape)}; pass one for each of the {n} samples."
        )
    gaps = full_rank(positions.diff(dim=axis), "positions", layout)
    shape[layout.dim] = max(n - 1, 0)
    check.broadcasts(gaps, "positions", shape)
    if readable(gaps) and not ((gaps > 0) & gaps.isfinite()).all():
        raise ValueError(
            "positions do not rise from each sample to the next; pass them sorted and finite, and "
            "average the samples that share one."
        )
    gaps = layout.pack_operand(gaps)
    check.shared_by_channels(gaps, "positions")
    mean = gaps.mean(-1, keepdim=True) if n > 1 else gaps.new_ones(())
    return gaps / mean, mean


def _extrapolated(field: Tensor, first: Tensor, last: Tensor, spacing: Tensor | None) -> Tensor:
    """The signals, continued in straight lines before ``first`` and after ``last``."""
    index = torch.arange(field.shape[-1], device=field.device)
    end = index.clamp(first, last)
    inward = (end + (end - index).sign()).clamp(first, last)
    level, inside = (field.gather(-1, as_field(at).expand_as(field)) for at in (end, inward))
    way = (index - end).abs()
    if spacing is not None:
        times = padded(spacing, (1, 0)).flatten(1).cumsum(1)
        edge, within = (times.gather(1, at) for at in (end, inward))
        way = (times - edge) / torch.where(end == inward, 1, edge - within)
    return level + as_field(way) * (level - inside)
