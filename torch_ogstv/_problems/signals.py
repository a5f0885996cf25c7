"""The 1-D total-variation problems."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _ops
from .._solvers.fbs import MoreauTV
from .._solvers.mm import GroupSparseTV
from .._terms.fields import as_field, total
from .._terms.operands import Steps, Watch
from .._terms.penalty import Penalty
from . import checks as check
from .base import Problem, mm_residual
from .layout import Layout

_QUICK_NONCONVEXITY = 0.75  # The usual steps then leave less than a thousandth of the first error.


class _SignalProblem(Problem):
    def __init__(
        self, y: Tensor, lam: check.Scalar, iters: int | None, tol: float | None, dim: int
    ) -> None:
        super().__init__(Layout(y, 1, dim=dim), iters, tol)
        self.y = self.layout.field
        self.lam = self.layout.lam(lam, differences=True)

    def trivial(self) -> bool:
        return super().trivial() or self.y.shape[-1] == 1


class GroupSparseProblem(_SignalProblem):
    def __init__(
        self,
        y: Tensor,
        lam: check.Scalar,
        group_size: int,
        *,
        group_weights: check.Weights | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
    ) -> None:
        super().__init__(y, lam, iters, tol, dim)
        self.windows = self.layout.windows(group_size, group_weights, circular=False)

    def solver(self) -> GroupSparseTV:
        return GroupSparseTV.of(self.y, self._penalty())

    def default_iters(self) -> int:
        return 200 if self.windows.single else 40

    def scene_penalty(self, x: Tensor) -> Tensor:
        return self._penalty().value(x.diff())

    def scene_residual(self, x: Tensor) -> Tensor:
        return mm_residual(self.solver(), x)

    def _penalty(self) -> Penalty:
        space = (1, 1, self.y.shape[-1] - 1)
        return self.penalty_of(self.lam, self.windows, members=1, space=space)


class TVProblem(GroupSparseProblem):
    def __init__(
        self,
        y: Tensor,
        lam: check.Scalar,
        *,
        method: str = "exact",
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
    ) -> None:
        super().__init__(y, lam, 1, iters=iters, tol=tol, dim=dim)
        check.option(method, "method", ("exact", "mm"))
        self.direct = method == "exact"

    def solve_directly(self) -> Tensor:
        x, _ = _ops.tv(self.y.flatten(1), self.lam.flatten(1))
        return as_field(x)

    def scene_penalty(self, x: Tensor) -> Tensor:
        return _total_variation(x, self.lam)

    def scene_residual(self, x: Tensor) -> Tensor:
        return _sign_residual(x, self.y, self.lam)


class MoreauProblem(_SignalProblem):
    def __init__(
        self,
        y: Tensor,
        lam: check.Scalar,
        nonconvexity: check.Scalar,
        *,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
    ) -> None:
        super().__init__(y, lam, iters, tol, dim)
        self.nonconvexity = self.layout.per_sample(nonconvexity, "nonconvexity")[:, None]

    def solver(self) -> MoreauTV:
        return MoreauTV.of(self.y, self.lam, self.nonconvexity)

    def run(self, watch: Watch) -> tuple[Tensor, Tensor]:
        """From zero, the solver's start is one more step, and one operator then does it all."""
        recorded = _ops.tracked((self.y, self.lam, self.nonconvexity))
        if watch.watched or recorded or not self.y.is_cpu:
            return super().run(watch)
        solver = self.solver()
        x = solver.advance(torch.zeros_like(solver.y), Steps(0, watch.length + 1))
        return solver.solution(x), x.new_zeros(x.shape[0])

    def default_iters(self) -> int:
        return 25

    def surely_settles(self) -> bool:
        """Each step shrinks the error by the nonconvexity."""
        a = self.nonconvexity
        return _ops.readable(a) and a.max().item() <= _QUICK_NONCONVEXITY

    def scene_penalty(self, x: Tensor) -> Tensor:
        # The envelope is the least ‖lam ∘ Dv‖₁ + (a/2)·‖x − v‖², which v = tv(x, lam/a) attains.
        # That v is flat once a is small enough, so a tiny a stands in for zero.
        rows = x.flatten(1)
        lam = self.lam.flatten(1)
        a = self.nonconvexity
        nearest, _ = _ops.tv(rows, lam / a.clamp(min=torch.finfo(a.dtype).eps ** 2))
        envelope = _total_variation(nearest, lam) + 0.5 * total(a * (rows - nearest).square())
        return _total_variation(rows, lam) - envelope

    def scene_residual(self, x: Tensor) -> Tensor:
        solver = self.solver()
        lift = solver.envelope_gradient(solver.frame.enter(x).flatten(1))
        lift = as_field(lift * solver.frame.unit[:, None])
        return _sign_residual(x, self.y + lift, self.lam)


def _total_variation(x: Tensor, lam: Tensor) -> Tensor:
    return total(lam * x.diff().abs())


def _sign_residual(x: Tensor, y: Tensor, lam: Tensor) -> Tensor:
    """Zero just when ``cumsum(x − y)`` is in ``lam·sign(Dx)`` and ends at zero."""
    dual = (x - y).cumsum(-1)
    return dual - pad(torch.clamp(dual[..., :-1] + x.diff(), -lam, lam), (0, 1))
