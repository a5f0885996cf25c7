"""The operators of TGV."""

from typing import Any

import torch
from torch import Tensor

from .._kernels import portable
from .._kernels.portable.second_order import empty_parts
from .._terms.fields import empty, total
from .._terms.operands import Split
from .modes import tracked
from .operator import Gradients, Needed, Rule, operator
from .results import empty_gradients
from .schemas import Schema

# ---- both_orders


def _step_results(
    x: Tensor, w: Tensor, bias: Tensor | None, first: Split, second: Split, *_: Any
) -> tuple[Tensor, ...]:
    return empty(second.v), *map(empty, (*first, *second))


def _step_gradients(d_sides: Tensor, d_first: Split, d_second: Split, *others: Any) -> Gradients:
    _, _, penalty, *_ = others
    operands = (penalty.strength, penalty.strength, penalty.weight_map)
    return *empty_parts(d_sides), *empty_gradients(*d_first, *d_second, *operands)


def _save_new_vs(results: Any, *operands: Any) -> tuple[Any, ...]:
    return results[2], results[4], *operands[-3:]


def _step_backward(needed: Needed, d_sides: Tensor, *others: Any) -> Gradients:
    d_splits, saved = (Split(*others[:2]), Split(*others[2:4])), others[4:]
    d_x, d_w, *d_old, d_strength, d_second, d_map = both_orders_backward(d_sides, *d_splits, *saved)
    d_penalty = (d_strength, d_map, None, None, None, None, None)
    return d_x, d_w, d_sides[:, : d_x.shape[1]], *d_old, *d_penalty, d_second


both_orders_backward = operator(
    portable.both_orders_backward,
    _step_gradients,
    schema=Schema.of(portable.both_orders_backward, results=9),
)
both_orders = operator(
    portable.both_orders,
    _step_results,
    Rule(_save_new_vs, _step_backward),
    fits=lambda *operands: not tracked([operands[-2].rho_ratio]),
    schema=Schema.of(portable.both_orders, results=5),
)

# ---- solve_jointly


def _solve_results(sides: Tensor, blurred: Tensor | None, *_: Any) -> tuple[Tensor, ...]:
    return *empty_parts(sides), empty_gradients(sides, blurred)[1]


def _save_seen(results: Any, sides: Tensor, blurred: Tensor | None, *others: Any) -> Any:
    weight, _, _ = others
    return results[0 if blurred is None else 2] if weight.requires_grad else None, *others


def _solve_backward(
    needed: Needed, d_x: Tensor, d_w: Tensor, d_seen: Tensor, seen: Tensor | None, *others: Any
) -> Gradients:
    # Taken as a map from all right sides to all results, it is symmetric.
    _, transfer, _ = others
    d_blurred = None if transfer is None else d_seen
    x, w, blurred = solve_jointly(torch.cat([d_x, d_w], 1), d_blurred, *others)
    adjoint = x if transfer is None else blurred
    return torch.cat([x, w], 1), blurred, None if seen is None else -total(adjoint * seen)


solve_jointly = operator(
    portable.solve_jointly,
    _solve_results,
    Rule(_save_seen, _solve_backward),
    fits=lambda sides, blurred, weight, transfer, mu: not tracked((transfer, mu)),
    schema=Schema.of(portable.solve_jointly, results=3),
)
