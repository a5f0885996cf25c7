"""A checked problem: what a layer solves, and what its penalty, cost and history are read from."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from .._ops import readable
from .._solvers.implicit import minimise
from .._solvers.loop import iterates, unroll
from .._solvers.protocol import SETTLED, Restartable, Solver
from .._terms.fields import per_sample, total
from . import checks as check
from .layout import Layout

_DEFAULT_CAP = 20_000  # on the steps of a call with tol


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
        self.layout = layout
        self.iters = iters
        self.tol = tol

    # ---- What a subclass provides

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
        return 0.5 * total((x - self.y).square())

    def extend(self, field: Tensor) -> Tensor:
        """A field of the input's shape, as a scene."""
        return field

    def crop(self, scene: Tensor) -> Tensor:
        """The inverse of `extend`."""
        return scene

    def as_scene(self, solution: Tensor) -> Tensor:
        """What the solver returns, as a scene."""
        return solution

    def trivial(self) -> bool:
        """Whether there is nothing to penalise."""
        return self.layout.field.numel() == 0

    # ---- What the public functions call

    def solve(self) -> Tensor:
        if self.trivial():
            return self.layout.unpack(self.layout.field + self._zero())
        if self.direct:
            return self.layout.unpack(self.crop(self.solve_directly()))
        if self.tol is None:
            solution = unroll(self.solver(), self.iters or self.default_iters())
        else:
            solution = minimise(self.solver(), self.iters or _DEFAULT_CAP, self.tol)
        x = self.crop(self.as_scene(solution))
        return self.layout.unpack(self._keep_unpenalised(x))

    def penalty(self) -> Tensor:
        """The penalty of the input itself."""
        return self._totals(lambda: self.scene_penalty(self.y))

    def cost(self, x: Tensor) -> Tensor:
        return self._totals(lambda: self._scene_cost(self._candidate(x)))

    def residual(self, x: Tensor) -> Tensor:
        def largest() -> Tensor:
            return self.scene_residual(self._candidate(x)).flatten(1).abs().amax(1)

        return self._totals(largest)

    def history(self) -> Tensor:
        if self.tol is not None:
            raise ValueError(
                f"tol is {self.tol}, but a history has a fixed length; pass iters alone."
            )
        if self.direct or self.trivial():
            return self.cost(self.solve())[None]
        solutions = iterates(self.solver(), self.iters or self.default_iters())
        costs = [self._scene_cost(self.as_scene(solution)) for solution in solutions]
        return self.layout.unpack_totals(torch.stack(costs))

    def _scene_cost(self, x: Tensor) -> Tensor:
        return self.scene_fidelity(x) + self.scene_penalty(x)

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
            return self.layout.unpack_totals(0 * total(self.layout.field) + self._zero())
        return self.layout.unpack_totals(compute())

    def _zero(self) -> Tensor:
        """Keeps ``lam`` in the graph where it has no effect."""
        return 0 * self.lam.sum()

    def _keep_unpenalised(self, x: Tensor) -> Tensor:
        """Where ``lam`` is zero, return ``y`` to the last bit, with the solver's gradient."""
        unpenalised = self.lam.flatten(1).amax(1) == 0
        if not self.denoising or (readable(unpenalised) and not unpenalised.any()):
            return x.contiguous()
        exact = self.layout.field.detach() + (x - x.detach())
        return torch.where(per_sample(unpenalised, x), exact, x)


def mm_residual(solver: Restartable, x: Tensor) -> Tensor:
    """How far one MM step moves the scene ``x``."""
    return solver.solution(solver.advance(solver.start_at(x), SETTLED)) - x
