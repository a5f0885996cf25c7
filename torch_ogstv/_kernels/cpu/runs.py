"""`portable.iterate`. It prepares its arguments once and works in place, because a step is too
quick to hide any Python."""

from torch import Tensor

from ..._terms.fields import empty
from ..._terms.operands import Filter, Proximal, Smoother, Split
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from ..portable.iterate import Parts, Results, iterating, state_results
from .launch import flat
from .planes import calls as planes
from .pointwise import PointwiseSteps, pointwise
from .spectral.calls import Transform, circulant, smooth, transformable
from .steps import GroupSteps, NumbaSteps

_by_single_steps = iterating(Parts(pointwise, NumbaSteps().admm, smooth, circulant))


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
    axes = count_axes(split.v, x)
    small = smoother is not None and planes.fits(x, penalty, count=1) and planes.fits_solve(x, axes)
    if small and smoother is not None and bias is not None and fit is None and box is None:
        x, split = planes.denoise(x, bias, split, penalty, epsilons, smoother, relaxation, count)
        return state_results(x, None, split, None, None)
    if not transformable(x):
        state, terms = (x, blurred, bias, split, fitted, boxed), (penalty, epsilons, fit, box)
        return _by_single_steps(*state, *terms, smoother, factors, relaxation, count)

    groups = GroupSteps(split, penalty, epsilons, axes, relaxation)
    fits = None if fit is None or fitted is None else PointwiseSteps(fitted, fit, relaxation)
    boxes = None if box is None or boxed is None else PointwiseSteps(boxed, box, relaxation)
    transform = Transform(x, smoother or factors, axes)
    new_x, new_blurred = empty(x), None if blurred is None else empty(x)
    rhs = None if box is None and (fit is None or blurred is not None) else empty(x)
    sharp, seen, constant, sums = (flat(field, x) for field in (x, blurred, bias, rhs))
    results = flat(new_x, x), flat(new_blurred, x)
    for index in range(count):
        direct = constant
        if fits is not None and blurred is not None:
            transform.take_blurred(fits.take(seen, transform.absent, out=results[1]))
        elif fits is not None:
            direct = fits.take(sharp, direct, out=sums)
        if boxes is not None:
            direct = boxes.take(sharp, direct, out=sums)
        transform.take_direct(direct, groups.take(sharp, index, count))
        sharp, seen = results
        transform.solve(sharp, seen)
    splits = (None if steps is None else steps.new for steps in (groups, fits, boxes))
    return state_results(new_x, new_blurred, *splits)
