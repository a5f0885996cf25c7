"""A problem: a frozen record of checked arguments, and the terms of its cost."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from .. import _ops
from .._solvers.schedule import Schedule
from .._terms.bundles import map_tensors
from .._terms.fidelities import Fidelity
from .._terms.fields import per_sample, total, widened
from .._terms.gauge import Gauge
from .._terms.normalisation import Normalisation
from .._terms.penalty import Penalty
from .._terms.statistics import Statistics
from .._terms.windows import Windows
from . import checks as check
from .layout import Layout

Functional = Callable[[Tensor], Tensor]  # from a latent field to one number for each sample

_TIGHT_TOL = 1e-6
_WIDEST_OUTLIER_RATIO = 256  # beside which float32 still resolves the rest of the data


class Stopping(NamedTuple):
    """As a call gives it."""

    iters: int | None
    tol: float | None

    @property
    def counted(self) -> bool:
        """Whether the call asks for so many steps, rather than for the minimiser."""
        return self.iters is not None and self.tol is None

    @property
    def tight(self) -> bool:
        """Whether it asks for the last digits."""
        return self.tol is not None and self.tol <= _TIGHT_TOL


class Settings(NamedTuple):
    """The part of a plan that a solver is made with."""

    first: int  # the number of the first step
    steps: int  # the most that may be taken
    stopping: Stopping
    statistics: Statistics | None  # if the plan needs them
    schedule: Schedule | None  # for ADMM
    ordinary: bool  # whether it is known that no sample has outliers
    holds_rho: bool = False  # whether the automatic rho is a constant to the gradient

    @property
    def span(self) -> Normalisation | None:
        return None if self.statistics is None else self.statistics.span

    @property
    def tol(self) -> float | None:
        return self.stopping.tol


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem(ABC):
    """``argmin_x fidelity(x, y) + penalty(x)``.

    ``x`` is *latent*: a field that may reach beyond the input, where the boundary calls for that.
    ``y`` is the input on that grid, with whatever a mask hides filled in.
    """

    layout: Layout
    y: Tensor
    lam: Tensor
    nonconvexity: Tensor | None = None  # (B,)
    smoothing: Tensor | None = None  # (B,), for the penalty's value alone
    positive_lam: bool = False  # whether that is known without reading it
    indirect: bool = False  # whether it is the denoiser within another problem's steps

    noise_per_contrast: ClassVar[float] = 1 / 64  # what data without noise is taken to have

    @abstractmethod
    def convex_penalty(self) -> Functional:
        """The penalty, without the envelope that a nonconvexity takes off it."""

    def fidelity(self, x: Tensor) -> Tensor:
        return 0.5 * total((x - self.y).square())

    def convex_residual(self, x: Tensor) -> Tensor:
        """What is zero at the minimiser, without a nonconvexity."""
        raise ValueError(
            "optimality_residual is for the 1-D and shrinkage layers; compare costs instead."
        )

    def convex_denoising(self, y: Tensor) -> Self:
        """The problem for other data, with no nonconvexity and no constraint."""
        return replace(self, y=y, nonconvexity=None)

    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def in_float64(self) -> Self:
        return replace(self, **{k: map_tensors(widened, v) for k, v in self.arguments().items()})

    def trivial(self) -> bool:
        """Whether there is nothing to penalise."""
        return self.layout.field.numel() == 0

    def unpenalised(self, y: Tensor) -> Tensor | None:
        """The minimiser for the latent data ``y`` and ``lam = 0``, cropped, if it is known."""
        return self.crop(y)

    def ill_posed(self) -> bool:
        """Whether even a tiny ``lam`` may change the result a lot."""
        return False

    # ---- The latent grid

    def extend(self, field: Tensor) -> Tensor:
        """A field of the input's shape, on the latent grid."""
        return field

    def crop(self, latent: Tensor) -> Tensor:
        """The inverse of `extend`."""
        return latent

    def as_latent(self, solution: Tensor) -> Tensor:
        """What a solver returns, on the latent grid."""
        return solution

    def without_padding(self, solution: Tensor) -> Tensor:
        """The first half of that: ADMM may work on a padded field."""
        return self.crop(solution)

    def confined(self, x: Tensor) -> Tensor:
        """The second half: it meets any bounds only in the limit."""
        return x

    def candidate(self, x: Tensor, name: str) -> Tensor:
        """A user's value for the result, on the latent grid."""
        self.layout.check_like_input(x, name)
        return self.extend(self.layout.pack(x).to(self.y.device).to(self.y.dtype))

    # ---- Sizes, for each sample

    def hiding_mask(self) -> Tensor | None:
        return None

    def centred(self) -> bool:
        """Whether an offset of the data only offsets the result."""
        return True

    def statistics(self, differentiable: bool = False) -> Statistics:
        y, mask = self.y if differentiable else self.y.detach(), self.hiding_mask()
        mask = None if mask is None else mask.detach()
        return Statistics(*_ops.measure(y, mask, self.layout.axes, self.centred()))

    def penalised_statistics(self, known: Statistics | None) -> Statistics:
        """Those whose ``typical`` is the size of what is penalised."""
        return known or self.statistics()

    def typical_weight(self) -> Tensor | float:
        mask = self.hiding_mask()
        if mask is None:
            return 1.0
        mask = mask.detach().flatten(1)
        return (mask.sum(1) / (mask > 0).sum(1)).nan_to_num(1)

    def curvature(self, statistics: Statistics | None) -> Tensor | float:
        """Of the fidelity, roughly: the ``lam`` that moves the result by about one."""
        return self.typical_weight()

    def gauge(self, statistics: Statistics) -> Gauge:
        lam, curvature = self.lam.detach().flatten(1), self.curvature(statistics)
        pull = lam[:, 0] if lam.shape[1] == 1 else lam.mean(1)
        pull = pull / curvature if isinstance(curvature, Tensor) else pull
        return statistics.gauge(pull, self.noise_per_contrast)

    def imbalance_limit(self) -> Tensor | None:
        """If a small move need not mean that the minimiser is near, one on the forces left."""
        return None

    def too_wide_for_float32(self, statistics: Statistics) -> Tensor:
        """For each sample, whether rounding would keep the steps from settling."""
        return statistics.outlier_ratio > _WIDEST_OUTLIER_RATIO


