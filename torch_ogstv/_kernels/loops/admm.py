"""The run of ADMM, for a fidelity that the kernels know, perhaps bounds, and the groups."""

import math
from typing import NamedTuple, cast

from torch import Tensor

from ..._terms.blur import power_of
from ..._terms.fields import absent, empty, per_sample
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Course, Filter, Proximal, Split, Steps
from ..._terms.penalty import Penalty
from .common import (
    Grads,
    Kernels,
    Named,
    Results,
    added,
    before_exit,
    empty_ending,
    finished,
)
from .steps import State, Stepper, Terms, fields_of, state_of, zeros_for

# The names of a state's fields in the schema.
_START = ["x", "blurred"]
_START += [f"{split}_{part}" for split in ("split", "fitted", "boxed") for part in Split._fields]


class Operands(NamedTuple):
    """Those of `run_admm`.

    Attributes:
        y: the data. If the fidelity has a blur and no split, it is ``psfᵀ * y``.
        x: with ``blurred`` and ``split``, the start. Without it the run begins with a solve, in
            which the split of the groups holds the differences of ``y`` beyond ``outlier_limit``.
        shift: ``(B,)``, the fidelity's weight if it has no split. If it has, that is the ``fit``.
        fit_divisor: ``(B,)``, what the ``fit`` has yet to be divided by.
        transfer: the half spectrum of the blur.
        exact: whether the groups' shrinkage is a soft threshold.
        weighs: whether the fidelity's weight needs a gradient, so that the tape must hold ``x``.
    """

    y: Tensor
    entry: Normalisation | None
    exit: Normalisation | None
    x: Tensor | None
    blurred: Tensor | None
    split: Split | None
    fitted: Split | None
    boxed: Split | None
    penalty: Penalty
    outlier_limit: Tensor | None
    shift: Tensor | None
    fit: Proximal | None
    fit_divisor: Tensor | None
    box: Proximal | None
    transfer: Tensor | None
    axes: int
    exact: bool
    weighs: bool
    relaxation: float
    steps: Steps
    course: Course

    @property
    def denoises_from_cold(self) -> bool:
        """Whether it is a plain call's whole run, whose ``entry`` is also its ``exit``."""
        cold = self.x is None and self.steps.first == 0
        plain = self.fit is None and self.box is None and self.transfer is None
        return cold and plain and self.entry is not None and self.exit is not None


def run_admm(*operands: object, kernels: Kernels, tape: list[Tensor] | None = None) -> Results:
    """The state is the eight `fields_of` a `State`."""
    run = Operands._make(operands)
    y, (window, keeps), count = run.y, run.course, run.steps.length
    stepper, earlier = _stepper(kernels, run), None
    if run.x is None or run.split is None:
        state = stepper.start(run.outlier_limit, run.fitted, run.boxed)
    else:
        state = State(run.x, run.blurred, run.split, run.fitted, run.boxed)
    if tape is None:
        if count > window:
            state = stepper.advance(state, range(count - window))
        if window:
            earlier, state = state.x, stepper.advance(state, range(count - window, count))
    else:
        for index in range(count):
            earlier = state.x if index == count - window else earlier
            if index or run.x is None:
                tape += [x for x in _taped(state, run, index) if x is not None]
            state = stepper.step(state, index)
    fields = [x if keeps and x is not None else absent(y) for x in fields_of(state)]
    return *finished(kernels, state.x, earlier, run.exit), *fields


def run_admm_backward(
    grads: Grads, tape: list[Tensor], needed: set[str], *operands: object, kernels: Kernels
) -> Named:
    run = Operands._make(operands)
    grad, _, _, *d_fields = grads
    states, stepper = _states(tape, run), _stepper(kernels, run)
    d_fields[0] = added(d_fields[0], before_exit(grad, run.exit))
    d = zeros_for(d_fields, _last_shapes(states[-1], run))
    sums = stepper.sums_for(needed)
    for index in reversed(range(run.steps.length)):
        new = _seen_through(kernels, states[index + 1], run)
        d = stepper.step_backward(d, states[index].split.v, new, index, sums)
    if run.x is None:
        start = _seen_through(kernels, states[0], run)._replace(fitted=run.fitted, boxed=run.boxed)
        stepper.start_backward(d, start, run.outlier_limit is not None, sums)
    found = {name: x for name, x in zip(_START, fields_of(d), strict=True) if x is not None}
    return stepper.gradients(sums) | found


def empty_results(*operands: object) -> tuple[Results, list[Tensor]]:
    """And an empty tape."""
    run = Operands._make(operands)
    y, (window, keeps) = run.y, run.course
    like = _last_shapes(State(y, None, Split(y, _empty_differences(run)), None, None), run)
    state = [empty(x) if keeps and x is not None else absent(y) for x in fields_of(like)]
    indices = range(0 if run.x is None else 1, run.steps.length)
    tape = [empty(x) for index in indices for x in _taped(like, run, index) if x is not None]
    return (*empty_ending(y, run.exit, window), *state), tape


def recorded_state(fields: list[Tensor | None], *operands: object) -> list[Tensor]:
    """What the tape needs of the last state, whose unused fields are `absent`."""
    run = Operands._make(operands)
    kept = zip(fields, _kept(run, run.steps.length), strict=True)
    return [x for x, keep in kept if keep and x is not None]


# ---- The tape


def _kept(run: Operands, index: int) -> tuple[bool, ...]:
    """Which fields of the state after ``index`` steps the gradient needs."""
    blurred = run.fit is not None and run.transfer is not None
    fitted, boxed = (index > 0 and term is not None for term in (run.fit, run.box))
    images = (run.weighs and not blurred, run.weighs and blurred)
    return *images, False, True, fitted, fitted, boxed, boxed


def _taped(state: State, run: Operands, index: int) -> list[Tensor | None]:
    kept = zip(fields_of(state), _kept(run, index), strict=True)
    return [x if keep else None for x, keep in kept]


def _states(tape: list[Tensor], run: Operands) -> list[State]:
    """The start and the state after each step, with the fields that were kept."""
    entries = iter(tape)
    states = [] if run.split is None else [State(run.y, None, run.split, None, None)]
    for index in range(len(states), run.steps.length + 1):
        states.append(state_of([next(entries) if keep else None for keep in _kept(run, index)]))
    return states


def _last_shapes(last: State, run: Operands) -> State:
    """A state of tensors that have the right shapes."""
    y, v = run.y, last.split.v
    fitted, boxed = (None if term is None else Split(y, y) for term in (run.fit, run.box))
    return State(y, y if fitted and run.transfer is not None else None, Split(v, v), fitted, boxed)


def _empty_differences(run: Operands) -> Tensor:
    batch, channels, *space = run.y.shape
    return run.y.new_empty(batch, run.axes * channels, *space)


# ---- The steps


def _stepper(kernels: Kernels, run: Operands) -> Stepper:
    weight = run.fit.share if run.fit else per_sample(cast(Tensor, run.shift), run.y)
    given = (run.y, run.entry, run.penalty, run.fit, run.fit_divisor, run.box, weight, run.transfer)
    stepper: Stepper = kernels.Stepper(
        kernels, Terms(*given, run.axes, run.exact, run.relaxation, run.steps)
    )
    return stepper


def _seen_through(kernels: Kernels, state: State, run: Operands) -> State:
    """Under a blur with no split, the weight's part of the matrix is applied to ``x`` here."""
    if not run.weighs or run.transfer is None or run.fit is not None:
        return state
    power = Filter(power_of(run.transfer) / math.prod(run.y.shape[2:]), None)
    return state._replace(x=kernels.circulant(state.x, None, power, run.axes)[0])
