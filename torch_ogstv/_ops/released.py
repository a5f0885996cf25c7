"""Operators that only the exported programs of earlier releases call, in terms of today's."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import portable
from .._kernels.loops.steps import Constants, State, Stepper, Terms, fields_of
from .._terms.differences import differences, differences_transposed
from .._terms.fields import absent, per_sample
from .._terms.limits import LONGEST_SHORT_RUN
from .._terms.normalisation import Normalisation
from .._terms.operands import Course, Dual, Filter, Proximal, SecondOrder, Smoother, Split, Steps
from .._terms.penalty import Penalty
from .._terms.splitting import RELAXATION, count_axes
from .._terms.strain import strain, strain_transposed
from .admm import pointwise, smooth
from .operator import composite
from .prepare import measure
from .runs import STEP_OPERATORS, AdmmOperands, Derivative, run_admm, run_fbs, run_fista, run_mm
from .second_order import both_orders, solve_jointly

Results = tuple[Tensor, ...]

_STATE = Course(window=0, keeps=True)


@composite
def survey(y: Tensor, mask: Tensor | None, axes: int) -> Tensor:
    return torch.stack(measure(y, mask, axes, True)[:5], 1)


@composite
def rescale(split: Split, factor: Tensor) -> Tensor:
    return torch.lerp(split.v, split.target, per_sample(factor, split.v))


@composite
def shrink(u: Tensor, v: Tensor, penalty: Penalty) -> Tensor:
    return run_mm(u, None, None, v, penalty._replace(coupled=v.shape[1]), 1, _STATE)[-1].clone()


@composite
def moreau(y: Tensor, x: Tensor, lam: Tensor, nonconvexity: Tensor, count: int) -> Tensor:
    return run_fbs(y, None, x, lam, nonconvexity, count, _STATE)[-1]


@composite
def primal(y: Tensor, p: Tensor) -> Tensor:
    return portable.primal(y, p)


@composite
def fista(y: Tensor, dual: Dual, penalty: Penalty, steps: Steps) -> Results:
    axes = count_axes(dual.p, y)
    return run_fista(y, None, None, dual, penalty, axes, steps, _STATE, Derivative())[3:]


@composite
def fista_limit(y: Tensor, p: Tensor, penalty: Penalty, count: int) -> Tensor:
    units, start = Normalisation(None, y.new_ones(y.shape[0])), Dual(p.detach(), p.detach())
    course = (Steps(count, 0), Course(0, keeps=False), Derivative(frozen=True, settled=count))
    return run_fista(y, None, units, start, penalty, count_axes(p, y), *course)[0]


@composite
def run_projection(y: Tensor, units: Normalisation, penalty: Penalty, count: int) -> Tensor:
    course = (Steps(0, count), Course(0, keeps=False), Derivative(count > LONGEST_SHORT_RUN))
    return run_fista(y, units, units, None, penalty, 2, *course)[0]


@composite
def run_shrinkage(
    y: Tensor, units: Normalisation, penalty: Penalty, length: int, window: int
) -> Results:
    x, move, *_ = run_mm(y, units, units, None, penalty, length, Course(window, keeps=False))
    return x, move if window else y.new_zeros(y.shape[0])


@composite
def run_denoising(
    y: Tensor,
    units: Normalisation,
    penalty: Penalty,
    shift: Tensor,
    outlier_limit: Tensor | None,
    length: int,
    window: int,
) -> Results:
    given = {"y": y, "entry": units, "exit": units, "penalty": penalty, "shift": shift}
    fixed = {"axes": 2, "exact": False, "weighs": False, "relaxation": RELAXATION}
    course = {"steps": Steps(0, length), "course": Course(window, keeps=False)}
    named = {**given, **fixed, **course, "outlier_limit": outlier_limit}
    x, move, *_ = run_admm(*map(named.get, AdmmOperands._fields))
    return x, move if window else y.new_zeros(y.shape[0])


@composite
def iterate(
    x: Tensor,
    blurred: Tensor | None,
    bias: Tensor | None,
    split: Split,
    fitted: Split | None,
    boxed: Split | None,
    penalty: Penalty,
    epsilons: Tensor | None,
    fit: Proximal | None,
    box: Proximal | None,
    smoother: Smoother | None,
    factors: Filter | None,
    relaxation: float,
    count: int,
) -> Results:
    course = (count_axes(split.v, x), epsilons is None, relaxation, Steps(0, count))
    terms = Terms(x, None, penalty, fit, None, box, x, None, *course)
    system = smoother or factors
    assert system is not None
    constants = Constants(bias, fit, system, None if epsilons is None else epsilons.T)
    stepper = Stepper(STEP_OPERATORS, terms, constants)
    last = stepper.advance(State(x, blurred, split, fitted, boxed), range(count))
    return tuple(absent(x) if field is None else field for field in fields_of(last))


@composite
def stencil(field: Tensor, onto: Tensor | None, scale: Tensor | None, name: str) -> Tensor:
    """``onto + scale·A field``."""
    maps: dict[str, Callable[[Tensor], Tensor]] = {"E": strain, "ET": strain_transposed}
    maps |= {"D": partial(differences, axes=2), "DT": partial(differences_transposed, axes=2)}
    mapped = maps[name](field) if scale is None else per_sample(scale, field) * maps[name](field)
    return mapped if onto is None else onto + mapped


class Order(NamedTuple):
    ratio: Tensor
    rho_ratio: Tensor
    laplacian: Tensor
    rows: Tensor
    columns: Tensor


@composite
def generalised(
    x: Tensor,
    bias: Tensor,
    deficit: Tensor,
    split: Split,
    second: Split | None,
    penalty: Penalty,
    order: Order,
    relaxation: float,
) -> Results:
    """TGV's step with ``w`` eliminated. The ``deficit`` is minus the right side of its equation."""
    mu, load = order.rho_ratio, differences(x, 2) - deficit
    pinned = (None, torch.full_like(mu, torch.inf), None, mu)
    _, w, _ = solve_jointly(torch.cat([torch.zeros_like(x), load], 1), *pinned)
    both = SecondOrder(penalty.strength * order.ratio / mu, mu)
    sides, *splits = both_orders(x, w, bias, split, second, penalty, both, relaxation)
    direct, load = sides[:, : x.shape[1]], sides[:, x.shape[1] :]
    divergence = stencil(load, None, mu.reciprocal(), "DT")
    filtered = smooth(divergence, Smoother(mu.reciprocal(), order.laplacian), 2)
    return direct + filtered, -load, *splits