Pose = Callable[..., Problem]  # from the arguments of a public function


def curvature_of(fidelity: Fidelity, y: Tensor, statistics: Statistics | None) -> Tensor:
    """Near the data. A kink has that of a parabola as wide as the typical difference."""
    if fidelity.smooth:
        return fidelity.curvature(y.detach())
    assert statistics is not None
    return statistics.typical.clamp(min=torch.finfo(y.dtype).tiny ** 0.5).reciprocal()


def penalty_shape(
    layout: Layout, nonconvexity: check.Scalar, smoothing: check.Scalar
) -> tuple[Tensor | None, Tensor | None]:
    """The two as a `Problem` holds them."""
    a = None if check.is_zero(nonconvexity) else layout.per_sample(nonconvexity, "nonconvexity")
    s = None if check.is_zero(smoothing) else layout.per_sample(smoothing, "smoothing")
    if a is not None and s is not None:
        raise ValueError("nonconvexity and smoothing are both given; pass just one of them.")
    return a, s


def penalty_of(lam: Tensor, windows: Windows, coupled: int, space: Sequence[int]) -> Penalty:
    """Factor a field of ``lam`` into each sample's strength and, if it varies, a weight map."""
    if all(n == 1 for n in lam.shape[1:]):
        return Penalty(lam.flatten(), None, windows, coupled)
    strength = _ops.scale_of(lam)
    weight_map = lam / per_sample(strength, lam)
    return Penalty(strength, weight_map.expand(-1, -1, *space), windows, coupled)


def differentiable(penalty: Penalty, lam: Tensor, tol: float | None) -> Penalty:
    """The penalty, `Penalty.lifted` if its ``lam`` needs a gradient."""
    return penalty.lifted(tol) if _ops.differentiated(lam) else penalty
