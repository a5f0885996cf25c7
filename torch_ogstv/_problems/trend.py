"""The trend-filtering problem."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._ops import differentiated, tracing
from .._solvers.admm.tuning import choose_trend_rho
from .._solvers.staged import Staged
from .._solvers.trend import TrendFilter
from .._terms.fields import as_field, total
from .._terms.gaps import last_marked, next_marked
from .._terms.normalisation import Normalisation
from .._terms.statistics import NOISE_PER_MEAN
from . import checks as check
from .gaps import Gaps
from .signals import SignalProblem

_STRONGEST = 1e20  # On data of order one, this leaves a straight line at any length.


class TrendProblem(SignalProblem):
    order = 2
    noise_per_contrast = 2.0**-14  # A steep trend has a contrast far beyond its noise.

    def __init__(
        self,
        y: Tensor,
        lam: check.Scalar,
        *,
        mask: Tensor | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
    ) -> None:
        super().__init__(y, lam, mask, iters, tol, dim)

    def default_iters(self) -> int:
        return 40

    def solver(self) -> Staged:
        normalisation = Normalisation.around(self.y, None)
        gaps = self.gaps or Gaps(torch.ones_like(self.y), hidden=None)
        fit = gaps.weighted(self.y, normalisation)
        lam = (self.lam.flatten(1) / fit.scale[:, None]).clamp(max=_STRONGEST)
        rho = choose_trend_rho(lam, self._roughness(fit.y, normalisation), fit.weights)
        span = self._span()
        if span is not None:
            first, last = span
            start = torch.arange(self.y.shape[-1] - 2, device=lam.device)
            lam = lam * ((start >= first) & (start + 2 <= last))
        solver = TrendFilter(fit.y, normalisation, lam, fit.weights, fit.weights * fit.data, rho)
        one = torch.ones_like(normalisation.scale)
        return Staged(solver, lowest=one, highest=one, ramps=False)

    def as_latent(self, solution: Tensor) -> Tensor:
        span = self._span()
        return solution if span is None else as_field(_extrapolated(solution.flatten(1), *span))

    def latent_penalty(self, x: Tensor) -> Tensor:
        return total(self.lam * x.diff(n=2).abs())

    def latent_residual(self, x: Tensor) -> Tensor:
        """Zero just when the twice-summed force is in ``lam·sign(D²x)``, and ends in two zeros."""
        dual = self.forces(x, self.y).cumsum(-1).cumsum(-1)
        return dual - pad(torch.clamp(dual[..., :-2] + x.diff(n=2), -self.lam, self.lam), (0, 2))

    def _roughness(self, rows: Tensor, normalisation: Normalisation) -> Tensor:
        """The noise in the frame's unit, which scales exactly with data that has no outliers."""
        scales = self.scales()
        by_bends = NOISE_PER_MEAN * rows.detach().diff(n=2).abs().mean(1)
        noise = torch.where(scales.outlier_ratio > 1, scales.noise / normalisation.scale, by_bends)
        return noise.clamp(
            min=self.noise_per_contrast
            * scales.deviation
            / scales.outlier_ratio
            / normalisation.scale
        )

    def _span(self) -> tuple[Tensor, Tensor] | None:
        """The first and the last place that was seen, ``(B, 1)``, if the solver is to stop there.

        Beyond them the minimiser runs straight on. A solver would need many steps for that, but
        the gradient for the weights out there needs it to.
        """
        if self.gaps is None or (differentiated(self.gaps.mask) and not tracing()):
            return None
        seen = self.gaps.mask.flatten(1) > 0
        last = last_marked(seen)[:, -1:].clamp(min=0)
        return torch.minimum(next_marked(seen)[:, :1], last), last


def _extrapolated(x: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """The rows of ``x``, continued in straight lines before ``first`` and after ``last``."""
    index = torch.arange(x.shape[1], device=x.device)
    end = index.clamp(first, last)
    inward = (end + (end - index).sign()).clamp(first, last)
    level = x.gather(1, end)
    return level + (index - end).abs() * (level - x.gather(1, inward))
