"""The overlapping-group shrinkage problem."""

from typing import Self

import torch
from torch import Tensor

from .._solvers.enhanced import Enhanced
from .._solvers.loop import Run
from .._solvers.mm import Shrinkage
from .._solvers.runs import run_shrinkage
from .._terms.fields import SPACE
from .._terms.normalisation import Normalisation
from .._terms.operands import Iterations
from .._terms.penalty import Penalty
from .._terms.statistics import typical_size
from . import checks as check
from .base import Problem
from .envelope import enhanced_penalty, enhanced_residual
from .layout import Layout

_REFLECTED_WINDOWS = 4  # The influence of the zeros beyond dies away within a few windows.


class ShrinkProblem(Problem):
    def __init__(
        self,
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
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
    ) -> None:
        layout = Layout(y, axes, dim=dim, coupled=couple_channels, complex_ok=True)
        super().__init__(layout, iters, tol)
        check.option(method, "method", ("mm", "explicit"))
        check.option(boundary, "boundary", ("zeros", "circular", "reflect"))
        self.windows = layout.windows(group_size, group_weights, boundary == "circular")
        self.margins = [0, 0, 0]
        if boundary == "reflect" and not self.trivial():
            self.margins = [_REFLECTED_WINDOWS * (k - 1) for k in self.windows.size]
        self.y = self.extend(layout.field)
        self.lam = layout.lam(lam)
        self.shape_penalty(nonconvexity, smoothing)
        self.direct = method == "explicit" or self._thresholds()

    def extend(self, field: Tensor) -> Tensor:
        for axis, margin in zip(SPACE, self.margins, strict=True):
            n = field.shape[axis]
            broadcast = n == 1 and self.layout.field.shape[axis] > 1  # as a map of lam may be
            if margin and not broadcast:
                period = max(2 * (n - 1), 1)
                index = torch.arange(-margin, n + margin, device=field.device) % period
                field = field.index_select(axis, torch.minimum(index, period - index))
        return field

    def crop(self, latent: Tensor) -> Tensor:
        for axis, margin in zip(SPACE, self.margins, strict=True):
            if margin:
                latent = latent.narrow(axis, margin, self.layout.field.shape[axis])
        return latent

    def convex_denoising(self, y: Tensor) -> Self:
        twin = super().convex_denoising(y)
        twin.direct = self._thresholds()
        return twin

    def solver(self) -> Shrinkage | Enhanced:
        solver = Shrinkage.of(self.y, self._penalty())
        if self.nonconvexity is None:
            return solver
        return Enhanced(solver, solver.without_data(), self.nonconvexity)

    def run(self, iterations: Iterations) -> Run:
        if self.nonconvexity is not None:
            return super().run(iterations)
        penalty = self._penalty()
        normalisation = Normalisation.around_zero(self.y, penalty.strength)
        return Run(
            *run_shrinkage(
                self.y, normalisation, penalty.divided_by(normalisation.scale), iterations
            )
        )

    def default_iters(self) -> int:
        return 40

    def solve_directly(self) -> Tensor:
        solver = Shrinkage.of(self.y, self._penalty())
        return solver.solution(solver.penalty.explicit(solver.y, self.nonconvexity))

    def penalised_size(self) -> Tensor:
        return typical_size(self.y.detach().flatten(1).abs()).nan_to_num(0)

    def convex_penalty(self, x: Tensor) -> Tensor:
        return self._penalty().value(x, self.smoothing)

    def latent_penalty(self, x: Tensor) -> Tensor:
        return enhanced_penalty(self, x)

    def latent_residual(self, x: Tensor) -> Tensor:
        return self.crop(enhanced_residual(self, x))

    def _thresholds(self) -> bool:
        """Whether the explicit formula is exact."""
        return self.windows.single and self.lam.shape[1] == 1

    def _penalty(self) -> Penalty:
        uniform = all(n == 1 for n in self.lam.shape[2:])
        lam = self.lam if uniform else self.extend(self.lam)
        return self.penalty_of(lam, self.windows, coupled=self.y.shape[1], space=self.y.shape[2:])
