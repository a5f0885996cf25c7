"""A checked problem: what a layer solves, and what its penalty, cost and history are read from."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self, cast

import torch
from torch import Tensor

from .. import _ops
from .._solvers.loop import Run, iterates, watched_run
from .._solvers.protocol import SETTLED, Restartable, Solver
from .._terms.fields import total
from .._terms.operands import Iterations
from .._terms.penalty import Penalty
from .._terms.statistics import Statistics, typical_difference
from .._terms.windows import Windows
from . import checks as check
from .layout import Layout


class Problem(ABC):
    """``argmin_x fidelity(x, y) + penalty(x)``.

    Subclasses work on *scenes*: fields that may reach beyond the input, where the boundary calls
    for that. ``y`` is the input as a scene.
    """

    y: Tensor
    lam: Tensor
    direct = False  # Whether `solve_directly` stands in for the solver.
    noise_per_contrast = 1 / 64  # what data without noise is taken to have, unless lam is less
    nonconvexity: Tensor | None = None  # (B,)
    smoothing: Tensor | None = None  # (B,), for the penalty's value alone

    def __init__(self, layout: Layout, iters: int | None, tol: float | None) -> None:
        check.stopping(iters, tol)
        self.layout = layout
        self.iters = iters
        self.tol = tol
        self.known_scales: Statistics | None = None

    def shape_penalty(self, nonconvexity: check.Scalar, smoothing: check.Scalar) -> None:
        if not check.is_zero(nonconvexity):
            self.nonconvexity = self.layout.per_sample(nonconvexity, "nonconvexity")
        if not check.is_zero(smoothing):
            self.smoothing = self.layout.per_sample(smoothing, "smoothing")
        if self.nonconvexity is not None and self.smoothing is not None:
            raise ValueError("nonconvexity and smoothing are both given; pass just one of them.")

    # ---- What a subclass provides

    @abstractmethod
    def latent_penalty(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def solver(self) -> Solver: ...

    @abstractmethod
    def default_iters(self) -> int: ...

    def convex_penalty(self, x: Tensor) -> Tensor:
        """What a nonconvexity takes the envelope of."""
        raise NotImplementedError

    def convex_denoising(self, y: Tensor) -> Self:
        """The problem for other data, with no nonconvexity and no constraint."""
        twin = copy.copy(self)
        twin.y = y
        twin.known_scales = None
        twin.nonconvexity = None
        return twin

    def solve_directly(self) -> Tensor:
        raise NotImplementedError

    def latent_residual(self, x: Tensor) -> Tensor:
        raise ValueError(
            "optimality_residual is for the 1-D and shrinkage layers; compare costs instead."
        )

    def latent_fidelity(self, x: Tensor) -> Tensor:
        return 0.5 * total((x - self.y).square())

    def extend(self, field: Tensor) -> Tensor:
        """A field of the input's shape, as a scene."""
        return field

    def crop(self, latent: Tensor) -> Tensor:
        """The inverse of `extend`."""
        return latent

    def as_latent(self, solution: Tensor) -> Tensor:
        """What the solver returns, as a scene."""
        return solution

    def unpenalised(self) -> Tensor | None:
        """The minimiser for ``lam = 0``, if it is known."""
        return self.layout.field

    def tolerates_tiny_lam(self) -> bool:
        """Whether a tiny ``lam`` in the place of zero hardly changes the result."""
        return True

    def look_closely(self, samples: Tensor, size: Tensor, converges: bool) -> None:
        """Prepare for a ``lam`` that moves these ``samples`` by only about ``size``."""
        if converges:
            self.known_scales = self.scales().seen_from(size, samples)

    def penalised_size(self) -> Tensor:
        """The typical size of what is penalised, in each sample."""
        if self.hiding_mask() is None and not _ops.readable(self.y):
            return typical_difference(self.y, self.layout.axes)
        return self.scales().typical

    def surely_settles(self) -> bool:
        """Whether the usual steps are known to be enough, without a look."""
        return False

    def run(self, iterations: Iterations) -> Run:
        return watched_run(self.solver(), iterations)

    def hiding_mask(self) -> Tensor | None:
        return None

    def curvature(self) -> Tensor | float:
        """Of the fidelity, roughly: the ``lam (B,)`` that moves the result by about one."""
        return self.typical_weight()

    def typical_weight(self) -> Tensor | float:
        mask = self.hiding_mask()
        if mask is None:
            return 1.0
        mask = mask.detach().flatten(1)
        return (mask.sum(1) / (mask > 0).sum(1)).nan_to_num(1)

    def contrast(self, solver: Solver) -> Tensor:
        """What a ``tol`` is relative to, in the solver's units."""
        # The solver's y may be padded, which hardly changes its deviation.
        deviation = solver.y.detach().flatten(1).std(1, correction=0)
        return deviation / self.scales().outlier_ratio

    def scales(self) -> Statistics:
        if self.known_scales is None:
            mask = self.hiding_mask()
            mask = None if mask is None else mask.detach()
            columns = _ops.survey(self.y.detach(), mask, self.layout.axes)
            self.known_scales = Statistics(*columns.unbind(1))
        return self.known_scales

    def noise(self) -> Tensor:
        """The noise level beside which a default call has to settle, in the units of ``x``."""
        scales = self.scales()
        move = self.lam.detach().flatten(1).mean(1)
        curvature = self.curvature()
        if isinstance(curvature, Tensor):
            move = move / curvature
        least = torch.minimum(
            self.noise_per_contrast * scales.deviation / scales.outlier_ratio, move
        )
        noise = torch.maximum(scales.noise, least)
        return noise / scales.outlier_ratio.clamp(1, 2)  # Outliers drift on slowly.

    def penalty_of(
        self, lam: Tensor, windows: Windows, coupled: int, space: Sequence[int]
    ) -> Penalty:
        penalty = Penalty.from_lam(lam, windows, coupled, space)
        return penalty.lifted(self.tol) if _ops.differentiated(lam) else penalty

    def trivial(self) -> bool:
        """Whether there is nothing to penalise."""
        return self.layout.field.numel() == 0

    # ---- What the public functions call

    def penalty(self) -> Tensor:
        """The penalty of the input itself."""
        return self._totals(lambda: self.latent_penalty(self.y))

    def cost(self, x: Tensor) -> Tensor:
        return self._totals(lambda: self._latent_cost(self._candidate(x)))

    def residual(self, x: Tensor) -> Tensor:
        def largest() -> Tensor:
            return self.latent_residual(self._candidate(x)).flatten(1).abs().amax(1)

        return self._totals(largest)

    def history(self) -> Tensor:
        if self.tol is not None:
            raise ValueError(
                f"tol is {self.tol}, but a history has a fixed length; pass iters alone."
            )
        if self.trivial():
            return self.cost(self.layout.unpack(self.y))[None]
        if self.direct:
            return self.cost(self.layout.unpack(self.crop(self.solve_directly())))[None]
        solutions = iterates(self.solver(), self.iters or self.default_iters())
        costs = [self._latent_cost(self.as_latent(solution)) for solution in solutions]
        return self.layout.unpack_totals(torch.stack(costs))

    def _latent_cost(self, x: Tensor) -> Tensor:
        return self.latent_fidelity(x) + self.latent_penalty(x)

    def _candidate(self, x: Tensor) -> Tensor:
        """A user's ``x`` as a scene."""
        layout = self.layout
        check.data(x, "x", layout.axes, layout.complex)
        if x.shape != layout.shape or x.is_complex() != layout.complex:
            raise ValueError(
                f"x is {x.dtype} of shape {tuple(x.shape)}; pass it as y is, {layout.dtype} of "
                f"shape {layout.shape}."
            )
        return self.extend(check.real_tensor(layout.pack(x), "x", self.y))

    def _totals(self, compute: Callable[[], Tensor]) -> Tensor:
        """One number for each sample, which is zero if the problem is trivial."""
        if self.trivial():
            return self.layout.unpack_totals(0 * total(self.crop(self.y)) + self.zero())
        return self.layout.unpack_totals(compute())

    def zero(self) -> Tensor:
        """Keeps ``lam`` in the graph where it has no effect."""
        return 0 * self.lam.sum()


def mm_residual(solver: Solver, x: Tensor) -> Tensor:
    """How far one MM step moves the scene ``x``."""
    state = cast(Restartable, solver).start_at(x)
    return solver.solution(solver.advance(state, SETTLED)) - x
