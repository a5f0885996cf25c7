"""The 1-D total-variation problems."""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _ops
from .._solvers.enhanced import Enhanced
from .._solvers.fbs import MoreauTV, WeightedMoreauTV
from .._solvers.loop import Run
from .._solvers.mm import GroupSparseTV
from .._solvers.protocol import Solver
from .._solvers.weighted import WeightedGroupSparseTV, WeightedTV
from .._terms.fields import as_field, total
from .._terms.normalisation import Normalisation
from .._terms.operands import Iterations, Steps
from .._terms.penalty import Penalty, RowPenalty
from . import checks as check
from .base import Problem
from .envelope import enhanced_penalty, enhanced_residual
from .gaps import Gaps
from .layout import Layout

_QUICK_NONCONVEXITY = 0.75  # The usual steps then leave less than a thousandth of the first error.


class SignalProblem(Problem):
    order = 1  # of the differences that are penalised

    def __init__(
        self,
        y: Tensor,
        lam: check.Scalar,
        mask: Tensor | None,
        iters: int | None,
        tol: float | None,
        dim: int,
    ) -> None:
        super().__init__(Layout(y, 1, dim=dim), iters, tol)
        self.y = self.layout.field
        self.lam = self.layout.lam(lam, differences=self.order)
        self.gaps = None if mask is None else Gaps.of(self.layout, mask)
        if self.gaps is not None and self.y.numel() > 0:
            self.y = self.gaps.bridge(self.y)

    def trivial(self) -> bool:
        return super().trivial() or self.y.shape[-1] <= self.order

    def unpenalised(self) -> Tensor:
        return self.y

    def hiding_mask(self) -> Tensor | None:
        return None if self.gaps is None else self.gaps.mask

    def convex_denoising(self, y: Tensor) -> Self:
        twin = super().convex_denoising(y)
        twin.gaps = None if self.gaps is None else self.gaps._replace(hidden=None)
        return twin

    def latent_fidelity(self, x: Tensor) -> Tensor:
        y = self.y if self.gaps is None else self.gaps.data(self.y)
        return 0.5 * total(self.forces(x, y) * (y - x))

    def forces(self, x: Tensor, y: Tensor) -> Tensor:
        """How hard the data ``y`` pulls on each sample."""
        return y - x if self.gaps is None else self.gaps.mask * (y - x)

    def exact_tv(self, y: Tensor, lam: Tensor) -> Tensor:
        """Plain TV with this problem's weights, on fields."""
        if self.gaps is None:
            x, _ = _ops.tv(y.flatten(1), lam.flatten(1))
            return as_field(x)
        normalisation = Normalisation.around(y, None)
        fit = self.gaps.weighted(y, normalisation)
        tv = WeightedTV.of(fit.weights, _divided(lam, fit.scale))
        return normalisation.leave(as_field(tv.prox(fit.data)))

    def sign_residual(self, x: Tensor, y: Tensor) -> Tensor:
        """Zero just when the running sum of the forces is in ``lam·sign(Dx)`` and ends at zero."""
        dual = -self.forces(x, y).cumsum(-1)
        return dual - pad(torch.clamp(dual[..., :-1] + x.diff(), -self.lam, self.lam), (0, 1))


class GroupSparseProblem(SignalProblem):
    def __init__(
        self,
        y: Tensor,
        lam: check.Scalar,
        group_size: int,
        *,
        group_weights: check.Weights | None = None,
        nonconvexity: check.Scalar = 0.0,
        smoothing: check.Scalar = 0.0,
        mask: Tensor | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
    ) -> None:
        super().__init__(y, lam, mask, iters, tol, dim)
        self.windows = self.layout.windows(group_size, group_weights, circular=False)
        self.shape_penalty(nonconvexity, smoothing)

    def solver(self) -> Solver:
        solver = self._convex_solver()
        if self.nonconvexity is None:
            return solver
        return Enhanced(solver, solver.without_data(), self.nonconvexity)

    def default_iters(self) -> int:
        return 200 if self.windows.single else 40

    def convex_penalty(self, x: Tensor) -> Tensor:
        return self._penalty().value(x.diff(), self.smoothing)

    def latent_penalty(self, x: Tensor) -> Tensor:
        return enhanced_penalty(self, x)

    def latent_residual(self, x: Tensor) -> Tensor:
        return enhanced_residual(self, x)

    def _convex_solver(self) -> GroupSparseTV | WeightedGroupSparseTV:
        penalty = self._penalty()
        if self.gaps is None:
            return GroupSparseTV.of(self.y, penalty)
        normalisation = Normalisation.around(self.y, penalty.strength / self.curvature())
        fit = self.gaps.weighted(self.y, normalisation)
        rows = RowPenalty.of(penalty.divided_by(fit.scale))
        return WeightedGroupSparseTV(
            fit.y, normalisation, rows, fit.weights, fit.weights * fit.data
        )

    def _penalty(self) -> Penalty:
        space = (1, 1, self.y.shape[-1] - 1)
        return self.penalty_of(self.lam, self.windows, coupled=1, space=space)


