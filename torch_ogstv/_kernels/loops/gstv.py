"""The run of group-sparse TV."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.fields import absent, as_field
from ..._terms.jumps import divergence
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Course, Jumps, Steps
from ..._terms.penalty import RowPenalty
from .common import (
    Grads,
    Kernels,
    Named,
    Results,
    added,
    before_entry,
    before_exit,
    empty_ending,
    finished,
)


class Operands(NamedTuple):
    """Those of `run_gstv`."""

    y: Tensor
    entry: Normalisation | None
    exit: Normalisation | None
    start: Jumps | None
    penalty: RowPenalty
    steps: Steps
    course: Course


def run_gstv(*operands: object, kernels: Kernels, tape: list[Tensor] | None = None) -> Results:
    """The steps of `portable.gstv` on signals, from ``start`` or from the data. It has no tape."""
    y, entry, exit, start, penalty, steps, (window, keeps) = Operands._make(operands)
    rows = kernels.enter(y, entry).flatten(1)
    dy, epsilons = rows.diff(), penalty.strength[:, None] * kernels.decays(steps, y).T
    (v, z), earlier, first = start or (dy, None), None, steps.length - window
    if first:
        v, z = kernels.gstv(dy, v, penalty, epsilons[:, :first])
    if window:
        earlier = as_field(rows if z is None else rows + divergence(z))
        v, z = kernels.gstv(dy, v, penalty, epsilons[:, first:])
    assert z is not None
    ending = finished(kernels, as_field(rows + divergence(z)), earlier, exit)
    return *ending, *((v, z) if keeps else (absent(y), absent(y)))


def run_gstv_backward(
    grads: Grads, tape: list[Tensor], needed: set[str], *operands: object, kernels: Kernels
) -> Named:
    y, entry, exit, start, penalty, steps, _ = Operands._make(operands)
    grad, _, _, d_v, d_z = grads
    dy, decays = kernels.enter(y, entry).flatten(1).diff(), kernels.decays(steps, y).T
    grad = before_exit(None if grad is None else grad.flatten(1), exit)
    d_z = added(d_z, None if grad is None else -grad.diff())
    seeds = (torch.zeros_like(dy) if d is None else d for d in (d_v, d_z))
    d_dy, d_v, d_strength, d_weight_map, d_weights, d_epsilons = kernels.gstv_backward(
        *seeds, dy, dy if start is None else start.v, penalty, penalty.strength[:, None] * decays
    )
    d_y = added(-divergence(d_dy + d_v if start is None else d_dy), grad)
    assert d_y is not None
    found = {"y": before_entry(as_field(d_y), entry), "start_v": d_v}
    found |= {"strength": d_strength + (d_epsilons * decays).sum(1), "weights": d_weights}
    return found | {"weight_map": d_weight_map} | for_unread_dual(needed, start)


def for_unread_dual(needed: set[str], start: Jumps | None) -> Named:
    """A step does not read ``z``."""
    return {"start_z": torch.zeros_like(start.z)} if start and "start_z" in needed else {}


def empty_results(*operands: object) -> tuple[Results, list[Tensor]]:
    """And an empty tape."""
    y, _, exit, *_, (window, keeps) = Operands._make(operands)
    state = [y.new_empty(y.shape[0], y.shape[-1] - 1) if keeps else absent(y) for _ in range(2)]
    return (*empty_ending(y, exit, window), *state), []
