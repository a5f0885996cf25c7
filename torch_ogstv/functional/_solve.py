"""A layer's solver, with state that goes in and out."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._docstrings import described
from .._docstrings.glossaries import ON_A_LAYER, SOLVING
from .._ops import compiling_to_run, opaquely, transforming
from .._problems import checks as check
from .._problems import linear, runner
from .._problems.base import Stopping
from .._problems.images import ImageProblem
from .._problems.inverse import InverseProblem
from .._problems.linear import Linear
from .._problems.plan import Start
from .._problems.solution import Result, Signature, Solution, State, Survey
from .._terms.bundles import Outline, tensors
from .._terms.fidelities import Fidelity
from ._operators import Known, pose_inverse
from ._registry import Call, Layer, pose

# A solver's state means the same whatever these are.
_FREE = ("lam", "rho", "ratio", "group_weights", "axis_weights", "inner_iters")


class _Earlier(NamedTuple):
    """What a ``start`` holds."""

    start: Start | None = None
    survey: Survey | None = None
    known: Known | None = None


@described(ON_A_LAYER, SOLVING)
def solve(
    layer: Layer,
    y: Tensor,
    *args: Any,
    start: Tensor | Solution | None = None,
    operator: Linear | None = None,
    adjoint: Linear | None = None,
    operator_norm: check.Scalar | None = None,
    **kwargs: Any,
) -> Solution:
    """``layer(y, *args, **kwargs)`` as a `Solution`: the result, a verdict, and the solver's state.

    With nothing changed, ``iters=a`` and then ``iters=b`` from that solution are the ``a + b``
    steps of one call, in value and in gradient. So each stage of an unrolled network can have its
    own ``lam`` and ``rho``. With an ``operator``, it is the minimiser of
    ``fidelity(A(x), y) + penalty(x)``, and any ``mask`` and ``background`` are shaped as ``y``.

    >>> y = torch.rand(2, 32, 32)
    >>> first = F.solve(F.ogstv2d, y, 0.02, iters=3)
    >>> second = F.solve(F.ogstv2d, y, 0.02, iters=4, start=first)
    >>> torch.allclose(second.x, F.ogstv2d(y, 0.02, iters=7), atol=1e-6)
    True
    >>> last = F.solve(F.ogstv2d, y, 0.01, start=second)
    >>> last.algorithm, last.converged
    ('admm', tensor([True, True]))
    >>> A, x = torch.randn(30, 60), (torch.arange(60) > 20).float()
    >>> found = F.solve(F.tv1d, A @ x, 0.01, operator=lambda x: A @ x, adjoint=lambda y: y @ A)
    >>> torch.allclose(found.x, x, atol=0.01)
    True
    """
    stopping = Stopping(kwargs.get("iters"), kwargs.get("tol"))
    if operator is not None and compiling_to_run() and not stopping.counted:
        # It reads values, and no opaque operator could see the tensors that a function holds.
        operands = {"start": start, "operator": operator, "adjoint": adjoint, **kwargs}
        eagerly = torch.compiler.disable(solve)
        solution: Solution = eagerly(layer, y, *args, operator_norm=operator_norm, **operands)
        return solution

    earlier = _unpacked(start)
    guess, known = None if earlier.start is None else earlier.start.x, None
    if operator is not None:
        call, known = pose_inverse(
            layer, y, args, kwargs, (operator, adjoint), guess, earlier.known, operator_norm
        )
    elif adjoint is not None or operator_norm is not None:
        name = "operator_norm" if adjoint is None else "adjoint"
        raise ValueError(f"{name} is given without an operator; pass both.")
    else:
        call = pose(layer, y, *args, **kwargs)
    signature = _signature(layer, call, operator is not None)
    if isinstance(start, Solution):
        _check_same(start.state.signature, signature)
    problem = call.problem
    if guess is not None:
        problem.layout.check_like_input(guess, "start")
    if isinstance(problem, InverseProblem) and isinstance(start, Tensor) and not stopping.counted:
        earlier = _unpacked(problem.cheaper_start(start))
    if runner.is_opaque(problem, stopping):
        like, survey = runner.sketch(problem, stopping, earlier.start), None
        found = opaquely(_result, tensors(like), layer, earlier.start, y, *args, **kwargs)
        result = Outline.of(like).fill(found)
    else:
        result, survey = runner.solve(problem, stopping, earlier.start, earlier.survey)
    x, state = problem.layout.in_memory_format(result.x), (result.state, survey, known)
    sensing = problem.sensing if isinstance(problem, InverseProblem) else None
    calls_again = result.has_read and not result.all_converged  # in the backward pass
    if sensing is not None and calls_again and x.requires_grad and not transforming():
        linear.watch(sensing.operator, x)
    verdict = (result.steps, result.converged)
    return Solution(x, *verdict, result.algorithm, State(state, signature, result.taken))


def _result(layer: Layer, start: Start | None, *args: Any, **kwargs: Any) -> Result:
    call = pose(layer, *args, **kwargs)
    return runner.solve(call.problem, call.stopping, start, earlier=None)[0]


def _unpacked(start: Tensor | Solution | None) -> _Earlier:
    if start is None:
        return _Earlier()
    if isinstance(start, Tensor):
        return _Earlier(Start(start))
    if not isinstance(start, Solution):
        raise TypeError(
            f"start is a {type(start).__name__}; pass a first guess as a tensor, or a Solution."
        )
    state, survey, known = start.state.held
    return _Earlier(Start(start.x, start.algorithm, start.state.taken, state), survey, known)


def _signature(layer: Layer, call: Call, has_operator: bool) -> Signature:
    layout = call.problem.layout
    described: dict[str, Any] = {"layer": layer.__name__}
    described["operator"] = "given" if has_operator else None
    for name, value in call.arguments.items():
        if name == "y":
            described["the shape of x" if has_operator else "the shape of y"] = layout.shape
            described["the data"] = "complex" if layout.complex else "real"
        elif name == "nonconvexity":
            described[name] = "zero" if check.is_zero(value) else "given"
        elif name == "psf" and value is not None:
            described[name] = tuple(value.shape[-layout.axes :])
        elif name in ("mask", "background", "positions") and value is not None:
            described[name] = "given"
        elif isinstance(value, Fidelity):
            described[name] = type(value).__name__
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
