"""The runs of `_kernels.loops`, each as one operator and one node of the graph.

A run has two more operators, which only its rule calls. One returns the tape with the results, and
the other goes back along that.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .._kernels import portable
from .._kernels.loops import admm, gstv, moreau, projection, shrinkage
from .._kernels.loops.common import WholeRun
from .._kernels.portable.moreau import stepping
from .._terms.bundles import map_tensors, tensors
from .._terms.fields import absent, empty
from .._terms.operands import Course, Dual, Steps
from .._terms.penalty import Penalty
from . import admm as steps
from . import modes, signals
from .operator import LIBRARY, Gradients, Needed, Rule, operator, save_operands
from .schemas import Schema

Results = tuple[Tensor, ...]

AdmmOperands = admm.Operands
Derivative = projection.Derivative

_STATE = slice(3, None)  # of a run's results
_MOST_TAPED_IN_A_GRAPH = 10  # steps. Each adds nodes, and so to the time that it takes to compile.


class _Run(NamedTuple):
    """The functions of one algorithm. Each takes the run's operands last."""

    forward: Callable[..., Results]
    backward: Callable[..., dict[str, Tensor]]
    empty_results: Callable[..., tuple[Results, list[Tensor]]]
    recorded_state: Callable[..., Sequence[Tensor]]  # what the tape needs of the last state
    taped_steps: Callable[..., int]
    definition: Callable[..., Results]
    # From the names that need a gradient to the operands with which the tape is recorded.
    adjusted: Callable[[Needed, Sequence[Any]], Sequence[Any]] = lambda needed, operands: operands
    # Whether the gradient has to know where the run ended, so that no `WholeRun` can form it.
    anchored: Callable[..., bool] = lambda *operands: False


def _register(run: _Run, schema: Schema, **options: Any) -> Callable[..., Results]:
    recorded_op, backward_op = _recording(run, schema), _going_back(run, schema)
    course_index = schema.parameter_index("course")

    def forward(needed: Needed, *given: Any) -> tuple[Results, tuple[Any, ...]]:
        operands = list(run.adjusted(needed, given))
        y, course = operands[0], operands[course_index]
        if _retraces(run, schema.name, operands):
            results = call(*operands)
            operands[course_index] = course._replace(keeps=False)
            return results, ((), *operands)
        operands[course_index] = course._replace(keeps=True)
        *results, tape = modes.below_autograd(recorded_op, schema.flatten(operands))
        tape = (*tape, *run.recorded_state(results[_STATE], *operands))
        if not course.keeps:
            results[_STATE] = [absent(y) for _ in results[_STATE]]
        return tuple(results), (tape, *operands)

    def backward(needed: Needed, *others: Any) -> Gradients:
        grads, (tape, *operands) = others[: schema.results], others[schema.results :]
        wanted = [name for name in schema.names if name in needed]
        if torch.is_grad_enabled() or not modes.ordinary(tensors(grads)):
            # The state may have a gradient, also if the run has kept no tape.
            operands[course_index] = operands[course_index]._replace(keeps=True)
            found = _by_autograd(run.definition, schema, grads, wanted, schema.flatten(operands))
        else:
            arguments = schema.flatten(operands)
            found = modes.below_autograd(backward_op, (grads, tape, " ".join(wanted), *arguments))
        return tuple(map(dict(zip(wanted, found, strict=True)).get, schema.names))

    def kernel(*operands: Any, kernels: ModuleType) -> Results:
        whole = _whole(kernels, schema.name, operands)
        return whole.forward(*operands) if whole else run.forward(*operands, kernels=kernels)

    call = operator(
        functools.partial(run.forward, kernels=portable),
        lambda *operands: run.empty_results(*operands)[0],
        Rule(save_operands, backward, forward, constants=[1, 2]),
        differentiable=run.definition,
        schema=schema,
        kernel=kernel,
        **options,
    )
    return call


def _whole(kernels: ModuleType, name: str, operands: Sequence[Any]) -> WholeRun | None:
    whole: WholeRun | None = kernels.whole_runs.get(name)
    return whole if whole and whole.fits(*operands) else None


