"""Runs of ADMM steps. They prepare their arguments once and work in place, because a step is too
quick to hide any Python."""

from torch import Tensor

from ..._terms.fields import empty
from ..._terms.operands import BlurredFit, Filter, Fit, Smoother, Split
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from ..portable.deblur import Results, deblurring, fitting
from ..portable.denoise import alternating
from .launch import flat, short_runs
from .planes import calls as planes
from .pointwise import FitSteps, fit
from .spectral.calls import Transform, circulant, smooth, transformable
from .steps import GroupSteps, NumbaSteps

# For sides with a large prime factor, which our FFT does not take.
_denoise_by_steps = alternating(NumbaSteps().admm, smooth)
_deblur_by_steps = deblurring(NumbaSteps().admm, circulant)
_deblur_fit_by_steps = fitting(fit, NumbaSteps().admm, circulant)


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
    if not (planes.fits(x, penalty, count=1) and planes.fits_solve(x, count_axes(split.v, x))):
        steps = _least_squares if transformable(x) else _denoise_by_steps
        return steps(x, bias, split, penalty, epsilons, smoother, relaxation, count)
    for run in short_runs(count, 4 * x[0].numel()):
        part = None if epsilons is None else epsilons[:, run.start : run.stop]
        x, target, v = planes.denoise(x, bias, split, penalty, part, smoother, relaxation, len(run))
        split = Split(target, v)
    return x, *split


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
    steps = _least_squares if transformable(x) else _deblur_by_steps
    return steps(x, bias, split, penalty, epsilons, factors, relaxation, count)


def _least_squares(
    x: Tensor,
    bias: Tensor,
    split: Split,
    penalty: Penalty,
    epsilons: Tensor | None,
    factors: Filter | Smoother,
    relaxation: float,
    count: int,
) -> Results:
    axes = count_axes(split.v, x)
    groups = GroupSteps(split, penalty, epsilons, axes, relaxation)
    transform = Transform(x, factors, axes)
    new_x = empty(x)
    given, result, constant = (flat(field, x) for field in (x, new_x, bias))
    for index in range(count):
        target = groups.take(result if index else given, index, count)
        transform.take_direct(constant, target)
        transform.solve()
        transform.give(result, transform.direct)
    return new_x, *groups.new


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
    if not transformable(x):
        operands = (x, split, state, fidelity, penalty, epsilons, factors)
        return _deblur_fit_by_steps(*operands, relaxation, count)
    axes = count_axes(split.v, x)
    groups = GroupSteps(split, penalty, epsilons, axes, relaxation)
    fits = FitSteps(Split(state.fit_target, state.fit_v), fidelity, relaxation)
    transform = Transform(x, factors, axes)
    new_x = empty(x)
    new_blurred = empty(x)
    sharp, blurred, share = (flat(field, x) for field in (x, state.blurred, state.share))
    results = flat(new_x, x), flat(new_blurred, x)
    for index in range(count):
        transform.take_blurred(fits.take(blurred), share)
        transform.take_direct(flat(None, x), groups.take(sharp, index, count))
        transform.solve()
        sharp, blurred = results
        transform.give(sharp, transform.direct)
        transform.give(blurred, transform.blurred)
    return new_x, *groups.new, new_blurred, *fits.new
