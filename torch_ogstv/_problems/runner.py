"""Carrying out a plan."""

from typing import Any

import torch
from torch import Tensor

from .._ops import compiling_to_run, opaquely, portable_forced, readable
from .._terms.statistics import Statistics
from . import checks as check
from .base import Pose, Problem, Stopping
from .convergence import counted, until_converged
from .finite import GradientWatch, checked_samples
from .inverse import InverseProblem
from .plan import Formula, Iteration, Plan, Start, algorithm_for, plan
from .solution import Result, Survey
from .zeros import allowing_zero_lam

# After a call without a count, steps are numbered from here: past MM's smoothing and the ramp.
_CONVERGED_STEP = 300
_MOST_TRACED_STEPS = 10  # Each adds to the time that it takes to compile.


def minimise(
    pose: Pose, iters: int | None, tol: float | None, /, *args: Any, **kwargs: Any
) -> Tensor:
    """A layer's result: the ``x`` of `solve` for ``pose(*args, **kwargs)``."""
    problem = pose(*args, **kwargs)
    check.stopping(iters, tol)
    stopping = Stopping(iters, tol)
    layout = problem.layout
    if is_opaque(problem, stopping):
        like = [layout.unpack(layout.field)]
        (x,) = opaquely(minimise, like, pose, iters, tol, *args, **kwargs)
    else:
        x = layout.unpack(_carry_out(problem, stopping, None, whole=False).x.contiguous())
    return layout.in_memory_format(x)


def solve(
    problem: Problem, stopping: Stopping, start: Start | None, earlier: Survey | None
) -> tuple[Result, Survey | None]:
    """The result with its verdict and its state, laid out as the user's data is, and its survey."""
    survey = Survey.of(problem, earlier) if _iterates(problem) else None
    known = None if survey is None else survey.statistics
    return _unpacked(_carry_out(problem, stopping, start, True, known), problem), survey


def as_part_of(whole: Statistics, problem: Problem, stopping: Stopping) -> Tensor:
    """A layer's result on a part of some data, with the ``rho`` that the ``whole`` would get."""
    own = problem.statistics()
    sizes = {name: getattr(whole, name).to(own.noise) for name in ("deviation", "rms_difference")}
    ordinary = own.outlier_ratio == 1  # A part that holds outliers has to allow for them.
    sizes = {name: x.where(ordinary, getattr(own, name)) for name, x in sizes.items()}
    x = _carry_out(problem, stopping, None, False, own._replace(**sizes)).x
    return problem.layout.unpack(x.contiguous())


def sketch(problem: Problem, stopping: Stopping, start: Start | None) -> Result:
    """What `solve` would return, but for its values. A compiler drops the step that it takes."""
    whole = plan(problem, stopping, start, judged=True)
    one_step = whole._replace(rule="count", settings=whole.settings._replace(steps=1))
    taken = whole.settings.first + whole.settings.steps if stopping.counted else _CONVERGED_STEP
    return _unpacked(_run(one_step, whole=True), problem)._replace(taken=taken)


def is_opaque(problem: Problem, stopping: Stopping) -> bool:
    """Whether to hide the call from the compiler at work on it: it reads values, or it is long."""
    if not compiling_to_run() or not _iterates(problem):
        return False
    if isinstance(problem, InverseProblem) and problem.sensing is not None:
        return False
    if stopping.iters is None or stopping.tol is not None:
        return True
    algorithm = algorithm_for(problem, "count", None)
    traced_whole = isinstance(algorithm, Iteration) and algorithm.one_operator
    return stopping.iters > _MOST_TRACED_STEPS and not (traced_whole or portable_forced())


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
    problem: Problem,
    stopping: Stopping,
    start: Start | None,
    whole: bool,
    statistics: Statistics | None = None,
) -> Result:
    """Unless the ``whole`` result is wanted, it need have no verdict and no state."""
    if problem.trivial():  # The zero keeps lam in the graph.
        return Result(problem.crop(problem.y) + 0 * problem.lam.sum(), "exact")
    result = allowing_zero_lam(
        lambda chosen: _run(chosen, whole),
        lambda posed: plan(posed, stopping, start, statistics, judged=whole),
        problem,
    )

    def inputs() -> list[Tensor]:
        """The fields whose NaN a result may have."""
        return [problem.y] if start is None else [problem.y, problem.candidate(start.x, "start")]

    finite = None
    if not result.all_converged and (readable(result.x) or result.has_read):
        finite = checked_samples(result.x, inputs)
    if result.x.requires_grad and (readable(result.x) or (result.has_read and stopping.tol)):
        GradientWatch(problem).follow(result.x, finite)
    return result


def _run(plan: Plan, whole: bool) -> Result:
    problem, algorithm, settings = plan.problem, plan.algorithm, plan.settings
    if isinstance(algorithm, Formula):
        return Result(problem.crop(algorithm.evaluate(problem)), algorithm.name)
    if plan.rule == "count":
        return counted(plan, judged=whole)._replace(taken=settings.first + settings.steps)
    return until_converged(plan, keep_state=whole)._replace(taken=_CONVERGED_STEP, has_read=True)
