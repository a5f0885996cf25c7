"""A layer's solver, with state that goes in and out."""

from typing import Any

from torch import Tensor

from .._ops import opaquely
from .._problems import checks as check
from .._problems import runner
from .._problems.images import ImageProblem
from .._problems.plan import Start
from .._problems.solution import Origin, Result, Signature, Solution, State, Survey
from .._terms.bundles import Outline, tensors
from ._registry import Call, Layer, pose

# A solver's state means the same whatever these are.
_FREE = ("lam", "rho", "ratio", "group_weights", "axis_weights", "inner_iters")


def solve(
    layer: Layer, y: Tensor, *args: Any, start: Tensor | Solution | None = None, **kwargs: Any
) -> Solution:
    """``layer(y, *args, **kwargs)`` as a `Solution`: the result, a verdict, and the solver's state.

    With nothing changed, ``iters=a`` and then ``iters=b`` from that solution are the ``a + b``
    steps of one call, in value and in gradient. So each stage of an unrolled network can have its
    own ``lam`` and ``rho``.

    Args:
        layer: any of the layer functions, such as `ogstv2d`. Its own arguments follow ``y``.
        start: a first guess, shaped as the result; or an earlier solution of the same layer, shape
            and kind of problem. ``y``, ``lam``, ``rho`` and the other tensors may have changed
            since. Gradients flow through it.

    >>> y = torch.rand(2, 32, 32)
    >>> first = solve(ogstv2d, y, 0.02, iters=3)
    >>> second = solve(ogstv2d, y, 0.02, iters=4, start=first)
    >>> torch.allclose(second.x, ogstv2d(y, 0.02, iters=7), atol=1e-6)
    True
    >>> last = solve(ogstv2d, y, 0.01, start=second)
    >>> last.algorithm, last.converged
    ('admm', tensor([True, True]))
    """
    call = pose(layer, y, *args, **kwargs)
    signature = _signature(layer, call)
    if isinstance(start, Solution):
        _check_same(start.state.origin.signature, signature)
    elif start is not None and not isinstance(start, Tensor):
        raise TypeError(
            f"start is a {type(start).__name__}; pass a first guess as a tensor, or a Solution."
        )
    begin, survey = _as_start(start)
    if begin is not None:
        call.problem.layout.check_like_input(begin.x, "start")
    if runner.is_opaque(call.problem, call.stopping):
        like, survey = runner.sketch(call.problem, call.stopping, begin), None
        found = opaquely(_result, tensors(like), layer, begin, y, *args, **kwargs)
        result = Outline.of(like).fill(found)
    else:
        result, survey = runner.solve(call.problem, call.stopping, begin, survey)
    held = (result.state, survey)
    state = State(tuple(tensors(held)), Origin(signature, result.taken, Outline.of(held)))
    return Solution(result.x, result.steps, result.converged, result.algorithm, state)


def _result(layer: Layer, start: Start | None, *args: Any, **kwargs: Any) -> Result:
    call = pose(layer, *args, **kwargs)
    return runner.solve(call.problem, call.stopping, start, earlier=None)[0]


def _as_start(start: Tensor | Solution | None) -> tuple[Start | None, Survey | None]:
    if not isinstance(start, Solution):
        return None if start is None else Start(start), None
    _, taken, outline = start.state.origin
    state, survey = outline.fill(start.state.tensors)
    return Start(start.x, start.algorithm, taken, state), survey


def _signature(layer: Layer, call: Call) -> Signature:
    layout = call.problem.layout
    described: dict[str, Any] = {"layer": layer.__name__}
    for name, value in call.arguments.items():
        if name == "y":
            described["the shape of y"] = layout.shape
        elif name == "nonconvexity":
            described[name] = "zero" if check.is_zero(value) else "given"
        elif name == "psf" and value is not None:
            described[name] = tuple(value.shape[-layout.axes :])
        elif name == "mask" and value is not None:
            described[name] = "given"
        elif name not in _FREE:
            described[name] = tuple(value) if isinstance(value, list) else value
    if isinstance(call.problem, ImageProblem) and call.problem.opponent:
        described["sharing of psf and mask by the channels"] = call.problem.opponent_sets is None
    return tuple(described.items())


def _check_same(earlier: Signature, signature: Signature) -> None:
    for (name, before), (_, now) in zip(earlier, signature, strict=False):
        if before != now:
            raise ValueError(
                f"start is a solution for which {name} was {before!r}, but here it is {now!r}; "
                "pass one of the same kind of problem, or start.x as a first guess."
            )
