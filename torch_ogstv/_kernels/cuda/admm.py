"""ADMM's steps on CUDA: one launch for all the terms, and then the solve by cuFFT."""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._terms.bundles import map_tensors
from ..._terms.fields import absent, empty
from ..._terms.operands import Split, Wanted
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from .. import portable
from ..geometry import Geometry
from ..loops import steps
from ..loops.common import Sums
from ..loops.steps import FIT_OPERANDS, State
from .groups import Lam, summed
from .launch import Grid, Integer, Pointer
from .pointwise import Function, Kind, Slopes
from .spectral import Matrix, solved
from .splitting import Terms, Totals, step, step_backward
from .tiles import Reach, Tiling, along_differences, locate, tiling

_NARROW_RIMS = 4  # cells, over all the axes, as for groups of 3×3


def tiling_for(x: Tensor, penalty: Penalty, axes: int, backward: bool) -> Tiling | None:
    """Small tiles share a multiprocessor, so they serve unless they would be mostly rim.

    The way back sums over the windows twice as often, which doubles its rim.
    """
    pairs = zip(penalty.windows.size, along_differences(axes), strict=True)
    per_step = tuple(max((1 + backward) * (k - 1), least) for k, least in pairs)
    reach = Reach(per_step, before=int(not backward), seam=True)
    narrow = (backward or axes < 3) and sum(per_step) <= (1 + backward) * _NARROW_RIMS
    most_cells = 1024 * (1 + backward) if narrow else 4096
    return tiling(Geometry.of_image(x, penalty, axes), x.dtype, reach, most_cells=most_cells)


