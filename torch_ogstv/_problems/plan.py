"""The one place that chooses the algorithm, the precision, the schedule of rho and when to stop.

``docs/problems.md`` shows it as a table.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor

from .._ops import has_values, readable, remeasured
from .._solvers.admm.tuning import default_iters
from .._solvers.protocol import Resumable, Retunable, entered
from .._solvers.schedule import Schedule, Scheduled
from .._terms.bundles import map_tensors, tensors
from .._terms.fields import widened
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
PROJECTION_STEPS = 60  # bring a photograph within a hundredth of its noise of the minimiser
_MM_PROX_STEPS = 5

RuleName = Literal["count", "noise", "tol"]


class Start(NamedTuple):
    """A first guess, as the user gave it. A solution also has the rest."""

    x: Tensor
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
    one_operator: bool = False  # whether any count of steps is one, in the backward pass too
    quick_without_state: bool = False  # whether it pays to run again if a state turns out needed


class Plan(NamedTuple):
    problem: Problem
    algorithm: Formula | Iteration
    rule: RuleName
    settings: Settings
    start: Start | None

    def solver(self) -> Resumable:
        return entered(self.solver_for_one_run())

    def solver_for_one_run(self) -> Resumable:
        """It may hold its data as that was given."""
        assert isinstance(self.algorithm, Iteration)
        solver = self.algorithm.solver(self.problem, self.settings)
        if self.settings.schedule is None or _is_published(self.problem):
            return solver
        return Scheduled(cast(Retunable, solver), self.settings.schedule)

    def lead(self) -> "Plan | None":
        """The default call's plan, if a ``tol`` is to go on from there by another algorithm."""
        if self.start is not None or self.settings.stopping.iters is not None:
            return None
        default = plan(self.problem, Stopping(None, None), None, self.settings.statistics)
        return None if default.algorithm.name == self.algorithm.name else default

    def starting_from(self, start: Start) -> "Plan":
        return plan(self.problem, self.settings.stopping, start, self.settings.statistics)

    def with_statistics(self, problem: Problem, statistics: Statistics) -> "Plan":
        """The same plan for a problem of the same kind, with the schedule for these statistics."""
        settings = _measured(self.settings, problem, self.algorithm, statistics)
        return self._replace(problem=problem, settings=settings)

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
        return map_tensors(widened, self)._replace(problem=self.problem.in_float64())


def plan(
    problem: Problem,
    stopping: Stopping,
    start: Start | None = None,
    statistics: Statistics | None = None,
    judged: bool = False,
) -> Plan:
    """``statistics`` are those of the data, if known. A count that is ``judged`` gets a verdict."""
    rule = _rule(problem, stopping, start)
    algorithm = algorithm_for(problem, rule, start, stopping.counted)
    if isinstance(algorithm, Formula):
        settings = Settings(0, 0, stopping, None, None, ordinary=True)
        return Plan(problem, algorithm, "count", settings, start=None)

    most = {"count": algorithm.usual_steps, "noise": MOST_STEPS, "tol": _MOST_STEPS_TO_TOL}[rule]
    if rule == "count" and algorithm.name == "projection":  # No test can say that fewer will do.
        most = restoration.SETTLED_STEPS[problem.layout.axes]
    start = None if start is None else _resumed(start, problem, algorithm, stopping)
    first = 0 if start is None else start.taken
    # A minimiser does not depend on rho.
    holds_rho = rule == "tol" and not _is_published(problem)
    settings = Settings(first, stopping.iters or most, stopping, None, None, False, holds_rho)
    has_rho = _has_rho(problem, algorithm)
    differentiable = has_rho and not holds_rho and _rho_follows_data(problem)
    if statistics is None and (rule != "count" or has_rho or judged):
        statistics = problem.statistics(differentiable)
    elif statistics is not None and differentiable and not statistics.deviation.requires_grad:
        statistics = remeasured(problem.y, statistics, problem.layout.axes)
    if statistics is not None:
        settings = _measured(settings, problem, algorithm, statistics)
    return Plan(problem, algorithm, rule, settings, start)


def algorithm_for(
    problem: Problem, rule: RuleName, start: Start | None, given_count: bool = True
) -> Formula | Iteration:
    """``given_count`` is whether the caller passed ``iters`` alone."""
    if isinstance(problem, InverseProblem):
        return Iteration("primal-dual", 50, _primal_dual)
    if isinstance(problem, ImageProblem):
        kind, flat = problem.kind, problem.layout.axes == 2
        usual = problem.nonconvexity is None and problem.ratio is None and problem.shrink == "warm"
        plain = usual and kind.denoises and problem.bounds is None
        # Projection works on the dual, of which a first guess says nothing.
        guessed = start is not None and start.algorithm != "projection"
        projects = (
            plain and kind.threshold and rule != "tol" and problem.rho is None and not guessed
        )
        if projects and (
            flat or start is not None or not given_count
        ):  # A volume's count is ADMM's.
            return Iteration("projection", PROJECTION_STEPS, restoration.projection, True)
        whole = usual and problem.opponent_sets is None and kind.fidelity.kernel is not None
        stateless = plain and flat and not kind.threshold and problem.y.is_cpu
        steps = default_iters(kind, problem.windows.circular)
        return Iteration("admm", steps, restoration.admm, whole, stateless)
    if isinstance(problem, TrendProblem):
        return Iteration("admm", 100 if problem.coupled else 40, TrendProblem.admm)
    if isinstance(problem, GroupSparseProblem) and problem.coupled:
        return Iteration("admm", 100, GroupSparseProblem.admm)
    convex = problem.nonconvexity is None
    if isinstance(problem, ShrinkProblem):
        if problem.thresholds() or problem.method == "explicit":
            return Formula("exact" if problem.thresholds() else "explicit", ShrinkProblem.explicit)
        return Iteration("mm", 40, ShrinkProblem.mm, convex, convex and problem.y.is_cpu)
    if isinstance(problem, TVProblem) and problem.method == "exact":
        if convex:
            return Formula("exact", TVProblem.exact)
        return Iteration("fbs", 25, TVProblem.fbs, one_operator=problem.gaps is None)
    assert isinstance(problem, GroupSparseProblem)
    steps = 200 if problem.windows.single else 40
    return Iteration("mm", steps, GroupSparseProblem.mm, convex and problem.gaps is None)


