"""The solvers of an image problem: ADMM's terms with their penalty parameters, and projection."""

from typing import Any

import torch
from torch import Tensor

from .. import _ops
from .._ops import Derivative
from .._solvers.admm.generalised import Generalised
from .._solvers.admm.groups import Groups, PublishedGroups, WeightedThreshold
from .._solvers.admm.maps import Blur, Differences, Identity
from .._solvers.admm.opponent import OpponentGroups
from .._solvers.admm.solver import ADMM, State
from .._solvers.admm.terms import Pointwise, Quadratic, Term
from .._solvers.admm.tuning import bounds_weight, choose_rho_ratio, envelope_rho_factor
from .._solvers.enhanced import Enhanced
from .._solvers.fista import DualProjection, Progress
from .._solvers.protocol import Resumable
from .._solvers.units import Scaling, SplitUnits, converted, of_order_one, without_offset
from .._terms.constraints import Box
from .._terms.differences import differences, differences_transposed
from .._terms.fidelities import DataTerm
from .._terms.fields import per_sample
from .._terms.limits import LONGEST_SHORT_RUN
from .._terms.normalisation import Normalisation
from .._terms.operands import Split, Views
from .._terms.penalty import Penalty
from .base import Settings
from .images import ImageProblem
from .padding import Padding
from .scaling import Prepared, prepare

# Of projection, by the count of axes. After these steps, the minimiser's gradient has settled.
SETTLED_STEPS = {2: 300, 3: 60}


def projection(problem: ImageProblem, settings: Settings) -> Resumable:
    y, axes = problem.y, problem.layout.axes
    units, penalty = of_order_one(y, problem.group_penalty(tol=None), settings.span, centred=True)
    derivative = Derivative(frozen=True, settled=SETTLED_STEPS[axes])
    if settings.stopping.counted:
        derivative = Derivative(frozen=settings.steps > LONGEST_SHORT_RUN)
    return DualProjection(y, units, units, penalty, axes, derivative)


def admm(problem: ImageProblem, settings: Settings) -> Resumable:
    padding, axes = Padding.of(problem.y, problem.windows.circular), problem.layout.axes
    y, data = padding.repeating(problem.y), problem.observation.data
    prepared = prepare(problem, settings, like=y)
    units, setup = prepared.units, prepared.setup
    plain = problem.kind.denoises and problem.bounds is None and problem.nonconvexity is None
    entry, y = (units.data, y) if plain else (None, _ops.enter(y, units.data, None))
    if data is not None:
        data = units.data.enter(data)
        data = padding.with_zeros(torch.where(data.isfinite(), data, problem.without_padding(y)))
    background = padding.with_zeros(problem.observation.background)
    prepared = prepared._replace(weights=padding.with_zeros(prepared.weights))
    terms = [_fidelity_term(problem, prepared, y, data, background)]
    if problem.bounds is not None:
        terms.append(_bounds_term(problem.bounds, bounds_weight(problem.kind), y, units))
    limit = _outlier_limit(problem, settings, setup.outlier_limit)
    groups = _penalty_term(problem, settings, y, padding.penalty(prepared.penalty), limit)
    solver = ADMM(y, entry, units, setup.rho, (*terms, groups), axes)
    if problem.nonconvexity is None:
        return solver
    zeros = torch.zeros_like(y)
    envelope = solver._replace(
        y=zeros, terms=(_fidelity_term(problem, prepared, zeros, None), groups)
    )
    factor = torch.full_like(setup.rho, envelope_rho_factor(problem.kind))
    envelope = envelope.entered().retuned(factor)
    return Enhanced(solver.entered(), envelope, problem.nonconvexity, units.latent.scale)


def admm_state_of(problem: ImageProblem, progress: Progress, units: Any) -> tuple[State, Any]:
    """And its units. Projection's dual is ADMM's multiplier."""
    (old, _), _ = units
    new = Normalisation.around(problem.y)
    padding = Padding.of(problem.y, problem.windows.circular)
    p = padding.with_zeros(converted(progress.dual.p, old, without_offset(new)).to(problem.y))
    assert p is not None
    axes = problem.layout.axes
    x = padding.repeating(new.enter(problem.y)) - differences_transposed(p, axes)
    v = differences(x, axes)
    split_units = SplitUnits(without_offset(new), new.scale, rho=torch.ones_like(new.scale))
    return State(Views(x), (None, Split(target=v - p, v=v))), (
        (new, new, None),
        (None, split_units),
    )


def _outlier_limit(problem: ImageProblem, settings: Settings, limit: Tensor) -> Tensor | None:
    """From which a difference is there from the start: wherever outliers need not move first."""
    if problem.observation.psf is not None or settings.ordinary:
        return None
    lowest = None if settings.schedule is None else settings.schedule.lowest
    return limit if lowest is None else torch.where(lowest == 1, limit, torch.inf)


def _fidelity_term(
    problem: ImageProblem,
    prepared: Prepared,
    y: Tensor,
    data: Tensor | None,
    background: Tensor | None = None,
) -> Term:
    """``data`` also has what a mask hides."""
    units, setup, tuning, _, transfer, weights = prepared
    weight = per_sample(setup.fit_weight, y)
    view = Identity() if transfer is None else Blur(transfer, problem.layout.axes)
    if not tuning.splits:
        return Quadratic(view, weight, view.transposed(y))
    fidelity = problem.observation.fidelity
    scale = units.data.scale if fidelity.degree is None else None
    background = None if background is None else background / per_sample(units.data.scale, y)
    term = DataTerm.of(
        fidelity, y if data is None else data, weights, scale=scale, background=background
    )
    guess = y if background is None else y - background
    fit = Pointwise(view, weight, term, guess, tuning.fit_power, divisor=setup.fit_rho)
    return fit.divided() if weights is None else fit


def _bounds_term(bounds: tuple[float, float], weight: float, y: Tensor, units: Scaling) -> Term:
    assert units.data.offset is not None
    assert units.latent.offset is not None
    scale = per_sample(units.latent.scale, y)
    origin = units.latent.offset / scale
    low, high = (bound / scale - origin for bound in bounds)
    # The first guess of the latent image is the data itself, which may have another origin.
    guess = y + (units.data.offset / per_sample(units.data.scale, y) - origin)
    return Pointwise(Identity(), torch.full_like(scale, weight), Box(low, high), guess)


def _penalty_term(
    problem: ImageProblem, settings: Settings, y: Tensor, penalty: Penalty, limit: Tensor | None
) -> Term:
    """``penalty`` is already divided by ``rho``, and ``limit`` is that of the outliers."""
    if problem.ratio is not None:
        return Generalised.of(penalty, problem.ratio, choose_rho_ratio(problem.ratio), limit)
    sets = problem.opponent_sets
    if sets is None:
        return _group_term(problem, settings, penalty, limit)
    limit = None if limit is None else limit.repeat_interleave(sets)
    return OpponentGroups.of(
        _group_term(problem, settings, penalty.apart(sets, y.shape[1]), limit), sets
    )


def _group_term(
    problem: ImageProblem, settings: Settings, penalty: Penalty, limit: Tensor | None
) -> Groups:
    view = Differences(problem.layout.axes)
    if problem.shrink == "warm":
        if settings.stopping.tight and problem.windows.single and not problem.kind.threshold:
            return WeightedThreshold(view, penalty, limit, exact=True)
        return Groups(view, penalty, limit, exact=problem.kind.threshold)
    inner_iters = problem.inner_iters if problem.shrink == "mm" else None
    return PublishedGroups(view, penalty, limit, exact=False, inner_iters=inner_iters)