class TVProblem(GroupSparseProblem):
    def __init__(
        self,
        y: Tensor,
        lam: check.Scalar,
        *,
        method: str = "exact",
        smoothing: check.Scalar = 0.0,
        mask: Tensor | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
    ) -> None:
        super().__init__(y, lam, 1, smoothing=smoothing, mask=mask, iters=iters, tol=tol, dim=dim)
        check.option(method, "method", ("exact", "mm"))
        self.direct = method == "exact"

    def solve_directly(self) -> Tensor:
        return self.exact_tv(self.y, self.lam)

    def latent_penalty(self, x: Tensor) -> Tensor:
        return _total_variation(x, self.lam) if self.smoothing is None else self.convex_penalty(x)

    def latent_residual(self, x: Tensor) -> Tensor:
        return self.sign_residual(x, self.y)


class MoreauProblem(SignalProblem):
    nonconvexity: Tensor

    def __init__(
        self,
        y: Tensor,
        lam: check.Scalar,
        nonconvexity: check.Scalar,
        *,
        mask: Tensor | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
    ) -> None:
        super().__init__(y, lam, mask, iters, tol, dim)
        self.nonconvexity = self.layout.per_sample(nonconvexity, "nonconvexity")

    def solver(self) -> MoreauTV | WeightedMoreauTV:
        a = self.nonconvexity[:, None]
        if self.gaps is None:
            return MoreauTV.of(self.y, self.lam, a)
        normalisation = Normalisation.around(self.y, None)
        fit = self.gaps.weighted(self.y, normalisation)
        tv = WeightedTV.of(fit.weights, _divided(self.lam, fit.scale))
        return WeightedMoreauTV(fit.y, normalisation, fit.data, tv, a)

    def run(self, iterations: Iterations) -> Run:
        """From zero, the solver's start is one more step, and one operator then does it all."""
        recorded = _ops.tracing() or _ops.tracked((self.y, self.lam, self.nonconvexity))
        if iterations.window or recorded or self.gaps is not None or not self.y.is_cpu:
            return super().run(iterations)
        solver = self.solver()
        x = solver.advance(torch.zeros_like(solver.y), Steps(0, iterations.length + 1))
        return Run(solver.solution(x), x.new_zeros(x.shape[0]))

    def default_iters(self) -> int:
        return 25

    def surely_settles(self) -> bool:
        """Each step shrinks the error by the nonconvexity."""
        a = self.nonconvexity
        return _ops.readable(a) and a.max().item() <= _QUICK_NONCONVEXITY

    def latent_penalty(self, x: Tensor) -> Tensor:
        # The envelope is the least ‖lam ∘ Dv‖₁ + (a/2)·‖x − v‖², which v = tv(x, lam/a) attains.
        # That v is flat once a is small enough, so a tiny a stands in for zero.
        a = self.nonconvexity
        inner = self.convex_denoising(x)
        least = torch.finfo(a.dtype).eps ** 2
        nearest = inner.exact_tv(x, self.lam / as_field(a.clamp(min=least)[:, None]))
        envelope = _total_variation(nearest, self.lam) + a * inner.latent_fidelity(nearest)
        return _total_variation(x, self.lam) - envelope

    def latent_residual(self, x: Tensor) -> Tensor:
        solver = self.solver()
        lift = solver.envelope_gradient(solver.normalisation.enter(x).flatten(1))
        lift = as_field(lift * solver.normalisation.scale[:, None])
        return self.sign_residual(x, self.y + lift)


def _total_variation(x: Tensor, lam: Tensor) -> Tensor:
    return total(lam * x.diff().abs())


def _divided(lam: Tensor, scale: Tensor) -> Tensor:
    """As rows. It stays finite, since infinity has a meaning of its own."""
    return (lam.flatten(1) / scale[:, None]).clamp(max=torch.finfo(lam.dtype).max)
