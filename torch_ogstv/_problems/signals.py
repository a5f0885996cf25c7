"""The 1-D total-variation problems."""

import functools
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .. import _ops
from .._solvers.admm.tuning import choose_signal_rho
from .._solvers.enhanced import Enhanced
from .._solvers.fbs import MoreauTV
from .._solvers.mm import GroupSparseTV, mm_step
from .._solvers.moduli import Moduli
from .._solvers.protocol import Resumable, entered
from .._solvers.weighted import WeightedGroupSparseTV, WeightedTV
from .._terms.fidelities import DataTerm, Fidelity
from .._terms.fields import as_field, padded, total
from .._terms.gauge import Gauge
from .._terms.normalisation import Normalisation
from .._terms.penalty import Penalty, RowPenalty
from .._terms.statistics import Statistics
from .._terms.windows import Windows
from . import checks as check
from .base import Functional, Problem, Settings, differentiable, penalty_of, penalty_shape
from .gaps import Gaps, Weighted, observe_signal
from .inverse import InverseProblem
from .layout import Layout
from .observation import checked_background, checked_fidelity


@dataclass(frozen=True, kw_only=True, eq=False)
class SignalProblem(Problem):
    gaps: Gaps | None

    order: ClassVar[int] = 1  # of the differences that are penalised

    @property
    def coupled(self) -> bool:
        """Whether it has several channels, which share their norms."""
        return self.y.shape[1] > 1

    def trivial(self) -> bool:
        return super().trivial() or self.y.shape[-1] <= self.order

    def hiding_mask(self) -> Tensor | None:
        return None if self.gaps is None else self.gaps.mask

    def convex_denoising(self, y: Tensor) -> Self:
        gaps = None if self.gaps is None else self.gaps._replace(hidden=None)
        return replace(self, y=y, nonconvexity=None, gaps=gaps)

    def fidelity(self, x: Tensor) -> Tensor:
        y = self.y if self.gaps is None else self.gaps.data(self.y)
        return 0.5 * total(self.weighted_residual(x, y) * (y - x))

    def gauge(self, statistics: Statistics) -> Gauge:
        return super().gauge(statistics)._replace(order=self.order)

    def roughness(self, fit: Weighted, statistics: Statistics) -> Tensor:
        """The normalised noise by which ``rho`` is chosen."""
        least = self.noise_per_contrast * statistics.deviation / statistics.outlier_ratio
        return statistics.roughness(self.y, axes=1).maximum(least) / fit.normalisation.scale

    def fitted_by(self, fidelity: str | Fidelity, background: check.Scalar | None) -> Problem:
        """Any fidelity but the squared error takes its steps around this problem's denoiser."""
        loss = checked_fidelity(fidelity, self.layout.dtype, background)
        if loss.quadratic:
            return self
        if loss.lowest is not None:
            check.domain(self.y, loss.lowest, fidelity)
        y, mask = (self.y, None) if self.gaps is None else (self.gaps.data(self.y), self.gaps.mask)
        counts = checked_background(background, self.layout)
        guess = self.y if counts is None else self.y - counts
        data = DataTerm.of(loss, y, mask, background=counts)
        return InverseProblem.of(replace(self, y=guess, gaps=None), data, sensing=None)

    def weighted_residual(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x if self.gaps is None else self.gaps.mask * (y - x)

    def weighted(self) -> Weighted:
        return (self.gaps or Gaps(torch.ones_like(self.y), hidden=None)).weighted(self.y)

    def within_lam(self, u: Tensor) -> Tensor:
        """The nearest values whose modulus is at most ``lam``."""
        if not self.coupled:
            return torch.clamp(u, -self.lam, self.lam)
        modulus = functools.reduce(torch.hypot, u.split(1, dim=1))
        return u * torch.where(modulus > self.lam, self.lam / modulus, 1)

    def moduli(self, fit: Weighted, penalty: Penalty, rho: Tensor, ratio: Tensor | None) -> Moduli:
        """For coupled channels. ``penalty`` is in the units of ``fit``."""
        y, data = (x.view(self.y.shape) for x in (fit.y, fit.data))
        weights = fit.weights.view(y.shape[0], -1, *y.shape[2:])
        force = weights * data
        return Moduli(y, fit.normalisation, fit.scale, penalty, weights, force, rho, ratio)


@dataclass(frozen=True, kw_only=True, eq=False)
class GroupSparseProblem(SignalProblem):
    windows: Windows

    def convex_penalty(self) -> Functional:
        penalty = self._penalty_of_lam()
        if not penalty.separable or self.smoothing is not None:
            penalty = differentiable(penalty, self.lam, tol=None)
        if penalty.weight_map is not None:  # The operator has a last difference, which wraps.
            penalty = penalty._replace(weight_map=padded(penalty.weight_map, (0, 1)))
        smoothing = penalty.group_smoothing(self.smoothing, self.y, axes=1)
        return lambda x: _ops.penalise(x, penalty, smoothing, 1)

    def convex_residual(self, x: Tensor) -> Tensor:
        if self.coupled:
            return self._coupled_mm_step(x) - x
        solver = entered(self._convex_mm(tol=None, span=None))
        return mm_step(solver, solver.start_at(x)) - x

    def admm(self, settings: Settings) -> Resumable:
        """For coupled channels."""
        assert settings.statistics is not None
        fit = self.weighted()
        penalty = self._penalty(settings.tol).divided_by(fit.scale)
        rho = choose_signal_rho(penalty, self.roughness(fit, settings.statistics), fit.weights)
        rho = rho.detach() if settings.holds_rho else rho
        return self._enhanced(self.moduli(fit, penalty, rho, None))

    def mm(self, settings: Settings) -> Resumable:
        return self._enhanced(self._convex_mm(settings.tol, settings.span))

    def _enhanced(self, solver: GroupSparseTV | WeightedGroupSparseTV | Moduli) -> Resumable:
        if self.nonconvexity is None:
            return solver
        solver = entered(solver)
        return Enhanced(
            solver, solver.without_data(), self.nonconvexity, solver.normalisation.scale
        )

    def _coupled_mm_step(self, x: Tensor) -> Tensor:
        fit = self.weighted()
        penalty = self._penalty(tol=None).divided_by(fit.scale)
        one = torch.ones_like(fit.scale)
        return self.moduli(fit, penalty, one, None).mm_step(x)

    def _convex_mm(
        self, tol: float | None, span: Normalisation | None
    ) -> GroupSparseTV | WeightedGroupSparseTV:
        penalty = self._penalty(tol)
        if self.gaps is None:
            return GroupSparseTV.of(self.y, penalty, span)
        fit = self.gaps.weighted(self.y, penalty.strength / self.typical_weight())
        rows = RowPenalty.of(penalty.divided_by(fit.scale))
        force = fit.weights * fit.data
        return WeightedGroupSparseTV(fit.y, fit.normalisation, rows, fit.weights, force)

    def _penalty(self, tol: float | None) -> Penalty:
        return differentiable(self._penalty_of_lam(), self.lam, tol)

    def _penalty_of_lam(self) -> Penalty:
        space = (1, 1, self.y.shape[-1] - 1)
        return penalty_of(self.lam, self.windows, self.y.shape[1], space)


@dataclass(frozen=True, kw_only=True, eq=False)
class TVProblem(GroupSparseProblem):
    """With a nonconvexity, it is Moreau-enhanced TV."""

    method: str

    def convex_residual(self, x: Tensor) -> Tensor:
        """Zero just when the summed residual is in ``lam·sign(Dx)`` and ends at zero."""
        dual = -self.weighted_residual(x, self.y).cumsum(-1)
        return dual - padded(self.within_lam(dual[..., :-1] + x.diff()), (0, 1))

    def exact(self) -> Tensor:
        if self.gaps is None:
            x, _ = _ops.tv(self.y.flatten(1), self.lam.flatten(1))
            return as_field(x)
        fit = self.gaps.weighted(self.y)
        return fit.normalisation.leave(as_field(self._weighted_tv(fit).prox(fit.data)))

    def fbs(self, settings: Settings) -> Resumable:
        assert self.nonconvexity is not None
        a = self.nonconvexity[:, None]
        if self.gaps is None:
            normalisation = settings.span or Normalisation(*_ops.span(self.y.detach(), True))
            y = _ops.enter(self.y, normalisation, None).flatten(1)
            lam = self.lam.flatten(1) / normalisation.scale[:, None]
            return MoreauTV(y, normalisation, y, lam, a)
        fit = self.gaps.weighted(self.y)
        return MoreauTV(fit.y, fit.normalisation, fit.data, self._weighted_tv(fit), a)

    def _weighted_tv(self, fit: Weighted) -> WeightedTV:
        """Its ``lam`` stays finite, since infinity has a meaning of its own."""
        lam = self.lam.flatten(1) / fit.scale[:, None]
        return WeightedTV.of(fit.weights, lam.clamp(max=torch.finfo(lam.dtype).max))


def pose_group_sparse(
    y: Tensor,
    lam: check.Scalar,
    group_size: int,
    *,
    fidelity: str | Fidelity = "l2",
    background: check.Scalar | None = None,
    **options: Any,
) -> Problem:
    return _posed(y, lam, group_size, **options).fitted_by(fidelity, background)


def pose_tv(
    y: Tensor,
    lam: check.Scalar,
    *,
    method: str = "exact",
    fidelity: str | Fidelity = "l2",
    background: check.Scalar | None = None,
    **options: Any,
) -> Problem:
    check.option(method, "method", ("exact", "mm"))
    tv = TVProblem(**_posed(y, lam, 1, **options).arguments(), method=method)
    return tv.fitted_by(fidelity, background)


def pose_moreau(
    y: Tensor, lam: check.Scalar, nonconvexity: check.Scalar, **options: Any
) -> Problem:
    tv = pose_tv(y, lam, **options)
    return replace(tv, nonconvexity=tv.layout.per_sample(nonconvexity, "nonconvexity"))


def _posed(
    y: Tensor,
    lam: check.Scalar,
    group_size: int,
    *,
    group_weights: check.Weights | None = None,
    couple_channels: bool = False,
    nonconvexity: check.Scalar = 0.0,
    smoothing: check.Scalar = 0.0,
    mask: Tensor | None = None,
    dim: int = -1,
) -> GroupSparseProblem:
    layout = Layout(y, 1, dim=dim, coupled=couple_channels, complex_ok=True)
    y, gaps = observe_signal(layout, mask)
    a, s = penalty_shape(layout, nonconvexity, smoothing)
    return GroupSparseProblem(
        layout=layout,
        y=y,
        lam=layout.lam(lam, differences=1),
        positive_lam=check.is_positive(lam),
        nonconvexity=a,
        smoothing=s,
        gaps=gaps,
        windows=layout.windows(group_size, group_weights, circular=False),
    )