class Stepper(steps.Stepper):
    """For windows that are too large for a tile, it takes one pass for each term."""

    def solve(self, direct: Tensor, blurred: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return solved(
            [direct] if blurred is None else [direct, blurred], self._matrix, self.terms.axes
        )

    def step(self, state: State, index: int) -> State:
        terms = self.terms
        tiles = tiling_for(state.x, terms.penalty, terms.axes, backward=False)
        if tiles is None:
            return super().step(state, index)
        # Side by side, the two right sides take one transform.
        sides = state.x.new_empty(1 if state.blurred is None else 2, *state.x.shape)
        splits = map_tensors(empty, state[2:])
        new = State(sides[0], None if state.blurred is None else sides[1], *splits)
        fields = {"old": state, "new": new, "terms": self._terms}
        crowded = tiles.light and tiles.form.cells.value <= 1024
        tiles.launch(
            _step, len(state.x), crowded=crowded, number=terms.steps.first + index, **fields
        )
        x, blurred = solved(sides, self._matrix, terms.axes)
        return new._replace(x=x, blurred=blurred)

    def step_backward(self, d: State, old_v: Tensor, new: State, index: int, sums: Sums) -> State:
        terms = self.terms
        tiles = tiling_for(d.x, terms.penalty, terms.axes, backward=True)
        if tiles is None:
            return super().step_backward(d, old_v, new, index, sums)
        if index == terms.steps.length - 1:
            self._totals = self._zeros(tiles, d.x, sums)
        d_direct, d_blurred = self.solve(d.x, d.blurred)
        d_new, d_old = d._replace(x=d_direct, blurred=d_blurred), map_tensors(empty, d)
        fields = {"old_v": old_v, "new": new, "d_new": d_new, "d_old": d_old}
        shared = {"terms": self._terms, "totals": self._totals, "number": terms.steps.first + index}
        tiles.launch(_step_backward, len(d.x), **fields, **shared)
        if index == 0:
            sums.add(**self._totals.lam.totals())
            if terms.fit is not None:
                sums.add(**dict(zip(FIT_OPERANDS, self._totals.fit.totals(terms.fit), strict=True)))
        found: State = d_old
        return found

    def _zeros(self, tiles: Tiling, like: Tensor, sums: Sums) -> Totals:
        fields: dict[str, Any] = {
            name: like.new_zeros(like.shape) for name in sums.needed & {"bias", "through"}
        }
        sums.add(**fields)
        wanted = Wanted._make([name in sums.needed for name in FIT_OPERANDS])
        fit = Slopes() if self.terms.fit is None else Slopes.zeros(like, tiles, wanted)
        return Totals(self._terms.lam.zeros(tiles, sums.needed), fit=fit, **fields)

    @functools.cached_property
    def _terms(self) -> Terms:
        terms = self.terms
        fit, box = (
            (None, None) if each is None else (Function.of(each), tl.constexpr(Kind.of(each)))
            for each in (terms.fit, terms.box)
        )
        constants = tl.constexpr(terms.exact), tl.constexpr(terms.relaxation)
        return Terms(Lam.of(terms.penalty), *constants, None, terms.bias, *fit, *box)

    @functools.cached_property
    def _matrix(self) -> Matrix:
        terms = self.terms
        transfer = None if terms.transfer is None else torch.view_as_real(terms.transfer)
        return Matrix(None, terms.weight, terms.box and terms.box.share, transfer)


# ---- The operator for the groups alone


def admm(
    x: Tensor,
    bias: Tensor | None,
    split: Split,
    penalty: Penalty,
    epsilon: Tensor | None,
    relaxation: float,
) -> tuple[Tensor, Tensor, Tensor]:
    tiles = tiling_for(x, penalty, count_axes(split.v, x), backward=False)
    if tiles is None:
        return portable.admm(x, bias, split, penalty, epsilon, relaxation)
    old, terms = State(x, None, split, None, None), _alone(penalty, epsilon, relaxation, bias)
    new = map_tensors(empty, old)
    tiles.launch(_step, len(x), old=old, new=new, terms=terms, number=0)
    return new.x, *new.split


def admm_backward(
    d_rhs: Tensor,
    d_target: Tensor,
    d_out: Tensor,
    v: Tensor,
    out: Tensor,
    penalty: Penalty,
    epsilon: Tensor | None,
    relaxation: float,
) -> tuple[Tensor, ...]:
    tiles = tiling_for(d_rhs, penalty, count_axes(v, d_rhs), backward=True)
    if tiles is None:
        return portable.admm_backward(d_rhs, d_target, d_out, v, out, penalty, epsilon, relaxation)
    terms = _alone(penalty, epsilon, relaxation)
    d_new = State(d_rhs, None, Split(d_target, d_out), None, None)
    d_old, new = map_tensors(empty, d_new), d_new._replace(split=Split(out, out))
    d_epsilon = None if epsilon is None else tiles.sums(v)
    totals = Totals(terms.lam.zeros(tiles, set(Lam._fields)), d_epsilon)
    fields = {"old_v": v, "new": new, "d_new": d_new, "d_old": d_old}
    tiles.launch(_step_backward, len(v), terms=terms, totals=totals, number=0, **fields)
    found = totals.lam.totals()
    d_lam = [found.get(name, absent(v)) for name in Lam._fields]
    return d_old.x, *d_old.split, *d_lam, absent(v) if d_epsilon is None else summed(d_epsilon)


def _alone(penalty: Penalty, epsilon: Tensor | None, relaxation: float, bias: Any = None) -> Terms:
    constants = tl.constexpr(epsilon is None), tl.constexpr(relaxation)
    return Terms(Lam.of(penalty), *constants, epsilon, bias)


@triton.jit(do_not_specialize=["number"])
def _step(
    old: State,
    new: State,
    terms: Terms,
    number: Integer,
    grid: Grid,
    FORM: tl.constexpr,
) -> None:
    step(old, new, terms, number, locate(grid, FORM), FORM)


@triton.jit(do_not_specialize=["number"])
def _step_backward(
    old_v: Pointer,
    new: State,
    d_new: State,
    d_old: State,
    terms: Terms,
    totals: Totals,
    number: Integer,
    grid: Grid,
    FORM: tl.constexpr,
) -> None:
    step_backward(old_v, new, d_new, d_old, terms, totals, number, locate(grid, FORM), FORM)
