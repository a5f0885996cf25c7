"""Launching the passes of the operators on fields."""

import math
from typing import Any

from torch import Tensor

from ..._terms.fields import empty
from ..._terms.limits import norm_floor
from ..._terms.operands import Dual, Steps
from ..fused import Ascent, FusedSteps, Geometry, Groups, Step
from ..portable.fista import DAMPING, STEP
from ..portable.gradients import Gradients, absent, fold_profile
from . import norms, projection, shrinkage
from .grid import Grid
from .launch import blocks, launch

BLOCK = 256


class TritonSteps(FusedSteps):
    def step(self, groups: Groups, step: Step) -> None:
        grid = _grid(groups.geometry)
        launch(
            shrinkage.step,
            len(step.v) * _programs_per_sample(grid),
            v=step.v,
            x=step.x,
            target=step.target,
            strength=groups.strength,
            profile=groups.profile,
            weights=groups.weights,
            inverses=_inverse_norms(grid, groups, step.v),
            v_out=step.v_out,
            target_out=step.target_out,
            grid=grid,
            RELAXATION=step.relaxation,
            TINY=norm_floor(step.v.dtype),
            BLOCK=BLOCK,
        )

    def step_backward(self, groups: Groups, v: Tensor, out: Tensor, d: Step) -> Gradients:
        grid = _grid(groups.geometry)
        batch = len(v)
        parts = _programs_per_sample(grid)  # Partial sums need no atomic additions.
        inverses = _inverse_norms(grid, groups, v)
        d_spread = None if inverses is None else v.new_empty(batch, grid.sets, grid.volume)
        d_profile = None if groups.profile is None else empty(v)
        d_strength = v.new_empty(batch, parts)
        shared: dict[str, Any] = {
            "profile": groups.profile,
            "weights": groups.weights,
            "inverses": inverses,
            "d_spread": d_spread,
            "d_v": d.v,
            "d_profile": d_profile,
            "grid": grid,
            "BLOCK": BLOCK,
        }
        launch(
            shrinkage.step_backward,
            batch * parts,
            out=out,
            d_rhs=d.x,
            d_target_out=d.target_out,
            d_out=d.v_out,
            strength=groups.strength,
            d_target=d.target,
            d_strength=d_strength,
            RELAXATION=d.relaxation,
            TINY=norm_floor(v.dtype),
            **shared,
        )

        d_weights = absent(v)
        d_floor = absent(v)
        if inverses is not None:
            d_sums = empty(inverses)
            launch(
                norms.sums_backward,
                len(inverses) * blocks(grid.windows, BLOCK),
                d_spread=d_spread,
                weights=groups.weights,
                inverses=inverses,
                d_sums=d_sums,
                grid=grid,
                BLOCK=BLOCK,
            )
            weight_parts = v.new_empty(batch, parts, *groups.geometry.size)
            floor_parts = v.new_empty(batch, parts)
            launch(
                norms.energy_backward,
                batch * parts,
                v=v,
                floor=groups.floor,
                d_sums=d_sums,
                d_weights=weight_parts,
                d_floor=floor_parts,
                **shared,
            )
            d_floor = floor_parts.sum(1)
            if groups.weights is not None:
                d_weights = weight_parts.sum(1)
        if groups.profile is None or d_profile is None:
            return Gradients(d_strength.sum(1), absent(v), d_weights, d_floor)
        d_profile = fold_profile(d_profile, groups.profile)
        return Gradients(d_strength.sum(1), d_profile, d_weights, d_floor)

    def ascend(
        self, groups: Groups, steps: Steps, y: Tensor, dual: Dual, anchor: Tensor | None
    ) -> Dual:
        x = empty(y)
        new = Dual(empty(dual.p), empty(dual.q))
        programs = len(y) * _programs_per_sample(_grid(groups.geometry))
        for step in steps.numbers():
            self.transposed(groups.geometry, dual.q, -1.0, y, x)
            launch(
                projection.project,
                programs,
                x=x,
                p=dual.p,
                q=dual.q,
                anchor=anchor,
                p_out=new.p,
                q_out=new.q,
                **_projection_operands(groups, step),
            )
            dual = new  # A thread reads only the places that it writes, so the rest is in place.
        return new

    def ascend_backward(self, groups: Groups, step: int, fields: Ascent) -> Tensor:
        parts = fields.x.new_empty(len(fields.x), _programs_per_sample(_grid(groups.geometry)))
        launch(
            projection.project_backward,
            parts.numel(),
            **fields._asdict(),
            d_strength=parts,
            **_projection_operands(groups, step),
        )
        return parts.sum(1)

    def transposed(
        self, geometry: Geometry, field: Tensor, scale: float, bias: Tensor | None, out: Tensor
    ) -> None:
        grid = _grid(geometry)
        launch(
            shrinkage.transposed,
            len(out) * grid.channels * blocks(grid.volume, BLOCK),
            field=field,
            bias=bias,
            out=out,
            grid=grid,
            SCALE=scale,
            BLOCK=BLOCK,
        )


def _projection_operands(groups: Groups, step: int) -> dict[str, Any]:
    return {
        "strength": groups.strength,
        "profile": groups.profile,
        "grid": _grid(groups.geometry),
        "numerator": step,
        "denominator": step + DAMPING,
        "STEP": STEP,
        "TINY": norm_floor(groups.strength.dtype),
        "BLOCK": BLOCK,
    }


def _inverse_norms(grid: Grid, groups: Groups, v: Tensor) -> Tensor | None:
    if groups.floor is None:
        return None
    inverses = v.new_empty(len(v) * grid.sets, grid.windows)
    launch(
        norms.inverse_norms,
        len(inverses) * blocks(grid.windows, BLOCK),
        v=v,
        profile=groups.profile,
        weights=groups.weights,
        floor=groups.floor,
        inverses=inverses,
        grid=grid,
        TINY=norm_floor(v.dtype),
        BLOCK=BLOCK,
    )
    return inverses


def _programs_per_sample(grid: Grid) -> int:
    return grid.sets * blocks(grid.volume, BLOCK)


def _grid(geometry: Geometry) -> Grid:
    depth, height, width = geometry.shape
    kz, ky, kx = geometry.size
    ez, ey, ex = geometry.extent
    return Grid(
        depth=depth,
        height=height,
        width=width,
        volume=math.prod(geometry.shape),
        kz=kz,
        ky=ky,
        kx=kx,
        windows=(depth + kz - 1) * (height + ky - 1) * (width + kx - 1),
        ez=ez,
        ey=ey,
        ex=ex,
        sets=geometry.components // geometry.members,
        members=geometry.members,
        channels=geometry.components // max(geometry.axes, 1),
        axes=geometry.axes,
        profiles=max(geometry.profiles, 1),
        open=int(not geometry.circular),
    )
