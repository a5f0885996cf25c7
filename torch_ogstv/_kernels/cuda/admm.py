"""ADMM's steps on CUDA: one launch for all the terms, and then the solve by cuFFT."""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._terms.bundles import map_tensors
from ..._terms.fields import absent, empty
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Split
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from .. import portable
from ..geometry import Geometry
from ..loops import steps
from ..loops.common import Named, Sums
from ..loops.steps import FIT_OPERANDS, State
from ..portable.gradients import folded_to
from .groups import Lam, summed
from .launch import Grid, Integer, Pointer
from .pointwise import Function, Kind, Slopes
from .spectral import Matrix, solved
from .splitting import Terms, Totals, step, step_backward
from .starting import start, start_backward
from .sums import shares_for, sums_of
from .tiles import Reach, Tiling, along_differences, locate, tiling

_NARROW_RIMS = 4  # cells, over all the axes, as for groups of 3×3

# The gradients that are summed over the steps: a number for each sample, or a whole field.
_SHARED = ("strength", "shift", "fit_share", "fit_divisor")
_FIELDS = ("y", "fit_first", "fit_second")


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


def with_data(terms: Terms, y: Tensor, entry: Normalisation | None, shift: Tensor) -> Terms:
    """With a fidelity that has no split."""
    return terms._replace(data=y, shift=shift, **entry._asdict() if entry else {})


class Stepper(steps.Stepper):
    """For windows that are too large for a tile, it takes one pass for each term."""

    def start(self, limit: Tensor | None, fitted: Split | None, boxed: Split | None) -> State:
        y, tiles = self.terms.y, self._tiles
        if tiles is None:
            return super().start(limit, fitted, boxed)
        v = y.new_empty(len(y), self.terms.axes * y.shape[1], *y.shape[2:])
        sides, new = self._sides(Split._make((None, v)), fitted, boxed)
        data = {"y": None if limit is None else y, "limit": limit}
        tiles.launch(_start, len(y), new=new, terms=self._terms, **data)
        return State(*solved(sides, self._matrix, self.terms.axes), Split(v, v), fitted, boxed)

    def step(self, state: State, index: int, apart: bool = True) -> State:
        tiles = self._tiles
        if tiles is None:
            return super().step(state, index)
        sides, new = self._sides(*map_tensors(empty, state[2:]))
        fields = {"old": state, "new": new, "terms": self._terms}
        crowded = tiles.light and tiles.form.cells.value <= 1024
        number = self.terms.steps.first + index
        tiles.launch(_step, len(state.x), crowded=crowded, number=number, **fields)
        x, blurred = solved(sides, self._matrix, self.terms.axes, apart or new.blurred is None)
        return new._replace(x=x, blurred=blurred)

    def advance(self, state: State, indices: range) -> State:
        for index in indices:
            state = self.step(state, index, apart=index == indices[-1])
        return state

    def sums_for(self, needed: set[str]) -> Sums:
        y, tiles = self.terms.y, self._tiles_back
        if tiles is None:
            return super().sums_for(needed)
        sums = Sums(needed)
        self._shares = shares_for([name for name in _SHARED if name in needed], y, tiles.tiles)
        sums.add(**{name: y.new_zeros(y.shape) for name in _FIELDS if name in needed})
        named = (self._shares | sums.found).get
        lam = self._terms.lam.zeros(tiles, needed - {"strength"})
        lam = lam._replace(strength=named("strength"))
        fit = Slopes._make([named(f"fit_{name}") for name in Slopes._fields])
        weight = named("fit_share" if self.terms.fit else "shift")
        self._totals = Totals(lam, None, named("y"), weight, fit)
        if weight is None:  # Only its gradient reads the data.
            self._terms = self._terms._replace(data=None)
        return sums

    def step_backward(self, d: State, old_v: Tensor, new: State, index: int, sums: Sums) -> State:
        tiles = self._tiles_back
        if tiles is None:
            return super().step_backward(d, old_v, new, index, sums)
        d_old: State = map_tensors(empty, d)
        fields = {"old_v": old_v, "new": new, "d_new": self._adjoint(d), "d_old": d_old}
        shared = {"terms": self._terms, "totals": self._totals}
        number = self.terms.steps.first + index
        tiles.launch(_step_backward, len(d.x), number=number, **fields, **shared)
        return d_old

    def start_backward(self, d: State, start: State, had_limit: bool, sums: Sums) -> None:
        tiles = self._tiles_back
        if tiles is None:
            return super().start_backward(d, start, had_limit, sums)
        fields = {"found": start, "d": self._adjoint(d), "terms": self._terms}
        limited = had_limit and "y" in sums.needed
        tiles.launch(_start_backward, len(d.x), totals=self._totals, HAD_LIMIT=limited, **fields)

    def gradients(self, sums: Sums) -> Named:
        if self._tiles_back is None:
            return super().gradients(sums)
        found = sums.found | self._totals.lam._replace(strength=None).totals()
        found |= sums_of(**self._shares)
        operands = self.terms.fit[:3] if self.terms.fit else ()
        for name, operand in zip(FIT_OPERANDS, operands, strict=False):
            if name in found:
                grad = found[name]
                found[name] = folded_to(grad, operand) if grad.ndim > 1 else grad.view_as(operand)
        return found

    @functools.cached_property
    def _tiles(self) -> Tiling | None:
        return tiling_for(self.terms.y, self.terms.penalty, self.terms.axes, backward=False)

    @functools.cached_property
    def _tiles_back(self) -> Tiling | None:
        return tiling_for(self.terms.y, self.terms.penalty, self.terms.axes, backward=True)

    def _sides(self, *splits: Any) -> tuple[Tensor, State]:
        """The solve's right sides, and a state that has them in the place of its images."""
        y, blurs = self.terms.y, self.terms.fit is not None and self.terms.transfer is not None
        sides = y.new_empty(1 + blurs, *y.shape)
        return sides, State(sides[0], sides[1] if blurs else None, *splits)

    def _adjoint(self, d: State) -> State:
        sides = [d.x] if d.blurred is None else [d.x, d.blurred]
        x, blurred = solved(sides, self._matrix, self.terms.axes, apart=d.blurred is None)
        return d._replace(x=x, blurred=blurred)

    @functools.cached_property
    def _terms(self) -> Terms:
        terms = self.terms
        constants = tl.constexpr(terms.exact), tl.constexpr(terms.relaxation)
        fused = Terms(Lam.of(terms.penalty), *constants)
        if terms.box is not None:
            kind = tl.constexpr(Kind.of(terms.box))
            fused = fused._replace(box=Function.of(terms.box), box_kind=kind)
        if terms.fit is None:
            return with_data(fused, terms.y.contiguous(), terms.entry, terms.weight)
        fit = Function.of(terms.fit, terms.fit_divisor)
        return fused._replace(fit=fit, fit_kind=tl.constexpr(Kind.of(terms.fit)))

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


@triton.jit
def _start(
    new: State, y: Pointer, limit: Pointer, terms: Terms, grid: Grid, FORM: tl.constexpr
) -> None:
    start(y, limit, new, terms, locate(grid, FORM), FORM)


@triton.jit
def _start_backward(
    d: State,
    found: State,
    terms: Terms,
    totals: Totals,
    grid: Grid,
    HAD_LIMIT: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    start_backward(found, d, terms, totals, locate(grid, FORM), HAD_LIMIT, FORM)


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
