"""Any layer's penalty with any fidelity, on a user's operator or, for signals, on ``x`` itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .. import _ops
from .._solvers.primal_dual import Maps, PrimalDual
from .._terms.fidelities import DataTerm
from .._terms.fields import SPACE, as_one_sample, per_sample, total
from .._terms.gauge import NOISE_UNDER_IMPULSES, Gauge
from .._terms.normalisation import Normalisation
from .._terms.operands import Steps
from .._terms.statistics import Statistics
from .base import Functional, Problem, Settings, curvature_of
from .layout import Layout
from .linear import Operator
from .measurements import Rows, typical_weight

_SIGMA_PER_FORCE = 20.0  # times the penalty's force over the contrast
_KINKED_CURVATURE = 4.5  # over the contrast
_IMBALANCE_PER_LAM = 0.05
_FAINT_RESPONSE = 0.01  # to a constant, below which the operator hardly sees an offset


class Sensing(NamedTuple):
    """A user's operator, on the fields of ``x`` and the rows of the data."""

    operator: Operator
    rows: Rows
    squared_norm: Tensor

    def forward(self, layout: Layout, x: Tensor) -> Tensor:
        x = layout.unpack_linearly(x.reshape(layout.field.shape))
        fresh = x if layout.complex else x.clone()  # The operator may work in place.
        return self.rows.pack(self.operator.forward(fresh))

    def adjoint(self, layout: Layout, z: Tensor) -> Tensor:
        return as_one_sample(layout.pack(self.operator.adjoint(self.rows.unpack(z))))


@dataclass(frozen=True, kw_only=True, eq=False)
class InverseProblem(Problem):
    """Its cost is divided by ``L = ‖A‖²``, and so is ``lam``. ``y`` is the first guess.

    Under an operator, which may mix the samples, they are all one to the solver.
    """

    denoising: Problem  # of that y
    data: DataTerm
    sensing: Sensing | None

    noise_per_contrast = 1 / 16

    @staticmethod
    def of(denoising: Problem, data: DataTerm, sensing: Sensing | None) -> "InverseProblem":
        """From the layer's own problem for the first guess."""
        if denoising.nonconvexity is not None:
            raise ValueError(
                "nonconvexity is given with an operator or a fidelity other than 'l2', where the "
                "cost would not be convex; pass nonconvexity=0, or tv1d for mtvd1d."
            )
        changes: dict[str, Any] = {"indirect": True}
        for name in ("lam", "rho") if sensing else ():
            if (value := denoising.arguments().get(name)) is not None:
                changes[name] = value / sensing.squared_norm  # type: ignore[union-attr]
        denoising = replace(denoising, **changes)
        return InverseProblem(
            layout=denoising.layout,
            y=denoising.crop(denoising.y),
            lam=denoising.lam,
            denoising=denoising,
            data=data,
            sensing=sensing,
        )

    @torch.no_grad()
    def cheaper_start(self, x: Tensor) -> Tensor:
        """The user's ``x``, or the first guess. The steps suit a way as long as the contrast."""
        costs = [
            (self.fidelity(z) + self.convex_penalty()(z)).sum()
            for z in (self.candidate(x, "start"), self.y)
        ]
        return torch.where(costs[1] < costs[0], self.layout.unpack(self.y), x)

    def convex_penalty(self) -> Functional:
        value = self.denoising.convex_penalty()
        factor = 1 if self.sensing is None else self.sensing.squared_norm
        return lambda x: factor * value(self.denoising.extend(x))

    def fidelity(self, x: Tensor) -> Tensor:
        """Under an operator, each sample has an equal share of it."""
        if self.sensing is None:
            return total(self.data.value(x))
        return total(self.data.value(self.sensing.forward(self.layout, x))).expand(len(x)) / len(x)

    def convex_residual(self, x: Tensor) -> Tensor:
        raise ValueError("optimality_residual is for fidelity='l2'; compare costs instead.")

    def unpenalised(self, y: Tensor) -> None:
        return None

    def ill_posed(self) -> bool:
        return True

    def as_latent(self, solution: Tensor) -> Tensor:
        return self.denoising.confined(solution.reshape(self.y.shape))

    def statistics(self, differentiable: bool = False) -> Statistics:
        y = self._folded(self.y if differentiable else self.y.detach())
        return Statistics(*_ops.measure(y, None, self.layout.axes, True))

    def too_wide_for_float32(self, statistics: Statistics) -> Tensor:
        """Under an operator it is never widened, since that may not take float64."""
        return super().too_wide_for_float32(statistics) & (self.sensing is None)

    def in_float64(self) -> Self:
        return replace(super().in_float64(), denoising=self.denoising.in_float64())

    def gauge(self, statistics: Statistics) -> Gauge:
        """``Aᵀy`` says nothing of the noise: it may smooth that away, or have gaps."""
        if self.sensing is not None:
            return statistics.gauge(None, self.noise_per_contrast)
        gauge, fidelity = self.denoising.gauge(statistics), self.data.fidelity
        assert gauge.pull is not None
        gauge = gauge._replace(pull=gauge.pull / curvature_of(fidelity, self.data.y, statistics))
        # A flat stretch may lie anywhere between its two middle values, however long it is.
        return gauge if fidelity.smooth else gauge._replace(order=0, factor=NOISE_UNDER_IMPULSES)

    def imbalance_limit(self) -> Tensor:
        """On the forces that a step leaves unbalanced, in the solver's units.

        A step is about that long where ``A`` sees nothing, however far there is to go. Without a
        penalty, nothing moves there at all.
        """
        force = self._force().detach() / _ops.scale_of(self._folded(self.y))
        return torch.where(force > 0, _IMBALANCE_PER_LAM * force, torch.inf)

    def primal_dual(self, settings: Settings, prox: Any, prox_steps: int) -> PrimalDual:
        layout, denoising, sensing = self.layout, self.denoising, self.sensing
        normalisation = Normalisation(None, _ops.scale_of(self._folded(self.y)))
        scale, gain = normalisation.scale, torch.ones_like(normalisation.scale)
        maps = Maps(_same, _same, denoising.extend, denoising.without_padding)
        if sensing is not None:
            gain = sensing.squared_norm.rsqrt().reshape(1).to(scale.dtype)
            maps = maps._replace(
                forward=lambda x: sensing.forward(layout, x),
                adjoint=lambda z: sensing.adjoint(layout, z),
            )
        # A falling σ needs no statistic, so that a sample's result does not depend on the others.
        falls = settings.stopping.counted and self.data.fidelity.quadratic and self.data.plain
        return PrimalDual(
            y=normalisation.enter(self._folded(self.y)),
            normalisation=normalisation,
            data=self.data.over(scale / gain),
            data_scale=scale / gain,
            gain=per_sample(gain, self.data.y),
            maps=maps,
            prox=prox,
            prox_steps=prox_steps,
            ratio=(scale / prox.normalisation.scale).expand(prox.y.shape[0]),
            sigma=None if falls else self._sigma(gain),
        )

    def _folded(self, field: Tensor) -> Tensor:
        return field if self.sensing is None else as_one_sample(field)

    def _force(self) -> Tensor:
        """The typical size of the penalty's subgradient."""
        windows = self.denoising.arguments().get("windows")
        taps = 1 if windows is None else math.prod(windows.size)
        return self._folded(self.lam).flatten(1).mean(1) * math.sqrt(taps)

    def _sigma(self, gain: Tensor) -> Tensor:
        """It follows ``lam``, up to about the fidelity's curvature."""
        statistics, (fidelity, y, weights, *_) = self.statistics(differentiable=True), self.data
        contrast, force = statistics.deviation / statistics.outlier_ratio, self._force()
        if fidelity.smooth:
            flatness = fidelity.curvature(y).reciprocal()
        else:
            least = torch.finfo(y.dtype).eps * _ops.scale_of(y)
            flatness = torch.maximum(contrast / gain, least) / _KINKED_CURVATURE
        flatness = flatness if weights is None else flatness / typical_weight(weights)
        length = contrast / (_SIGMA_PER_FORCE * torch.where(force > 0, force, torch.inf))
        return (flatness + length).reciprocal()


