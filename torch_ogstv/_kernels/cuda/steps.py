"""Launching the passes of the operators on fields."""

from typing import Any

from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.limits import norm_floor
from ..fused import FusedSteps, Geometry, Groups, Step
from ..portable.gradients import Gradients, fold_weight_map
from . import norms, shrinkage
from .grid import Launches
from .launch import BLOCK, blocks, launch


class TritonSteps(FusedSteps):
    def step(self, groups: Groups, step: Step) -> None:
        grid = Launches.of(groups.geometry)
        launch(
            shrinkage.step,
            len(step.v) * grid.programs,
            v=step.v,
            x=step.x,
            target=step.target,
            strength=groups.strength,
            weight_map=groups.weight_map,
            weights=groups.weights,
            inverses=_inverse_norms(grid, groups, step.v),
            v_out=step.v_out,
            target_out=step.target_out,
            layout=grid.layout,
            RELAXATION=step.relaxation,
            TINY=norm_floor(step.v.dtype),
            BLOCK=BLOCK,
        )

    def step_backward(self, groups: Groups, v: Tensor, out: Tensor, d: Step) -> Gradients:
        grid = Launches.of(groups.geometry)
        batch = len(v)
        parts = grid.programs  # Partial sums need no atomic additions.
        inverses = _inverse_norms(grid, groups, v)
        d_spread = None if inverses is None else v.new_empty(batch, grid.sets, grid.volume)
        d_weight_map = None if groups.weight_map is None else empty(v)
        d_strength = v.new_empty(batch, parts)
        shared: dict[str, Any] = {
            "weight_map": groups.weight_map,
            "weights": groups.weights,
            "inverses": inverses,
            "d_spread": d_spread,
            "d_v": d.v,
            "d_weight_map": d_weight_map,
            "layout": grid.layout,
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
        d_epsilon = absent(v)
        if inverses is not None:
            d_sums = empty(inverses)
            launch(
                norms.sums_backward,
                len(inverses) * blocks(grid.windows, BLOCK),
                d_spread=d_spread,
                weights=groups.weights,
                inverses=inverses,
                d_sums=d_sums,
                layout=grid.layout,
                BLOCK=BLOCK,
            )
            weight_parts = v.new_empty(batch, parts, *groups.geometry.size)
            epsilon_parts = v.new_empty(batch, parts)
            launch(
                norms.energy_backward,
                batch * parts,
                v=v,
                epsilon=groups.epsilon,
                d_sums=d_sums,
                d_weights=weight_parts,
                d_epsilon=epsilon_parts,
                **shared,
            )
            d_epsilon = epsilon_parts.sum(1)
            if groups.weights is not None:
                d_weights = weight_parts.sum(1)
        if groups.weight_map is None or d_weight_map is None:
            return Gradients(d_strength.sum(1), absent(v), d_weights, d_epsilon)
        d_weight_map = fold_weight_map(d_weight_map, groups.weight_map)
        return Gradients(d_strength.sum(1), d_weight_map, d_weights, d_epsilon)

    def transposed(
        self, geometry: Geometry, field: Tensor, scale: float, bias: Tensor | None, out: Tensor
    ) -> None:
        grid = Launches.of(geometry)
        launch(
            shrinkage.transposed,
            len(out) * out.shape[1] * blocks(grid.volume, BLOCK),
            field=field,
            bias=bias,
            out=out,
            layout=grid.layout,
            SCALE=scale,
            BLOCK=BLOCK,
        )


def _inverse_norms(grid: Launches, groups: Groups, v: Tensor) -> Tensor | None:
    if groups.epsilon is None:
        return None
    inverses = v.new_empty(len(v) * grid.sets, grid.windows)
    launch(
        norms.inverse_norms,
        len(inverses) * blocks(grid.windows, BLOCK),
        v=v,
        weight_map=groups.weight_map,
        weights=groups.weights,
        epsilon=groups.epsilon,
        inverses=inverses,
        layout=grid.layout,
        TINY=norm_floor(v.dtype),
        BLOCK=BLOCK,
    )
    return inverses
