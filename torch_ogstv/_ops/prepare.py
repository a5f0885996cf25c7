"""The operators that measure each sample, prepare its run, and bring a state into its units."""

from typing import Any

import torch
from torch import Tensor

from .._kernels import portable
from .._kernels.portable.blur import PreparedBlur, empty_blur
from .._kernels.portable.measure import empty_statistics
from .._kernels.portable.prepare import DIFFERENTIABLE, empty_gradients, empty_setup
from .._kernels.portable.verdict import empty_verdict
from .._terms.fields import absent, as_field, empty
from .._terms.normalisation import Normalisation
from .._terms.operands import Units
from .._terms.statistics import Statistics
from .._terms.tuning import Sample, Setup, Tuning
from .modes import tracked
from .operator import Gradients, Needed, Rule, operator, save_operands
from .schemas import Schema

# ---- span, measure and progress


def _span_results(y: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    return y.new_empty(*y.shape[:2], 1, 1, 1), y.new_empty(y.shape[0])


def _save_moments(results: Any, y: Tensor, mask: Tensor | None, axes: int, _: bool) -> Any:
    found = Statistics(*results)
    return y, found.mean, found.deviation, found.rms_difference, axes


def _measure_backward(needed: Needed, *others: Any) -> Gradients:
    grads, saved = others[:2], others[len(Statistics._fields) :]
    return (measure_backward(*grads, *saved),)


def _progress_results(x: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape[0]), x.new_empty(x.shape[0])


span = operator(portable.span, _span_results, schema=Schema.of(portable.span, results=2))
measure_backward = operator(portable.measure_backward, lambda *operands: empty(operands[2]))
measure = operator(
    portable.measure,
    lambda y, *_: tuple(empty_statistics(y)),
    Rule(_save_moments, _measure_backward, constants=range(2, len(Statistics._fields))),
    schema=Schema.of(portable.measure, results=len(Statistics._fields)),
)
progress = operator(portable.progress, _progress_results)
verdict = operator(
    portable.verdict,
    lambda move, *_: empty_verdict(move),
    schema=Schema.of(portable.verdict, results=3),
)


def scale_of(x: Tensor) -> Tensor:
    """`normalisation.scale_of`, in one pass."""
    return span(as_field(x.detach().flatten(1)), False)[1]


class _Remeasured(torch.autograd.Function):
    """`measure` and its gradient, for data whose statistics are already known."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, known: Statistics, axes: int) -> tuple[Tensor, Tensor]:
        deviation, rms_difference = known.deviation.clone(), known.rms_difference.clone()
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(y, known.mean, deviation, rms_difference)
        ctx.axes = axes
        return deviation, rms_difference

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Gradients:
        operands: Any = (*grads, *ctx.saved_tensors, ctx.axes)
        return measure_backward(*operands), None, None


def remeasured(y: Tensor, known: Statistics, axes: int) -> Statistics:
    """The ``known`` statistics of ``y``, with their gradient for it."""
    if not tracked([y]):
        return known
    deviation, rms_difference = _Remeasured.apply(y, known, axes)
    return known._replace(deviation=deviation, rms_difference=rms_difference)


# ---- prepare


def _prepare_backward(needed: Needed, *others: Any) -> Gradients:
    grads, saved = others[:DIFFERENTIABLE], others[len(Setup._fields) :]
    return prepare_backward(*grads, *saved)


def _has_kernel(sample: Sample, tuning: Tuning) -> bool:
    return tuning.rule != "kinked" and not tracked(sample[DIFFERENTIABLE:])


prepare_backward = operator(
    portable.prepare_backward,
    lambda *operands: empty_gradients(operands[-2]),
    schema=Schema.of(portable.prepare_backward, results=DIFFERENTIABLE),
)
prepare = operator(
    portable.prepare,
    lambda *operands: tuple(empty_setup(*operands)),
    Rule(save_operands, _prepare_backward, constants=range(DIFFERENTIABLE, len(Setup._fields))),
    fits=_has_kernel,
    schema=Schema.of(portable.prepare, results=len(Setup._fields)),
)

prepare_blur = operator(
    portable.prepare_blur,
    lambda *operands: tuple(empty_blur(*operands[:-1])),
    schema=Schema.of(portable.prepare_blur, results=len(PreparedBlur._fields)),
)

# ---- enter


def _enter_backward(needed: Needed, grad: Tensor, entry: Normalisation, factor: Any) -> Gradients:
    return (enter(grad, Normalisation(None, entry.scale), factor),)


enter = operator(
    portable.enter,
    lambda y, *_: empty(y),
    Rule(lambda result, y, *others: others, _enter_backward),
    fits=lambda y, entry, factor: not tracked((*entry, factor)),
)

# ---- convert


def _converted(v: Tensor, target: Tensor | None, *_: Any) -> tuple[Tensor, Tensor]:
    return empty(v), absent(v) if target is None else empty(v)


def _convert_gradients(d_v: Tensor, d_target: Tensor, v: Tensor, *_: Any) -> Gradients:
    return empty(v), empty(v), v.new_empty(v.shape[0]), v.new_empty(v.shape[0])


def _save_split(results: Any, v: Tensor, target: Tensor | None, *units: Units) -> Any:
    return None if target is None else v, target, *units


def _convert_backward(needed: Needed, d_v: Any, d_target: Any, *saved: Any) -> Gradients:
    _, target, old, new = saved
    if target is None:
        return convert(d_v, None, Units(None, old.scale), Units(None, new.scale))[:1]
    d_v, d_target = (torch.zeros_like(target) if x is None else x for x in (d_v, d_target))
    d_v, d_target, d_old_rho, d_new_rho = convert_backward(d_v, d_target, *saved)
    return d_v, d_target, None, None, None, d_old_rho, None, None, None, d_new_rho


def _only_rho_varies(v: Tensor, target: Tensor | None, old: Units, new: Units) -> bool:
    return not tracked((*old[:-1], *new[:-1]))


convert_backward = operator(
    portable.convert_backward,
    _convert_gradients,
    schema=Schema.of(portable.convert_backward, results=4),
)
convert = operator(
    portable.convert,
    _converted,
    Rule(_save_split, _convert_backward, constants=()),
    fits=_only_rho_varies,
    schema=Schema.of(portable.convert, results=2),
)
