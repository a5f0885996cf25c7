"""Launching the steps of dual projection, on tiles where they fit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import triton
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.limits import norm_floor
from ..._terms.operands import Dual, Steps
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from .. import portable
from ..fused import Geometry
from ..portable.fista import DAMPING, step_size
from ..portable.gradients import radius_backward
from . import ascent, projection
from .grid import Launches
from .launch import BLOCK, blocks, largest_block, launch
from .steps import TritonSteps

_SIDES = (32, 16, 8)
_SIDES_PER_HALO = 8
_MOST_ENTRIES = 2**31  # in one sample's differences, whose offsets have 32 bits


class _Tiling(NamedTuple):
    programs: int
    halo: int
    arguments: dict[str, Any]

    @staticmethod
    def of(y: Tensor, dual: Dual, penalty: Penalty) -> "_Tiling | None":
        """``None`` for volumes, and if so many channels are coupled that no tile holds them."""
        batch, channels, _, height, width = y.shape
        padded = triton.next_power_of_2(channels)
        side = next((n for n in _SIDES if padded * n * n <= largest_block(y.dtype) // 2), None)
        if (
            count_axes(dual.p, y) == 3
            or side is None
            or 2 * padded * height * width >= _MOST_ENTRIES
        ):
            return None
        halo = 0 if max(height, width) <= side else side // _SIDES_PER_HALO
        core = side - 2 * halo
        arguments = {
            "strength": penalty.strength.contiguous(),
            "weight_map": None if penalty.weight_map is None else penalty.weight_map.contiguous(),
            "channels": channels,
            "height": height,
            "width": width,
            "halo": halo,
            "pitch": 2 * y.numel(),
            "CHANNELS": padded,
            "SIDE": side,
            "CIRCULAR": penalty.windows.circular,
            "ISOTROPIC": penalty.coupled > channels,
            "STEP": step_size(axes=2),
            "DAMPING": DAMPING,
            "TINY": norm_floor(y.dtype),
        }
        return _Tiling(batch * blocks(height, core) * blocks(width, core), halo, arguments)

    def runs(self, steps: Steps) -> Iterator[Steps]:
        stop = steps.first + steps.length
        length = self.halo or steps.length
        for first in range(steps.first, stop, length):
            yield Steps(first, min(length, stop - first))

    def launch(self, kernel: Any, run: Steps, **fields: Tensor | None) -> None:
        launch(kernel, self.programs, first=run.first, count=run.length, **self.arguments, **fields)


def fista(
    y: Tensor, dual: Dual, penalty: Penalty, steps: Steps, spare: bool = False
) -> tuple[Tensor, Tensor]:
    tiling = _Tiling.of(y, dual, penalty)
    if tiling is None:
        return _one_by_one(y, dual, None, penalty, steps)
    return _ascend(tiling, steps, y, dual)


def fista_linear(
    y: Tensor, dual: Dual, anchor: Tensor, penalty: Penalty, steps: Steps
) -> tuple[Tensor, Tensor]:
    tiling = _Tiling.of(y, dual, penalty)
    if tiling is None:
        return _one_by_one(y, dual, anchor, penalty, steps)
    return _ascend(tiling, steps, y, dual, anchor=anchor.contiguous())


def fista_backward(
    d_p: Tensor,
    d_q: Tensor,
    y: Tensor,
    dual: Dual,
    penalty: Penalty,
    steps: Steps,
    anchor: Tensor | None = None,
) -> tuple[Tensor, ...]:
    tiling = _Tiling.of(y, dual, penalty)
    if tiling is None:
        return portable.fista_backward(d_p, d_q, y, dual, penalty, steps, anchor)
    if anchor is None:
        history = y.new_empty(steps.length, *dual.p.shape)
        _ascend(tiling, steps, y, dual, history=history)
    else:  # Every step reads the same.
        tiling.arguments["pitch"] = 0
    d_y = y.new_zeros(y.shape)
    d_radius = y.new_zeros(len(y), 1, *y.shape[2:])
    for run in reversed(list(tiling.runs(steps))):
        new = Dual(empty(d_p), empty(d_q))
        tiling.launch(
            projection.ascend_backward,
            run,
            d_p=d_p,
            d_q=d_q,
            history=history[run.first - steps.first :] if anchor is None else anchor,
            d_p_out=new.p,
            d_q_out=new.q,
            d_y=d_y,
            d_radius=d_radius,
        )
        d_p, d_q = new
    grads = radius_backward(penalty, d_radius)
    return d_y, d_p, d_q, grads.strength, grads.weight_map


def _one_by_one(
    y: Tensor, dual: Dual, anchor: Tensor | None, penalty: Penalty, steps: Steps
) -> tuple[Tensor, Tensor]:
    """Two launches for each step."""
    geometry = Geometry.of(dual.p, penalty, count_axes(dual.p, y))
    grid, x = Launches.of(geometry), empty(y)
    operands = {"anchor": anchor, "strength": penalty.strength, "weight_map": penalty.weight_map}
    shared: dict[str, Any] = {k: v if v is None else v.contiguous() for k, v in operands.items()}
    shared |= {"STEP": step_size(geometry.axes), "DAMPING": DAMPING, "TINY": norm_floor(y.dtype)}
    for number in steps.numbers():
        TritonSteps().transposed(geometry, dual.q, -1.0, y, x)
        new = Dual(empty(dual.p), empty(dual.q))
        fields = {"x": x, **dual._asdict(), "p_out": new.p, "q_out": new.q, **shared}
        programs = len(y) * grid.programs
        launch(ascent.ascend, programs, number=number, layout=grid.layout, BLOCK=BLOCK, **fields)
        dual = new
    return dual.p, dual.q


def _ascend(
    tiling: _Tiling,
    steps: Steps,
    y: Tensor,
    dual: Dual,
    anchor: Tensor | None = None,
    history: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    y = y.contiguous()
    for run in tiling.runs(steps):
        new = Dual(empty(dual.p), empty(dual.q))
        tiling.launch(
            projection.ascend,
            run,
            y=y,
            p=dual.p,
            q=dual.q,
            anchor=anchor,
            p_out=new.p,
            q_out=new.q,
            history=None if history is None else history[run.first - steps.first :],
        )
        dual = new
    return dual.p, dual.q