class Fit(NamedTuple):
    y: Tensor
    trust: Tensor
    linear: bool

    def as_proximal(self, share: Tensor) -> Proximal:
        return Proximal(self.y, self.trust, share, "l1" if self.linear else "l2")


class BlurredFit(NamedTuple):
    blurred: Tensor
    fit_target: Tensor
    fit_v: Tensor
    share: Tensor


@composite
def fit(ax: Tensor, split: Split, fidelity: Fit, relaxation: float) -> Results:
    function = fidelity.as_proximal(share=ax.new_ones(ax.shape[0], 1, 1, 1, 1))
    return pointwise(ax, None, split, function, relaxation)[1:]


@composite
def denoise(
    x: Tensor,
    bias: Tensor,
    split: Split,
    penalty: Penalty,
    epsilons: Tensor | None,
    smoother: Smoother,
    relaxation: float,
    count: int,
) -> Results:
    state, terms = (x, None, bias, split, None, None), (penalty, epsilons, None, None)
    x, _, target, v, *_ = iterate(*state, *terms, smoother, None, relaxation, count)
    return x, target, v


@composite
def deblur(
    x: Tensor,
    bias: Tensor,
    split: Split,
    penalty: Penalty,
    epsilons: Tensor | None,
    factors: Filter,
    relaxation: float,
    count: int,
) -> Results:
    state, terms = (x, None, bias, split, None, None), (penalty, epsilons, None, None)
    x, _, target, v, *_ = iterate(*state, *terms, None, factors, relaxation, count)
    return x, target, v


@composite
def deblur_fit(
    x: Tensor,
    split: Split,
    state: BlurredFit,
    fidelity: Fit,
    penalty: Penalty,
    epsilons: Tensor | None,
    factors: Filter,
    relaxation: float,
    count: int,
) -> Results:
    fields = (x, state.blurred, None, split, Split(state.fit_target, state.fit_v), None)
    terms = (penalty, epsilons, fidelity.as_proximal(state.share), None)
    x, blurred, target, v, *others = iterate(*fields, *terms, None, factors, relaxation, count)
    return x, target, v, blurred, *others[:2]
