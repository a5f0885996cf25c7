"""The one place that chooses the algorithm, the precision, the schedule of rho and when to stop.

``docs/problems.md`` shows it as a table.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor

from .._ops import has_values, readable, tracing, tracked
from .._solvers.admm.tuning import default_iters
from .._solvers.protocol import Resumable, Retunable
from .._solvers.proximal import PROX_STEPS
from .._solvers.schedule import Schedule, Scheduled
from .._terms.bundles import map_tensors, tensors
from .._terms.fields import widened
from .._terms.operands import Iterations
from .._terms.statistics import Statistics
from . import restoration
from .base import Problem, Settings, Stopping
from .images import ImageProblem
from .inverse import Direct, InverseProblem
from .shrinkage import ShrinkProblem
from .signals import GroupSparseProblem, TVProblem
from .trend import TrendProblem

MOST_STEPS = 7500  # of a default call
_MOST_STEPS_TO_TOL = 20_000
_QUICK_NONCONVEXITY = 0.75  # FBS's usual steps then leave less than a thousandth of the error.
_VOLUME_STEPS = 60  # of projection
_PROX_RHO = 4.0  # times the usual one, at which FISTA's momentum can keep ADMM ringing

RuleName = Literal["count", "noise", "tol"]


class Start(NamedTuple):
    """A first guess, as the user gave it. A solution also has the rest."""

    x: Tensor | None  # A stage that goes on from the state alone need not have it formed.
    algorithm: str | None = None
    taken: int = 0  # steps
    state: Any = None  # the solver's, and its units


class Formula(NamedTuple):
    """An algorithm without steps."""

    name: str
    evaluate: Callable[[Any], Tensor]


class Iteration(NamedTuple):
    name: str
    usual_steps: int
    solver: Callable[[Any, Settings], Resumable]
    # The same steps as one operator, which keeps no state. It returns what `unroll` does.
    fused: Callable[[Any, Settings, Iterations], tuple[Tensor, Tensor]] | None = None
    one_operator: bool = False  # whether any count of steps is one, in the backward pass too


class Plan(NamedTuple):
    problem: Problem
    algorithm: Formula | Iteration
    rule: RuleName
    settings: Settings
    start: Start | None

    def solver(self) -> Resumable:
        assert isinstance(self.algorithm, Iteration)
        solver = self.algorithm.solver(self.problem, self.settings)
        # The published shrinkages stop at a point that depends on rho, so it must not change.
        problem = _penalised(self.problem)
        published = isinstance(problem, ImageProblem) and problem.shrink != "warm"
        if self.settings.schedule is None or published:
            return solver
        return Scheduled(cast(Retunable, solver), self.settings.schedule)

    def inputs(self) -> list[Tensor]:
        """The fields whose NaN a result may have."""
        problem, start = self.problem, self.start
        if start is None:
            return [problem.y]
        if start.x is None:
            return [problem.y, tensors(start.state)[0]]
        return [problem.y, problem.candidate(start.x, "start")]

    def lead(self) -> "Plan | None":
        """The default call's plan, if a ``tol`` is to go on from there by another algorithm."""
        if self.start is not None or self.settings.stopping.iters is not None:
            return None
        default = plan(self.problem, Stopping(None, None), None, self.settings.statistics)
        return None if default.algorithm.name == self.algorithm.name else default

    def starting_from(self, start: Start) -> "Plan":
        return plan(self.problem, self.settings.stopping, start, self.settings.statistics)

    def needs_float64(self) -> Tensor:
        """For each sample of a call that is to converge, whether its type is too coarse."""
        statistics = self.settings.statistics
        assert statistics is not None
        if self.problem.y.dtype == torch.float64:
            return torch.zeros_like(statistics.noise, dtype=torch.bool)
        too_wide = self.problem.too_wide_for_float32(statistics)
        # Across gaps, MM solves for x, whose rounding swamps the differences that have collapsed.
        # The adjoint of that step would diverge.
        masked_mm = self.algorithm.name == "mm" and self.problem.hiding_mask() is not None
        return too_wide | (masked_mm and self.rule == "tol")

    def in_float64(self) -> "Plan":
        problem = self.problem
        arguments = {k: map_tensors(widened, v) for k, v in problem.arguments().items()}
        return map_tensors(widened, self)._replace(problem=replace(problem, **arguments))


