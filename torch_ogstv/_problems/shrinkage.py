"""The overlapping-group shrinkage problem."""

import torch
from torch import Tensor

from .._solvers.mm import Shrinkage
from .._solvers.runs import run_shrinkage
from .._terms.fields import SPACE
from .._terms.operands import Watch
from .._terms.penalty import Penalty
from .._terms.scales import typical_size
from .._terms.units import Frame
from . import checks as check
from .base import Problem, mm_residual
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
        # For windows of one, the formula is the exact soft threshold.
        thresholds = self.windows.single and self.lam.shape[1] == 1
        self.direct = method == "explicit" or thresholds

    def extend(self, field: Tensor) -> Tensor:
        for axis, margin in zip(SPACE, self.margins, strict=True):
            n = field.shape[axis]
            broadcast = n == 1 and self.layout.field.shape[axis] > 1  # as a map of lam may be
            if margin and not broadcast:
                period = max(2 * (n - 1), 1)
                index = torch.arange(-margin, n + margin, device=field.device) % period
                field = field.index_select(axis, torch.minimum(index, period - index))
        return field

    def crop(self, scene: Tensor) -> Tensor:
        for axis, margin in zip(SPACE, self.margins, strict=True):
            if margin:
                scene = scene.narrow(axis, margin, self.layout.field.shape[axis])
        return scene

    def solver(self) -> Shrinkage:
        return Shrinkage.of(self.y, self._penalty())

    def run(self, watch: Watch) -> tuple[Tensor, Tensor]:
        penalty = self._penalty()
        frame = Frame.around_zero(self.y, penalty.strength)
        return run_shrinkage(self.y, frame, penalty.in_unit(frame.unit), watch)

    def default_iters(self) -> int:
        return 40

    def solve_directly(self) -> Tensor:
        solver = self.solver()
        return solver.solution(solver.penalty.explicit(solver.y))

    def penalised_size(self) -> Tensor:
        return typical_size(self.y.detach().flatten(1).abs()).nan_to_num(0)

    def scene_penalty(self, x: Tensor) -> Tensor:
        return self._penalty().value(x)

    def scene_residual(self, x: Tensor) -> Tensor:
        return self.crop(mm_residual(self.solver(), x))

    def _penalty(self) -> Penalty:
        uniform = all(n == 1 for n in self.lam.shape[2:])
        lam = self.lam if uniform else self.extend(self.lam)
        return self.penalty_of(lam, self.windows, members=self.y.shape[1], space=self.y.shape[2:])
