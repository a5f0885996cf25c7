"""The problem of any layer's penalty, with the fidelity ``½‖Ax − y‖²`` for a user's operator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _ops
from .._solvers.proximal import Maps, ProximalGradient
from .._terms.fields import as_one_sample
from .._terms.normalisation import Normalisation, scale_of
from .._terms.operands import Steps
from .._terms.statistics import Statistics
from .base import Functional, Problem
from .linear import Operator

_RESIDUAL_PER_LAM = 0.1  # The error of the prox alone can keep up a few hundredths.


@dataclass(frozen=True, kw_only=True, eq=False)
class InverseProblem(Problem):
    """Its cost is divided by ``L = ‖A‖²``, and so is ``lam``. ``y`` is ``Aᵀy / L``."""

    denoising: Problem  # of that y
    operator: Operator
    squared_norm: Tensor

    noise_per_contrast = 1 / 16

    @staticmethod
    def of(denoising: Problem, operator: Operator, squared_norm: Tensor) -> "InverseProblem":
        """From the layer's own problem for ``Aᵀy / L``."""
        if denoising.nonconvexity is not None:
            raise ValueError(
                "nonconvexity is given with an operator, where the cost would not be convex; pass "
                "nonconvexity=0, or tv1d for mtvd1d."
            )
        changes = {"lam": denoising.lam / squared_norm}
        if (rho := denoising.arguments().get("rho")) is not None:
            changes["rho"] = rho / squared_norm
        return InverseProblem(
            layout=denoising.layout,
            y=denoising.layout.field,
            lam=changes["lam"],
            denoising=replace(denoising, **changes),  # type: ignore[arg-type]
            operator=operator,
            squared_norm=squared_norm,
        )

    def convex_penalty(self) -> Functional:
        value = self.denoising.convex_penalty()
        return lambda x: value(self.denoising.extend(x))

    def unpenalised(self, y: Tensor) -> None:
        return None

    def ill_posed(self) -> bool:
        return True

    def as_latent(self, solution: Tensor) -> Tensor:
        return solution.reshape(self.y.shape)

    def statistics(self, differentiable: bool = False) -> Statistics:
        """Of all the samples as one. No outlier calls for float64, which ``A`` may not take."""
        found = Statistics(
            *_ops.measure(as_one_sample(self.y.detach()), None, self.layout.axes, True)
        )
        return found._replace(
            deviation=found.contrast(), outlier_ratio=torch.ones_like(found.outlier_ratio)
        )

    def noise(self, statistics: Statistics) -> Tensor:
        """``Aᵀ`` may smooth the noise away, which then says nothing of the result's error."""
        return statistics.noise.maximum(self.noise_per_contrast * statistics.deviation)

    def residual_limit(self) -> Tensor:
        """On the RMS of ``prox(w − Aᵀ(Aw − y)) − w``, in the solver's units, as ``(1,)``.

        Where ``A`` sees nothing, a step is about as long as ``lam``, however far there is to go. At
        the minimiser the penalty's forces cancel. Without a penalty, nothing moves there at all.
        """
        force = self.lam.detach().mean() / scale_of(as_one_sample(self.y))
        return torch.where(force > 0, _RESIDUAL_PER_LAM * force, torch.inf)

    def fista(self, prox: Any) -> ProximalGradient:
        layout, denoising = self.layout, self.denoising

        def normal(x: Tensor) -> Tensor:
            return layout.pack(self.operator.normal(layout.unpack_linearly(x))) / self.squared_norm

        def restrict(solution: Tensor) -> Tensor:
            return denoising.crop(denoising.as_latent(solution))

        maps = Maps(normal, denoising.extend, restrict)
        return ProximalGradient.of(self.y, scale_of(as_one_sample(self.y)), maps, prox)


class Direct(NamedTuple):
    """A formula, as a denoiser without a state."""

    y: Tensor
    arguments: tuple[tuple[str, Any], ...]  # the problem's, so that a bundle shows its tensors
    problem: Problem
    evaluate: Callable[[Any], Tensor]

    @staticmethod
    def of(problem: Problem, evaluate: Callable[[Any], Tensor]) -> "Direct":
        return Direct(problem.y, tuple(problem.arguments().items()), problem, evaluate)

    @property
    def normalisation(self) -> Normalisation:
        return Normalisation(None, self.y.new_ones(1))

    def start_at(self, x: Tensor) -> None:
        return None

    def units(self) -> None:
        return None

    def shifted(self, change: Tensor) -> "Direct":
        return self._replace(y=self.y + change)

    def advance(self, state: None, steps: Steps) -> None:
        return None

    def solution(self, state: None) -> Tensor:
        return self.evaluate(replace(self.problem, **{**dict(self.arguments), "y": self.y}))

    def linearised(self, state: None) -> tuple["Direct", None]:
        return self, None