def first_guess(layout: Layout, back: Tensor, response: Tensor) -> Tensor:
    """``Aᵀy / L``, with each channel's offset put in where ``A`` has lost it.

    The ``response`` is ``AᵀA1 / L``. Both are fields. The gaps would otherwise start a whole offset
    away from the rest, and pass for contrast.
    """
    seen = response.mean(SPACE, keepdim=True)
    offset = back.mean(SPACE, keepdim=True) * seen / (seen.square() + _FAINT_RESPONSE**2)
    return layout.unpack_linearly(torch.addcmul(back, offset, 1 - response))


def _same(x: Tensor) -> Tensor:
    return x


class Direct(NamedTuple):
    """A formula, as a denoiser without a state."""

    y: Tensor
    lam: Tensor
    others: tuple[tuple[str, Any], ...]  # the problem's arguments, so that a bundle shows them
    problem: Problem
    evaluate: Callable[[Any], Tensor]

    @staticmethod
    def of(problem: Problem, evaluate: Callable[[Any], Tensor]) -> "Direct":
        others = {k: x for k, x in problem.arguments().items() if k not in ("y", "lam")}
        return Direct(problem.y, problem.lam, tuple(others.items()), problem, evaluate)

    @property
    def normalisation(self) -> Normalisation:
        return Normalisation(None, self.y.new_ones(1))

    def start_at(self, x: Tensor) -> None:
        return None

    def units(self) -> None:
        return None

    def shifted(self, change: Tensor) -> "Direct":
        return self._replace(y=self.y + change)

    def weighted(self, factor: Tensor | float) -> "Direct":
        return self._replace(lam=self.lam / per_sample(factor, self.lam))

    def advance(self, state: None, steps: Steps) -> None:
        return None

    def solution(self, state: None) -> Tensor:
        return self.evaluate(replace(self.problem, y=self.y, lam=self.lam, **dict(self.others)))

    def linearised(self, state: None) -> tuple["Direct", None]:
        return self, None
