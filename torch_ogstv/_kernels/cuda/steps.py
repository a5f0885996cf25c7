"""Launching the passes of the operators on fields."""

import math

from torch import Tensor

from ..fused import FusedSteps, Geometry, Operands, Step
from ..limits import norm_floor
from ..portable.fista import DAMPING, STEP
from ..portable.groups import Gradients, absent, fold_profile
from . import projection, shrinkage
from .grid import Grid
from .launch import blocks, launch

BLOCK = 256


class TritonSteps(FusedSteps):
    def step(self, geometry: Geometry, operands: Operands, step: Step) -> None:
        grid, v = _grid(geometry), step.v
        launch(
            shrinkage.step,
            len(v) * grid.sets * blocks(grid.volume, BLOCK),
            *(v, step.x, step.target, *operands[:3], _inverse_norms(grid, operands, v)),
            *(step.v_out, step.target_out, grid, step.relaxation, norm_floor(v.dtype), BLOCK),
        )

    def step_backward(
        self, geometry: Geometry, operands: Operands, v: Tensor, out: Tensor, d: Step
    ) -> Gradients:
        grid, (strength, profile, weights, floor) = _grid(geometry), operands
        parts = grid.sets * blocks(grid.volume, BLOCK)  # Partial sums need no atomic additions.
        inverses = _inverse_norms(grid, operands, v)
        d_spread = None if inverses is None else v.new_empty(len(v), grid.sets, grid.volume)
        d_profile = None if profile is None else v.new_empty(v.shape)
        d_weights = None if weights is None else v.new_empty(len(v), parts, *geometry.size)
        d_strength, d_floor = v.new_empty(len(v), parts), v.new_empty(len(v), parts)
        launch(
            shrinkage.step_backward,
            len(v) * parts,
            *(out, d.x, d.target_out, d.v_out, strength, profile, weights, inverses),
            *(d.target, d.v, d_spread, d_profile, d_strength),
            *(grid, d.relaxation, norm_floor(v.dtype), BLOCK),
        )
        if inverses is not None:
            d_sums, programs = (
                v.new_empty(inverses.shape),
                len(inverses) * blocks(grid.windows, BLOCK),
            )
            launch(
                shrinkage.sums_backward, programs, d_spread, weights, inverses, d_sums, grid, BLOCK
            )
            launch(
                shrinkage.energy_backward,
                len(v) * parts,
                *(v, profile, weights, floor, inverses, d_spread, d_sums),
                *(d.v, d_profile, d_weights, d_floor, grid, BLOCK),
            )
        return Gradients(
            d_strength.sum(1),
            absent(v) if profile is None or d_profile is None else fold_profile(d_profile, profile),
            absent(v) if d_weights is None else d_weights.sum(1),
            absent(v) if floor is None else d_floor.sum(1),
        )

    def ascend(
        self, geometry: Geometry, operands: Operands, steps: range, y: Tensor, p: Tensor, q: Tensor
    ) -> tuple[Tensor, Tensor]:
        grid, x, results = (
            _grid(geometry),
            y.new_empty(y.shape),
            (p.new_empty(p.shape), p.new_empty(p.shape)),
        )
        programs = len(y) * grid.sets * blocks(grid.volume, BLOCK)
        for step in steps:
            self.transposed(geometry, q, -1.0, y, x)
            constants = (grid, step, step + DAMPING, STEP, norm_floor(y.dtype), BLOCK)
            launch(projection.project, programs, x, p, q, *operands[:2], *results, *constants)
            p, q = (
                results  # A thread reads only the places that it writes, so the rest is in place.
            )
        return results

    def ascend_backward(
        self,
        geometry: Geometry,
        operands: Operands,
        step: int,
        fields: tuple[Tensor, ...],
        d_profile: Tensor,
    ) -> Tensor:
        grid, x = _grid(geometry), fields[0]
        sums = x.new_empty(len(x), grid.sets * blocks(grid.volume, BLOCK))
        constants = (grid, step, step + DAMPING, STEP, norm_floor(x.dtype), BLOCK)
        launch(
            projection.project_backward,
            sums.numel(),
            *fields,
            *operands[:2],
            d_profile,
            sums,
            *constants,
        )
        return sums.sum(1)

    def transposed(
        self, geometry: Geometry, field: Tensor, scale: float, bias: Tensor | None, out: Tensor
    ) -> None:
        grid = _grid(geometry)
        programs = len(out) * grid.channels * blocks(grid.volume, BLOCK)
        launch(shrinkage.transposed, programs, field, bias, out, grid, scale, BLOCK)


def _inverse_norms(grid: Grid, operands: Operands, v: Tensor) -> Tensor | None:
    if operands.floor is None:
        return None
    inverses = v.new_empty(len(v) * grid.sets, grid.windows)
    programs = len(inverses) * blocks(grid.windows, BLOCK)
    launch(
        shrinkage.inverse_norms,
        programs,
        v,
        *operands[1:],
        inverses,
        grid,
        norm_floor(v.dtype),
        BLOCK,
    )
    return inverses


def _grid(geometry: Geometry) -> Grid:
    shape, size, extent, circular, components, members, axes, profiles = geometry
    windows = math.prod(n + k - 1 for n, k in zip(shape, size, strict=True))
    counts = (components // members, members, components // max(axes, 1), axes, max(profiles, 1))
    return Grid._make(
        [*shape, math.prod(shape), *size, windows, *extent, *counts, int(not circular)]
    )