def _retraces(run: _Run, name: str, operands: Sequence[Any]) -> bool:
    """Whether the backward pass had better take the steps again than read a tape."""
    y = operands[0]
    if not modes.concrete(y) and run.taped_steps(*operands) > _MOST_TAPED_IN_A_GRAPH:
        return True
    if run.anchored(*operands):
        return False
    whole = _kernels.for_device(y.device.type).whole_runs.get(name)
    # A test on symbolic sizes would tie a compiled or exported program to one side of it.
    if not all(isinstance(n, int) for n in y.shape[1:]):
        return whole is not None and whole.resumes
    return whole is not None and whole.fits(*operands)


def _recording(run: _Run, schema: Schema) -> Any:
    def allocate(*arguments: Any) -> tuple[Any, ...]:
        results, tape = run.empty_results(*schema.bundle(arguments))
        return *results, tape

    def record(*arguments: Any) -> tuple[Any, ...]:
        def job(kernels: ModuleType) -> tuple[Any, ...]:
            tape: list[Tensor] = []
            return *run.forward(*schema.bundle(arguments), kernels=kernels, tape=tape), tape

        return _kernels.served(arguments[0].device, job)

    results = ", ".join(["Tensor"] * schema.results)
    return _define(
        f"{schema.name}_recorded", schema.arguments, f"({results}, Tensor[])", record, allocate
    )


def _going_back(run: _Run, schema: Schema) -> Any:
    """A run that kept no state has no tape, and takes its steps again."""
    index = schema.parameter_index("course")

    def allocate(grads: Any, tape: Any, wanted: str, *arguments: Any) -> list[Tensor]:
        return [empty(arguments[schema.names.index(name)]) for name in wanted.split()]

    def go_back(grads: Any, tape: Any, wanted: str, *arguments: Any) -> list[Tensor]:
        def job(kernels: ModuleType) -> dict[str, Tensor]:
            operands, recorded, needed = schema.bundle(arguments), tape, set(wanted.split())
            if not operands[index].keeps:
                whole = _whole(kernels, schema.name, operands)
                if whole and (whole.resumes or all(grad is None for grad in grads[_STATE])):
                    return whole.backward(grads, needed, *operands)
                operands[index], recorded = Course(window=0, keeps=True), []
                state = run.forward(*operands, kernels=kernels, tape=recorded)[_STATE]
                recorded += run.recorded_state(state, *operands)
            return run.backward(grads, recorded, needed, *operands, kernels=kernels)

        found = _kernels.served(arguments[0].device, job)
        return [found[name].contiguous() for name in wanted.split()]

    arguments = f"Tensor?[] grads, Tensor[] tape, str wanted, {schema.arguments}"
    return _define(f"{schema.name}_backward", arguments, "Tensor[]", go_back, allocate)


def _define(
    name: str, arguments: str, results: str, kernel: Callable[..., Any], meta: Callable[..., Any]
) -> Any:
    LIBRARY.define(f"{name}({arguments}) -> {results}")
    LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    LIBRARY.impl(name, meta, "Meta")
    return getattr(torch.ops.torch_ogstv, name).default