def plan(
    problem: Problem,
    stopping: Stopping,
    start: Start | None = None,
    statistics: Statistics | None = None,
) -> Plan:
    """``statistics`` stand in for those of the data."""
    rule = _rule(problem, stopping, start)
    algorithm = algorithm_for(problem, rule, start, stopping.counted)
    if isinstance(algorithm, Formula):
        settings = Settings(0, 0, stopping, None, None, ordinary=True)
        return Plan(problem, algorithm, "count", settings, start=None)

    has_rho = _has_rho(problem) and algorithm.name != "projection"
    if statistics is None and (rule != "count" or has_rho):
        statistics = problem.statistics()
    ordinary = _known_to_have_no_outliers(statistics)
    schedule = None
    if has_rho:
        assert statistics is not None
        schedule = _schedule(problem, statistics.outlier_ratio, ordinary)
        schedule = schedule._replace(adjoint_at_top=stopping.tight and _has_tiny_groups(problem))
    most = {"count": algorithm.usual_steps, "noise": MOST_STEPS, "tol": _MOST_STEPS_TO_TOL}[rule]
    start = None if start is None else _resumed(start, problem, algorithm, stopping)
    first = 0 if start is None else start.taken
    steps = stopping.iters or most
    settings = Settings(first, steps, stopping, statistics, schedule, ordinary, cold=start is None)
    return Plan(problem, algorithm, rule, settings, start)


def algorithm_for(
    problem: Problem, rule: RuleName, start: Start | None, given_count: bool = True
) -> Formula | Iteration:
    """``given_count`` is whether the caller passed ``iters`` alone."""
    counted = rule == "count"
    if isinstance(problem, InverseProblem):
        return Iteration("fista", 50, _fista)
    if isinstance(problem, ImageProblem):
        kind = problem.kind
        plain, flat = _is_plain_denoising(problem), problem.layout.axes == 2
        # Projection works on the dual, of which a first guess says nothing.
        guessed = start is not None and start.algorithm != "projection"
        if plain and kind.threshold and rule != "tol" and problem.rho is None and not guessed:
            if flat:
                fused = restoration.fused_projection if counted else None
                return Iteration("projection", 300, restoration.projection, fused, True)
            if start is not None or not given_count:  # A volume's counted steps are released.
                return Iteration("projection", _VOLUME_STEPS, restoration.projection, None, True)
        fused = restoration.fused_admm if plain and flat and not kind.threshold else None
        steps = default_iters(kind, problem.windows.circular)
        return Iteration("admm", steps, restoration.admm, fused)
    if isinstance(problem, TrendProblem):
        return Iteration("admm", 100 if problem.layout.complex else 40, TrendProblem.admm)
    if isinstance(problem, GroupSparseProblem) and problem.layout.complex:
        return Iteration("admm", 100, GroupSparseProblem.admm)
    if isinstance(problem, ShrinkProblem):
        if problem.thresholds() or problem.method == "explicit":
            return Formula("exact" if problem.thresholds() else "explicit", ShrinkProblem.explicit)
        convex = problem.nonconvexity is None
        return Iteration("mm", 40, ShrinkProblem.mm, ShrinkProblem.fused_mm if convex else None)
    if isinstance(problem, TVProblem) and problem.method == "exact":
        if problem.nonconvexity is None:
            return Formula("exact", TVProblem.exact)
        recorded = tracing() or tracked((problem.y, problem.lam, problem.nonconvexity))
        fuses = counted and problem.gaps is None and problem.y.is_cpu and not recorded
        return Iteration("fbs", 25, TVProblem.fbs, TVProblem.fused_fbs if fuses else None)
    assert isinstance(problem, GroupSparseProblem)
    steps = 200 if problem.windows.single else 40
    plain = problem.gaps is None and problem.nonconvexity is None
    return Iteration("mm", steps, GroupSparseProblem.mm, one_operator=plain)