def _measured(
    settings: Settings, problem: Problem, algorithm: Formula | Iteration, statistics: Statistics
) -> Settings:
    if not _has_rho(problem, algorithm):
        return settings._replace(statistics=statistics)
    ratio = statistics.outlier_ratio
    ordinary = readable(ratio) and ratio.max().item() == 1
    schedule = _schedule(problem, ratio, ordinary)
    if settings.stopping.tight and _has_tiny_groups(problem):
        schedule = schedule._replace(adjoint_at_top=True)
    return settings._replace(statistics=statistics, schedule=schedule, ordinary=ordinary)


def _primal_dual(problem: InverseProblem, settings: Settings) -> Resumable:
    denoising = problem.denoising
    if denoising.trivial():
        return problem.primal_dual(settings, Direct.of(denoising, lambda bare: bare.y), 1)
    prox = plan(denoising, Stopping(1, settings.tol), Start(denoising.y))
    if isinstance(prox.algorithm, Formula):
        return problem.primal_dual(settings, Direct.of(denoising, prox.algorithm.evaluate), 1)
    solver = entered(prox.algorithm.solver(denoising, prox.settings))
    return problem.primal_dual(
        settings, solver, _MM_PROX_STEPS if prox.algorithm.name == "mm" else 1
    )


def _penalised(problem: Problem) -> Problem:
    """The one that holds the penalty and the caller's say in ADMM."""
    return problem.denoising if isinstance(problem, InverseProblem) else problem


def _has_rho(problem: Problem, algorithm: Formula | Iteration) -> bool:
    if isinstance(problem, GroupSparseProblem):
        return problem.coupled
    if isinstance(problem, InverseProblem):
        return problem.sensing is None  # Sweeps would amplify what an operator hardly sees.
    kinds = (ImageProblem, TrendProblem)
    return isinstance(problem, kinds) and algorithm.name != "projection"


def _rho_follows_data(problem: Problem) -> bool:
    """Whether any penalty parameter does, so that the statistics need a gradient."""
    if isinstance(problem, InverseProblem):  # Its denoiser has a plan of its own.
        return False
    kinked = isinstance(problem, ImageProblem) and not problem.observation.fidelity.smooth
    return kinked or getattr(problem, "rho", None) is None


def _is_published(problem: Problem) -> bool:
    """The published shrinkages stop at a point that depends on ``rho``, so that must not change."""
    problem = _penalised(problem)
    return isinstance(problem, ImageProblem) and problem.shrink != "warm"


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


def _rule(problem: Problem, stopping: Stopping, start: Start | None) -> RuleName:
    if stopping.tol is not None:
        return "tol"
    if stopping.iters is not None:
        return "count"
    if not all(map(has_values, tensors((start, *problem.arguments().values())))):
        return "count"
    a = problem.nonconvexity
    if isinstance(problem, TVProblem) and not problem.coupled and a is not None and readable(a):
        # Each step shrinks the error by the nonconvexity.
        return "count" if a.max() <= _QUICK_NONCONVEXITY else "noise"
    return "noise"


def _has_tiny_groups(problem: Problem) -> bool:
    """Whether they hold the last digits of the adjoint, which then needs a large ``rho``."""
    return isinstance(problem, ImageProblem) and problem.observation.fidelity.smooth


def _schedule(problem: Problem, outlier_ratio: Tensor, ordinary: bool) -> Schedule:
    """In plain denoising, outliers stay where they start, and ``rho`` suits the rest of the data.

    Under a split fidelity they may have to move first, which takes a smaller one. Under a blur,
    ``rho`` suits the outliers, and the rest needs a larger one.
    """
    if isinstance(problem, InverseProblem):
        return Schedule(outlier_ratio.reciprocal(), gentle=not problem.data.fidelity.smooth)
    if isinstance(problem, ImageProblem) and problem.kind.suits_outliers:
        return Schedule(highest=outlier_ratio)
    if isinstance(problem, ImageProblem) and problem.observation.needs_split():
        ramps = problem.rho is None and not ordinary
        follow = not problem.observation.fidelity.shift_invariant
        return Schedule(outlier_ratio.reciprocal(), None, ramps, outliers_follow_lam=follow)
    return Schedule()
