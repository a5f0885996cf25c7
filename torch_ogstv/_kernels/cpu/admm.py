"""ADMM's steps with no gradient to come. They prepare their arguments once and work in place,
because a step is too quick to hide any Python."""

from ..._terms.fields import empty
from ..._terms.operands import Smoother
from ..loops import steps
from ..loops.steps import State
from .launch import flat
from .planes import calls as planes
from .pointwise import PointwiseSteps
from .spectral.calls import Transform, transformable
from .steps import GroupSteps


class Stepper(steps.Stepper):
    def advance(self, state: State, indices: range) -> State:
        x, blurred, split, fitted, boxed = state
        (bias, fit, system, epsilons), terms, count = self.constants, self.terms, len(indices)
        penalty, box, axes, relaxation = terms.penalty, terms.box, terms.axes, terms.relaxation
        epsilons = None if epsilons is None else epsilons[indices.start : indices.stop]
        small = planes.fits(x, penalty, count=1) and planes.fits_solve(x, axes)
        if small and isinstance(system, Smoother) and bias is not None and box is None:
            x, split = planes.advance(x, bias, split, penalty, epsilons, system, relaxation, count)
            return State(x, None, split, None, None)
        if not transformable(x):
            return super().advance(state, indices)

        groups = GroupSteps(split, penalty, epsilons, axes, relaxation)
        fits = None if fit is None or fitted is None else PointwiseSteps(fitted, fit, relaxation)
        boxes = None if box is None or boxed is None else PointwiseSteps(boxed, box, relaxation)
        transform = Transform(x, system, axes)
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
        fitted, boxed = (None if term is None else term.new for term in (fits, boxes))
        return State(new_x, new_blurred, groups.new, fitted, boxed)
