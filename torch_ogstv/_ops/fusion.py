"""Operators for a whole run of a solver, from the data to the result.

Their definition is the solver itself, taking its steps through the other operators. A set of
kernels may have something faster for some operands: it then has functions with the operator's name,
and with that name followed by ``_backward`` and ``_fits``.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from .. import _kernels
from .._kernels.portable.gradients import absent
from .._terms.bundles import tensors
from .._terms.fields import empty
from .operator import Gradients, Needed, Operands, Result, Rule, operator, save_operands
from .schemas import Schema


def fusion(definition: Callable[Operands, Result]) -> Callable[Operands, Result]:
    """Register a run. It returns an image like its first operand, and perhaps a number for each
    sample that has no gradient."""
    schema = Schema(definition)
    name = schema.name

    def fits(*operands: Any) -> bool:
        y = operands[0]
        # A test on symbolic sizes would tie a compiled or exported program to one side of it.
        if not all(isinstance(n, int) for n in y.shape[1:]):
            return False
        test = getattr(_kernels.for_device(y.device.type), name + "_fits", None)
        return test is not None and test(*operands)

    def results(y: Tensor, *_: Any) -> Any:
        return empty(y) if schema.results == 1 else (empty(y), y.new_empty(y.shape[0]))

    gradients = _gradients_of(definition, schema)
    count = Schema(gradients).results

    def gradient_results(grad: Tensor, *operands: Any) -> tuple[Tensor, ...]:
        leading = schema.flatten(operands)[:count]
        return tuple(absent(grad) if x is None else empty(x) for x in leading)

    def gradients_fit(grad: Tensor, *operands: Any) -> bool:
        return fits(*operands)

    backward_operator = operator(gradients, gradient_results, fits=gradients_fit)

    def backward(needed: Needed, *gradients_and_operands: Any) -> Gradients:
        grad = gradients_and_operands[0]
        operands = gradients_and_operands[schema.results :]
        return (backward_operator if fits(*operands) else gradients)(grad, *operands)

    return operator(definition, results, Rule(save_operands, backward), fits=fits)


def _gradients_of(definition: Callable[..., Any], schema: Schema) -> Callable[..., Gradients]:
    """The definition of the backward operator: autograd, on that of the run."""

    def gradients(grad: Tensor, *operands: Any) -> Gradients:
        arguments = schema.flatten(operands)
        leading = arguments[: Schema(gradients).results]

        def image(*varied: Tensor) -> Tensor:
            remaining = iter(varied)
            replaced = [None if x is None else next(remaining) for x in leading]
            return tensors(definition(*schema.bundle([*replaced, *arguments[len(leading) :]])))[0]

        pull_back = torch.func.vjp(image, *tensors(tuple(leading)))[1]
        found = iter(pull_back(grad))
        return tuple(absent(grad) if x is None else next(found).contiguous() for x in leading)

    first = inspect.Parameter("grad", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    others: Sequence[inspect.Parameter] = list(inspect.signature(definition).parameters.values())
    cast(Any, gradients).__signature__ = inspect.Signature([first, *others])
    gradients.__name__ = schema.name + "_backward"
    return gradients
