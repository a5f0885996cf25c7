"""The overlapping-group shrinkage problem."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._ops import measure, penalise
from .._solvers.enhanced import Enhanced
from .._solvers.mm import Shrinkage, mm_step
from .._terms.fields import SPACE
from .._terms.penalty import Penalty
from .._terms.statistics import Statistics
from .._terms.windows import Windows
from . import checks as check
from .base import Functional, Problem, Settings, differentiable, penalty_of, penalty_shape
from .layout import Layout

_REFLECTED_WINDOWS = 4  # The influence of the zeros beyond dies away within a few windows.


@dataclass(frozen=True, kw_only=True, eq=False)
class ShrinkProblem(Problem):
    windows: Windows
    margins: tuple[int, ...]  # of reflected values, along each axis
    method: str

    def convex_penalty(self) -> Functional:
        penalty = self._penalty(tol=None)
        smoothing = penalty.group_smoothing(self.smoothing, self.y, axes=0)
        return lambda x: penalise(x, penalty, smoothing, 0)

    def convex_residual(self, x: Tensor) -> Tensor:
        solver = Shrinkage.of(self.y, self._penalty(tol=None), None).entered()
        return self.crop(mm_step(solver, solver.normalisation.enter(x)) - x)

    def convex_denoising(self, y: Tensor) -> Self:
        return replace(self, y=y, nonconvexity=None, method="mm")

    def extend(self, field: Tensor) -> Tensor:
        return _reflected(field, self.margins, self.layout)

    def crop(self, latent: Tensor) -> Tensor:
        for axis, margin in zip(SPACE, self.margins, strict=True):
            if margin:
                latent = latent.narrow(axis, margin, self.layout.field.shape[axis])
        return latent

    def centred(self) -> bool:
        return False

    def penalised_statistics(self, known: Statistics | None) -> Statistics:
        return Statistics(*measure(self.y.detach(), None, 0, False))

    def thresholds(self) -> bool:
        """Whether the explicit formula is exact."""
        return self.windows.single and self.lam.shape[1] == 1

    def explicit(self) -> Tensor:
        solver = Shrinkage.of(self.y, self._penalty(tol=None), None).entered()
        return solver.solution(solver.penalty.explicit(solver.y, self.nonconvexity))

    def mm(self, settings: Settings) -> Shrinkage | Enhanced:
        solver = Shrinkage.of(self.y, self._penalty(settings.tol), settings.span)
        if self.nonconvexity is None:
            return solver
        solver = solver.entered()
        return Enhanced(
            solver, solver.without_data(), self.nonconvexity, solver.normalisation.scale
        )

    def _penalty(self, tol: float | None) -> Penalty:
        uniform = all(n == 1 for n in self.lam.shape[2:])
        lam = self.lam if uniform else self.extend(self.lam)
        penalty = penalty_of(lam, self.windows, self.y.shape[1], space=self.y.shape[2:])
        return differentiable(penalty, lam, tol)


def pose_shrinkage(
    axes: int,
    y: Tensor,
    lam: check.Scalar,
    group_size: check.Size,
    *,
    group_weights: check.Weights | None = None,
    couple_channels: bool = False,
    nonconvexity: check.Scalar = 0.0,
    smoothing: check.Scalar = 0.0,
    method: str = "mm",
    boundary: str = "zeros",
    dim: int = -1,
) -> ShrinkProblem:
    layout = Layout(y, axes, dim=dim, coupled=couple_channels, complex_ok=True)
    check.option(method, "method", ("mm", "explicit"))
    check.option(boundary, "boundary", ("zeros", "circular", "reflect"))
    windows = layout.windows(group_size, group_weights, boundary == "circular")
    reflects = boundary == "reflect" and layout.field.numel() > 0
    margins = tuple(_REFLECTED_WINDOWS * (k - 1) if reflects else 0 for k in windows.size)
    a, s = penalty_shape(layout, nonconvexity, smoothing)
    return ShrinkProblem(
        layout=layout,
        y=_reflected(layout.field, margins, layout),
        lam=layout.lam(lam),
        positive_lam=check.is_positive(lam),
        nonconvexity=a,
        smoothing=s,
        windows=windows,
        margins=margins,
        method=method,
    )


def _reflected(field: Tensor, margins: tuple[int, ...], layout: Layout) -> Tensor:
    for axis, margin in zip(SPACE, margins, strict=True):
        n = field.shape[axis]
        broadcast = n == 1 and layout.field.shape[axis] > 1  # as a map of lam may be
        if margin and not broadcast:
            period = max(2 * (n - 1), 1)
            index = torch.arange(-margin, n + margin, device=field.device) % period
            field = field.index_select(axis, torch.minimum(index, period - index))
    return field