def _by_autograd(
    definition: Callable[..., Results],
    schema: Schema,
    grads: Gradients,
    wanted: Sequence[str],
    arguments: Sequence[Any],
) -> Sequence[Tensor]:
    """The gradients of the definition, which can themselves be mapped over and differentiated."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # One tensor may be two arguments, or may have been computed from another.
        pairs = zip(schema.names, arguments, strict=True)
        named = {name: x.view_as(x) if name in wanted else x for name, x in pairs}
        results = definition(*schema.bundle(list(named.values())))
    used = [(x, grad) for x, grad in zip(results, grads, strict=True) if grad is not None]
    outputs, seeds = zip(*used, strict=True)
    inputs = [named[name] for name in wanted]
    return torch.autograd.grad(outputs, inputs, seeds, create_graph=create_graph, allow_unused=True)


# ---- ADMM


def _group_step(x: Tensor, bias: Tensor | None, *others: Any) -> Results:
    return steps.admm(x, torch.zeros_like(x) if bias is None else bias, *others)


# Where only some operands need autograd to see inside, the other passes keep their kernels.
STEP_OPERATORS = SimpleNamespace(**{name: getattr(portable, name) for name in portable.__all__})
vars(STEP_OPERATORS).update(
    admm=_group_step, pointwise=steps.pointwise, smooth=steps.smooth, circulant=steps.circulant
)


def _weighing(needed: Needed, operands: Sequence[Any]) -> Sequence[Any]:
    return admm.Operands._make(operands)._replace(weighs=bool(needed & {"shift", "fit_share"}))


def _blur_and_bounds_are_constant(*operands: Any) -> bool:
    run = admm.Operands._make(operands)
    return not modes.tracked(
        tensors((run.entry, run.exit, run.outlier_limit, run.box, run.transfer))
    )


run_admm = _register(
    _Run(
        admm.run_admm,
        admm.run_admm_backward,
        admm.empty_results,
        admm.recorded_state,
        lambda *operands: admm.Operands._make(operands).steps.length,
        functools.partial(admm.run_admm, kernels=STEP_OPERATORS),
        _weighing,
    ),
    Schema("run_admm", admm.Operands.__annotations__, results=11),
    fits=_blur_and_bounds_are_constant,
)

# ---- Shrinkage


def _count(*operands: Any) -> int:
    *_, count, _course = operands
    return int(count)


run_mm = _register(
    _Run(
        shrinkage.run_mm,
        shrinkage.run_mm_backward,
        shrinkage.empty_results,
        lambda state, *operands: state,
        _count,
        functools.partial(shrinkage.run_mm, kernels=portable),
    ),
    Schema("run_mm", shrinkage.Operands.__annotations__, results=4),
)

# ---- Group-sparse TV

run_gstv = _register(
    _Run(
        gstv.run_gstv,
        gstv.run_gstv_backward,
        gstv.empty_results,
        lambda state, *operands: (),
        lambda *operands: 0,
        functools.partial(gstv.run_gstv, kernels=portable),
    ),
    Schema("run_gstv", gstv.Operands.__annotations__, results=5),
)

# ---- Forward-backward splitting

# The portable exact TV takes thousands of operations, so autograd sees only inside its operator.
_TV_OPERATOR = SimpleNamespace(tv=signals.tv, moreau=stepping(signals.tv), finish=portable.finish)

run_fbs = _register(
    _Run(
        moreau.run_fbs,
        moreau.run_fbs_backward,
        moreau.empty_results,
        lambda state, *operands: (),
        _count,
        functools.partial(moreau.run_fbs, kernels=_TV_OPERATOR),
    ),
    Schema("run_fbs", moreau.Operands.__annotations__, results=4),
)

# ---- Projection


def _projected(*operands: Any) -> Results:
    """A frozen run takes its values from the operator, and its derivatives from pinned steps."""
    *leading, course, derivative = operands
    if not derivative.frozen:
        return projection.run_fista(*operands, kernels=portable)
    constants = map_tensors(Tensor.detach, tuple(leading))
    y, entry, _, start, penalty, axes, taken = constants
    _, move, deviation, *state = run_fista(*constants, course._replace(keeps=True), derivative)

    def fista(y: Tensor, dual: Dual, penalty: Penalty, more: Steps) -> Results:
        return run_fista(y, entry, None, dual, penalty, axes, more, Course(0, True), Derivative())[
            _STATE
        ]

    last = Dual(*state) if taken.length else start
    p = projection.refined(SimpleNamespace(fista=fista), y, last, penalty, taken, derivative)
    x, dual = projection.pinned_run(*operands, last=last, refined=p, kernels=portable)
    return x, move, deviation, *(dual if course.keeps and taken.length else (absent(y), absent(y)))


def _anchored(state: Sequence[Tensor], *operands: Any) -> Sequence[Tensor]:
    return state if operands[-1].frozen else ()


run_fista = _register(
    _Run(
        projection.run_fista,
        projection.run_fista_backward,
        projection.empty_results,
        _anchored,
        lambda *operands: 0,
        _projected,
        anchored=lambda *operands: operands[-1].frozen,
    ),
    Schema("run_fista", projection.Operands.__annotations__, results=5),
    inlines=lambda *operands: not operands[-1].frozen,
)
