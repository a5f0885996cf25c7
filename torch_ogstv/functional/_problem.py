"""A checked problem: what a layer solves, and what its penalty, cost and history are read from."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from .._kernels.portable.groups import Penalty
from .._kernels.portable.windows import per_sample
from .._solvers.implicit import minimise
from .._solvers.loop import iterates, unroll
from .._solvers.protocol import SETTLED, Restartable, Solver, normalise
from . import _checks as check
from ._layout import Layout

_DEFAULT_CAP = 20_000


class Problem(ABC):
    """``argmin_x fidelity(x, y) + penalty(x)``.

    Subclasses work on *scenes*: fields that may reach beyond the input, where the boundary calls
    for that. ``y`` is the input as a scene.
    """

    y: Tensor
    lam: Tensor
    direct = False  # Whether `solve_directly` stands in for the solver.
    denoising = True  # Whether lam = 0 returns y.

    def __init__(self, layout: Layout, iters: int | None, tol: float | None) -> None:
        check.stopping(iters, tol)
        self.layout, self.iters, self.tol = layout, iters, tol

    @abstractmethod
    def scene_penalty(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def solver(self) -> Solver: ...

    @abstractmethod
    def default_iters(self) -> int: ...

    def solve_directly(self) -> Tensor:
        raise NotImplementedError

    def scene_residual(self, x: Tensor) -> Tensor:
        raise ValueError(
            "optimality_residual is for the 1-D and shrinkage layers; compare costs instead."
        )

    def scene_fidelity(self, x: Tensor) -> Tensor:
        return 0.5 * (x - self.y).square().flatten(1).sum(1)

    def extend(self, field: Tensor) -> Tensor:
        return field

    def crop(self, scene: Tensor) -> Tensor:
        return scene

    def trivial(self) -> bool:
        """Whether there is nothing to penalise."""
        return self.layout.field.numel() == 0

    def solve(self) -> Tensor:
        if self.trivial():
            return self.layout.unpack(self.layout.field + self._zero())
        if self.direct:
            return self.layout.unpack(self.crop(self.solve_directly()))
        if self.tol is None:
            x = unroll(self.solver(), self.iters or self.default_iters())
        else:
            x = minimise(self.solver(), self.iters or _DEFAULT_CAP, self.tol)
        return self.layout.unpack(self._keep_unpenalised(self.crop(self._as_scene(x))))

    def penalty(self) -> Tensor:
        """The penalty of the input itself."""
        return self._totals(lambda: self.scene_penalty(self.y))

    def cost(self, x: Tensor) -> Tensor:
        return self._totals(lambda: self._scene_cost(self._candidate(x)))

    def residual(self, x: Tensor) -> Tensor:
        return self._totals(
            lambda: self.scene_residual(self._candidate(x)).flatten(1).abs().amax(1)
        )

    def history(self) -> Tensor:
        if self.tol is not None:
            raise ValueError(
                f"tol is {self.tol}, but a history has a fixed length; pass iters alone."
            )
        if self.direct or self.trivial():
            return self.cost(self.solve())[None]
        steps = iterates(self.solver(), self.iters or self.default_iters())
        return self.layout.unpack_totals(
            torch.stack([self._scene_cost(self._as_scene(x)) for x in steps])
        )

    def _as_scene(self, x: Tensor) -> Tensor:
        """Solvers may work on rows, or on padded fields."""
        depth, height, width = self.y.shape[2:]
        return x[:, None, None, None] if x.ndim == 2 else x[..., :depth, :height, :width]

    def _scene_cost(self, x: Tensor) -> Tensor:
        return self.scene_fidelity(x) + self.scene_penalty(x)

    def _candidate(self, x: Tensor) -> Tensor:
        layout = self.layout
        check.data(x, "x", layout.axes, layout.complex)
        if x.shape != layout.shape or x.is_complex() != layout.complex:
            raise ValueError(
                f"x is {x.dtype} of shape {tuple(x.shape)}; pass it as y is, {layout.dtype} of "
                f"shape {layout.shape}."
            )
        return self.extend(check.real_tensor(layout.pack(x), "x", self.y))

    def _totals(self, compute: Callable[[], Tensor]) -> Tensor:
        field = self.layout.field
        totals = 0 * field.flatten(1).sum(1) + self._zero() if self.trivial() else compute()
        return self.layout.unpack_totals(totals)

    def _zero(self) -> Tensor:
        """Keeps ``lam`` in the graph where it has no effect."""
        return 0 * self.lam.sum()

    def _keep_unpenalised(self, x: Tensor) -> Tensor:
        """Where ``lam`` is zero, return ``y`` to the last bit, with the solver's gradient."""
        unpenalised = self.lam.flatten(1).amax(1) == 0
        if not self.denoising or (check.readable(unpenalised) and not unpenalised.any()):
            return x.contiguous()
        exact = self.layout.field.detach() + (x - x.detach())
        return torch.where(per_sample(unpenalised, x), exact, x)


def penalty_value(penalty: Penalty, v: Tensor) -> Tensor:
    """``penalty.value(v)`` at any scale of ``v``."""
    v, unit = normalise(v)
    return unit * penalty.value(v)


def mm_residual(solver: Restartable, x: Tensor) -> Tensor:
    """How far one MM step moves ``x``."""
    state = solver.start_at(x / per_sample(solver.unit, x))
    return solver.solution(solver.advance(state, SETTLED, 1)) - x
