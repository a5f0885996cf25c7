"""A checked problem: what a layer solves, and what its penalty, cost and history are read from."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from .._ops import differentiated, readable
from .._solvers.implicit import Stopping, minimise
from .._solvers.loop import iterates, unroll
from .._solvers.protocol import SETTLED, Linearisable, Restartable, Solver
from .._solvers.settle import settle
from .._terms.bundles import map_tensors, tensors
from .._terms.fields import per_sample, total
from .._terms.limits import least_lam
from .._terms.penalty import Penalty
from .._terms.scales import Scales, scales_of
from .._terms.windows import Windows
from . import checks as check
from .layout import Layout

_DEFAULT_CAP = 20_000  # on the steps of a call with tol
_NOISE_PER_CONTRAST = 1 / 64  # what data without noise is taken to have, unless lam is less
_WIDEST_EXCESS = 256  # of outliers, beside which float32 still resolves the rest


class Problem(ABC):
    """``argmin_x fidelity(x, y) + penalty(x)``.

    Subclasses work on *scenes*: fields that may reach beyond the input, where the boundary calls
    for that. ``y`` is the input as a scene.
    """

    y: Tensor
    lam: Tensor
    direct = False  # Whether `solve_directly` stands in for the solver.

    def __init__(self, layout: Layout, iters: int | None, tol: float | None) -> None:
        check.stopping(iters, tol)
        self.layout = layout
        self.iters = iters
        self.tol = tol
        self._scales: Scales | None = None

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

    def unpenalised(self) -> Tensor | None:
        """The minimiser for ``lam = 0``, if it is known."""
        return self.layout.field

    def tolerates_tiny_lam(self) -> bool:
        """Whether a tiny ``lam`` in the place of zero hardly changes the result."""
        return True

    def penalised_size(self) -> Tensor:
        """The typical size of what is penalised, in each sample."""
        return self.scales().typical

    def measure(self) -> Scales:
        return scales_of(self.y, None, self.layout.axes)

    def scales(self) -> Scales:
        if self._scales is None:
            self._scales = self.measure()
        return self._scales

    def noise(self) -> Tensor:
        """The noise level beside which a default call has to settle, in the units of ``x``."""
        scales = self.scales()
        lam = self.lam.detach().flatten(1).mean(1)
        least = torch.minimum(_NOISE_PER_CONTRAST * scales.deviation / scales.excess, lam)
        noise = torch.maximum(scales.noise, least)
        return torch.where(scales.excess > 1, noise / 2, noise)  # Outliers drift on slowly.

    def penalty_of(
        self, lam: Tensor, windows: Windows, members: int, space: Sequence[int]
    ) -> Penalty:
        penalty = Penalty.from_lam(lam, windows, members, space)
        return penalty.lifted(self.tol) if differentiated(lam) else penalty

    def trivial(self) -> bool:
        """Whether there is nothing to penalise."""
        return self.layout.field.numel() == 0

    # ---- What the public functions call

    def solve(self) -> Tensor:
        if self.trivial():
            return self.layout.unpack(self.layout.field + self._zero())
        zero = self.lam.flatten(1).amax(1) == 0
        if readable(zero) and not zero.any():
            return self.layout.unpack(self._minimiser().contiguous())
        return self.layout.unpack(self._minimiser_with_zeros(zero).contiguous())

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

    def _minimiser(self) -> Tensor:
        if self.direct:
            return self.crop(self.solve_directly())
        if self._outgrows_float32():
            return self._in_float64()._minimiser()
        solver = self.solver()
        if self.tol is not None:
            # The solver's y may be padded, which hardly changes its deviation.
            deviation = solver.y.detach().flatten(1).std(1, correction=0)
            contrast = deviation / self.scales().excess
            stopping = Stopping(self.iters or _DEFAULT_CAP, self.tol, contrast)
            solution = minimise(cast(Linearisable, solver), stopping)
        elif self.iters is None and all(readable(x) for x in tensors(solver)):
            solution = settle(solver, self.default_iters(), self.noise())
        else:
            solution = unroll(solver, self.iters or self.default_iters())
        return self.crop(self.as_scene(solution))

    def _promises_accuracy(self) -> bool:
        return self.tol is not None or self.iters is None

    def _outgrows_float32(self) -> bool:
        if self.y.dtype != torch.float32 or not self._promises_accuracy():
            return False
        if not readable(self.y):
            return False
        return bool((self.scales().excess > _WIDEST_EXCESS).any())

    def _in_float64(self) -> "Problem":
        twin = copy.copy(self)
        for name, value in vars(self).items():
            setattr(twin, name, map_tensors(Tensor.double, value))
        return twin

    def _minimiser_with_zeros(self, zero: Tensor) -> Tensor:
        """Where ``lam`` is ``zero`` the result is exact, with the derivative for a tiny ``lam``.

        At zero itself, a solver could not tell which equal neighbours will move together.
        """
        exact = self.unpenalised()
        if not (differentiated(self.lam) and self.tolerates_tiny_lam()):
            x = self._minimiser()
            return x if exact is None else torch.where(per_sample(zero, x), exact, x)

        samples = per_sample(zero, self.y)
        tiny = least_lam(self.y.dtype) * self.penalised_size()
        nearby = copy.copy(self)
        nearby.lam = self.lam + samples * per_sample(tiny, self.y)
        if self._promises_accuracy():
            nearby._scales = self.scales().seen_from(tiny, zero)
        if exact is None:
            return nearby._minimiser()
        nearby.y = torch.where(samples, self.y.detach(), self.y)  # That derivative is known too.
        x = nearby._minimiser()
        return torch.where(samples, exact + (x - x.detach()).to(exact), x)


def mm_residual(solver: Restartable, x: Tensor) -> Tensor:
    """How far one MM step moves the scene ``x``."""
    return solver.solution(solver.advance(solver.start_at(x), SETTLED)) - x
