"""The overlapping-group shrinkage problem."""

import torch
from torch import Tensor

from .._kernels.portable.groups import Penalty
from .._kernels.portable.windows import per_sample
from .._solvers.mm import Shrinkage
from .._solvers.protocol import in_own_unit
from . import _checks as check
from ._layout import Layout, make_penalty
from ._problem import Problem, mm_residual, penalty_value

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
        super().__init__(
            Layout(y, axes, dim=dim, coupled=couple_channels, complex_ok=True), iters, tol
        )
        check.option(method, "method", ("mm", "explicit"))
        check.option(boundary, "boundary", ("zeros", "circular", "reflect"))
        self.windows = self.layout.windows(group_size, group_weights, boundary == "circular")
        reflected = boundary == "reflect" and not self.trivial()
        self.margins = [_REFLECTED_WINDOWS * (k - 1) * reflected for k in self.windows.size]
        self.y, self.lam = self.extend(self.layout.field), self.layout.lam(lam)
        # For windows of one, the formula is the exact soft threshold.
        self.direct = method == "explicit" or (
            max(self.windows.size) == 1 and self.lam.shape[1] == 1
        )

    def extend(self, field: Tensor) -> Tensor:
        for axis, margin in enumerate(self.margins, 2):
            n = field.shape[axis]
            if margin and (n > 1 or self.layout.field.shape[axis] == 1):
                period = max(2 * (n - 1), 1)
                index = torch.arange(-margin, n + margin, device=field.device) % period
                field = field.index_select(axis, torch.minimum(index, period - index))
        return field

    def crop(self, scene: Tensor) -> Tensor:
        for axis, margin in enumerate(self.margins, 2):
            scene = scene.narrow(axis, margin, self.layout.field.shape[axis])
        return scene

    def solver(self) -> Shrinkage:
        return Shrinkage(*in_own_unit(self.y, self._penalty()))

    def default_iters(self) -> int:
        return 40

    def solve_directly(self) -> Tensor:
        y, unit, penalty = self.solver()
        return penalty.explicit(y) * per_sample(unit, y)

    def scene_penalty(self, x: Tensor) -> Tensor:
        return penalty_value(self._penalty(), x)

    def scene_residual(self, x: Tensor) -> Tensor:
        return self.crop(mm_residual(self.solver(), x))

    def _penalty(self) -> Penalty:
        uniform = all(n == 1 for n in self.lam.shape[2:])
        lam = self.lam if uniform else self.extend(self.lam)
        return make_penalty(lam, self.windows, self.y.shape[1], self.y.shape[2:])
