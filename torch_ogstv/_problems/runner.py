"""Carrying out a plan."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._ops import Deferred, compiling_to_run, deferrable, opaquely, portable_forced, readable
from .._solvers.loop import unroll
from .._terms.bundles import tensors
from .._terms.operands import Iterations
from .._terms.statistics import Statistics
from . import checks as check
from .base import Pose, Problem, Stopping
from .convergence import Count, until_converged
from .finite import GradientWatch, checked_samples
from .inverse import InverseProblem
from .plan import Formula, Iteration, Plan, Start, algorithm_for, plan
from .solution import Report, Result, Survey, Verdict
from .zeros import allowing_zero_lam, known_to_have_lam

# After a call without a count, steps are numbered from here: past MM's smoothing and the ramp.
_CONVERGED_STEP = 300
_MOST_STAGE_STEPS = 10  # Until its verdict is read, a stage holds on to a second state.
_MOST_TRACED_STEPS = 10  # Each adds to the time that it takes to compile.


def minimise(
    pose: Pose, iters: int | None, tol: float | None, /, *args: Any, **kwargs: Any
) -> Tensor:
    """A layer's result: the ``x`` of `solve` for ``pose(*args, **kwargs)``, at less cost."""
    problem = pose(*args, **kwargs)
    check.stopping(iters, tol)
    stopping = Stopping(iters, tol)
    layout = problem.layout
    if is_opaque(problem, stopping):
        like = [layout.unpack(layout.field)]
        (x,) = opaquely(minimise, like, pose, iters, tol, *args, **kwargs)
    else:
        x = layout.unpack(_carry_out(_run_for_x, problem, stopping).x.contiguous())
    return layout.in_memory_format(x)


def solve(
    problem: Problem, stopping: Stopping, start: Start | None, earlier: Survey | None
) -> tuple[Report, Survey | None]:
    """The result, as the user's data is laid out, and the survey to go with it."""
    survey = None
    if _iterates(problem):
        survey = Survey.of(problem, earlier)
    statistics = None if survey is None else survey.statistics
    if survey is not None and _is_stage(problem, stopping, start):
        stage = plan(problem, stopping, start, statistics)
        return _stage(stage._replace(settings=stage.settings._replace(span=survey.span))), survey
    result = _carry_out(_run, problem, stopping, start, statistics)
    return Report.of(_unpacked(result, problem)), survey


def sketch(problem: Problem, stopping: Stopping, start: Start | None) -> Report:
    """What `solve` would return, but for its values. A compiler drops the step that it takes."""
    whole = plan(problem, stopping, start, problem.statistics())
    one_step = whole._replace(rule="count", settings=whole.settings._replace(steps=1))
    taken = whole.settings.first + whole.settings.steps if stopping.counted else _CONVERGED_STEP
    return Report.of(_unpacked(_run(one_step), problem)._replace(taken=taken))


def is_opaque(problem: Problem, stopping: Stopping) -> bool:
    """Whether to hide the call from the compiler at work on it: it reads values, or it is long."""
    if not compiling_to_run() or isinstance(problem, InverseProblem) or not _iterates(problem):
        return False
    if stopping.iters is None or stopping.tol is not None:
        return True
    algorithm = algorithm_for(problem, "count", None)
    traced_whole = isinstance(algorithm, Iteration) and algorithm.one_operator
    return stopping.iters > _MOST_TRACED_STEPS and not (traced_whole or portable_forced())


def _is_stage(problem: Problem, stopping: Stopping, start: Start | None) -> bool:
    """Whether a call is so short that forming ``x`` and the verdict is worth putting off."""
    if stopping.iters is None or stopping.tol is not None or stopping.iters > _MOST_STAGE_STEPS:
        return False
    if isinstance(problem, InverseProblem) or not known_to_have_lam(problem):
        return False
    return deferrable(tensors((start, *problem.arguments().values())))


def _stage(plan: Plan) -> Report:
    """The next stage goes on from the state, and mostly reads neither ``x`` nor the verdict."""
    problem, layout, settings = plan.problem, plan.problem.layout, plan.settings
    count = Count.taken(plan)
    assert settings.statistics is not None
    watch = GradientWatch(problem, sound=settings.statistics.deviation < torch.inf)

    def x() -> Tensor:
        field = count.x()
        if readable(field):
            watch.follow(field, checked_samples(field, plan.inputs))
        return layout.in_memory_format(layout.unpack(field.contiguous()))

    def verdict() -> Verdict:
        with torch.no_grad():
            return Verdict.of(_unpacked(count.result(), problem))

    state = (count.after, count.solver.units())
    taken = settings.first + settings.steps
    return Report(Deferred(x), Deferred(verdict), plan.algorithm.name, taken, state)


def _iterates(problem: Problem) -> bool:
    return not problem.trivial() and isinstance(algorithm_for(problem, "count", None), Iteration)


def _unpacked(result: Result, problem: Problem) -> Result:
    layout = problem.layout
    steps, converged = result.steps, result.converged
    if steps is None or converged is None:
        converged = result.x.isfinite().flatten(1).all(1)
        steps = torch.zeros_like(converged, dtype=torch.int64)
    samples = result.x.shape[0]  # Under an operator, they share one verdict.
    return result._replace(
        x=layout.unpack(result.x.contiguous()),
        steps=layout.unpack_totals(steps.expand(samples), combine=torch.amax),
        converged=layout.unpack_totals(converged.expand(samples), combine=torch.all),
    )


def _carry_out(
    run: Callable[[Plan], Result],
    problem: Problem,
    stopping: Stopping,
    start: Start | None = None,
    statistics: Statistics | None = None,
) -> Result:
    if problem.trivial():  # The zero keeps lam in the graph.
        return Result(problem.crop(problem.y) + 0 * problem.lam.sum(), "exact")
    chosen = plan(problem, stopping, start, statistics)
    result = allowing_zero_lam(run, chosen)
    sound = None
    if not result.easy and (readable(result.x) or chosen.rule != "count"):
        sound = checked_samples(result.x, chosen.inputs)
    if result.x.requires_grad and (readable(result.x) or chosen.rule == "tol"):
        GradientWatch(problem).follow(result.x, sound)
    return result


def _run(plan: Plan) -> Result:
    problem, algorithm, settings = plan.problem, plan.algorithm, plan.settings
    if isinstance(algorithm, Formula):
        return Result(problem.crop(algorithm.evaluate(problem)), algorithm.name)
    if plan.rule == "count":
        return Count.taken(plan).result()._replace(taken=settings.first + settings.steps)
    return until_converged(plan, keep_state=True)._replace(taken=_CONVERGED_STEP)


def _run_for_x(plan: Plan) -> Result:
    """`_run` with no start and no state, for which a count needs no test, and steps may fuse."""
    problem, algorithm = plan.problem, plan.algorithm
    if isinstance(algorithm, Formula):
        return _run(plan)
    if plan.rule != "count":
        return until_converged(plan, keep_state=False)
    iterations = Iterations(plan.settings.steps, window=0)
    if algorithm.fused is None:
        x, _ = unroll(plan.solver(), iterations)
    else:
        x, _ = algorithm.fused(problem, plan.settings, iterations)
    return Result(problem.crop(problem.as_latent(x)), algorithm.name)