def _fista(problem: InverseProblem, settings: Settings) -> Resumable:
    denoising = problem.denoising
    prox = plan(denoising, Stopping(PROX_STEPS, settings.tol), Start(denoising.y))
    if isinstance(prox.algorithm, Formula):
        return problem.fista(Direct.of(denoising, prox.algorithm.evaluate))
    solver = prox.algorithm.solver(denoising, prox.settings)
    if _has_rho(denoising) and denoising.arguments().get("rho") is None:
        factor = denoising.y.new_full(denoising.y.shape[:1], _PROX_RHO)
        solver = cast(Retunable, solver).retuned(factor)
    return problem.fista(solver)


def _penalised(problem: Problem) -> Problem:
    """The one that holds the penalty and the caller's say in ADMM."""
    return problem.denoising if isinstance(problem, InverseProblem) else problem


def _has_rho(problem: Problem) -> bool:
    problem = _penalised(problem)
    if isinstance(problem, GroupSparseProblem):
        return problem.layout.complex
    return isinstance(problem, (ImageProblem, TrendProblem))


def _resumed(start: Start, problem: Problem, algorithm: Iteration, stopping: Stopping) -> Start:
    """Only ``iters`` alone counts on. Other calls smooth MM anew, so that zero groups can grow."""
    if (start.algorithm, algorithm.name) == ("projection", "admm"):
        state = restoration.admm_state_of(cast(ImageProblem, problem), *start.state)
        return Start(start.x, algorithm.name, state=state)
    if start.algorithm != algorithm.name:
        return Start(start.x)
    if stopping.counted:
        return start
    return Start(start.x) if algorithm.name == "mm" else start._replace(taken=0)


def _is_plain_denoising(problem: ImageProblem) -> bool:
    """Whether this is convex L2 denoising, by the default group step."""
    usual_penalty = problem.nonconvexity is None and problem.ratio is None
    usual_steps = problem.shrink == "warm"
    return problem.kind.denoises and problem.bounds is None and usual_penalty and usual_steps


def _rule(problem: Problem, stopping: Stopping, start: Start | None) -> RuleName:
    if stopping.tol is not None:
        return "tol"
    if stopping.iters is not None:
        return "count"
    if not all(map(has_values, tensors((start, *problem.arguments().values())))):
        return "count"
    a = problem.nonconvexity
    if isinstance(problem, TVProblem) and not _has_rho(problem) and a is not None and readable(a):
        # Each step shrinks the error by the nonconvexity.
        return "count" if a.max() <= _QUICK_NONCONVEXITY else "noise"
    return "noise"


def _has_tiny_groups(problem: Problem) -> bool:
    """Whether they hold the last digits of the adjoint, which then needs a large ``rho``."""
    return isinstance(problem, ImageProblem) and problem.observation.fidelity.smooth


def _known_to_have_no_outliers(statistics: Statistics | None) -> bool:
    if statistics is None or not readable(statistics.outlier_ratio):
        return False
    return statistics.outlier_ratio.max().item() == 1


def _schedule(problem: Problem, outlier_ratio: Tensor, ordinary: bool) -> Schedule:
    """In plain denoising, outliers stay where they start, and ``rho`` suits the rest of the data.

    Under a split fidelity they may have to move first, which takes a smaller one. Under a blur,
    ``rho`` suits the outliers, and the rest needs a larger one.
    """
    one = torch.ones_like(outlier_ratio)
    if isinstance(problem, ImageProblem) and problem.kind.suits_outliers:
        return Schedule(lowest=one, highest=outlier_ratio)
    if isinstance(problem, ImageProblem) and problem.observation.needs_split():
        ramps = problem.rho is None and not ordinary
        follow = not problem.observation.fidelity.shift_invariant
        return Schedule(1 / outlier_ratio, one, ramps, outliers_follow_lam=follow)
    return Schedule(lowest=one, highest=one)
