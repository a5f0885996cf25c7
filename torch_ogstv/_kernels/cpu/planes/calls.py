"""Launching the plane kernels, and saying which calls they take."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from ...._terms.fields import absent, empty
from ...._terms.limits import norm_floor
from ...._terms.normalisation import Normalisation
from ...._terms.operands import Course, Smoother, Split
from ...._terms.penalty import Penalty
from ...._terms.windows import Windows
from ...geometry import Geometry
from ...loops import admm as admm_loop
from ...loops import projection as projection_loop
from ...loops import shrinkage as shrinkage_loop
from ...loops.common import Grads, Named, Results, WholeRun
from ...portable.gradients import fold_weight_map
from ..launch import Array, flat, launch, short_runs
from ..measure import progress
from ..wavefront import Arrays
from . import admm, denoising, projection, shrinkage
from .operands import Images, Lam, Run
from .operands import Results as Iterates
from .padded import PaddedPlane, padded_plane
from .solve import make_basis
from .steps import System

MOST_PIXELS = 128 * 128
_LONGEST_ROW = 128  # for the solve, whose cost for each pixel grows with it
_MOST_HISTORY = 1 << 21  # pixels times steps, which a thread keeps for a gradient


def fits(y: Tensor, penalty: Penalty, count: int) -> bool:
    """Whether ``count`` steps on the samples of ``y`` are for these kernels.

    It does not depend on the batch, so neither does the rounding of a sample's result.
    """
    _, channels, depth, height, width = y.shape
    kz, ky, kx = penalty.windows.size
    if depth > 1 or kz > 1 or height * width > MOST_PIXELS:
        return False
    wraps_twice = penalty.windows.circular and (height < ky - 1 or width < kx - 1)
    return not wraps_twice and channels * height * width * count <= _MOST_HISTORY


def fits_solve(x: Tensor, axes: int) -> bool:
    return axes == 2 and x.shape[4] <= _LONGEST_ROW and math.prod(x.shape[2:]) <= MOST_PIXELS


# ---- Steps that go on from a state


def ascend(geometry: Geometry, arrays: Arrays, batch: int, tiny: float) -> None:
    padded = padded_plane(geometry, wraps=geometry.circular)
    launch(projection.advance, batch, len(arrays.momenta) * arrays.p.size, padded, arrays, tiny)


def smooth(rhs: Tensor, smoother: Smoother) -> Tensor:
    x = empty(rhs)
    unpenalised = Penalty(smoother.shift, None, Windows((1, 1, 1), None, True), coupled=1)
    padded = _padded_plane(rhs, unpenalised, axes=2, wraps=True)
    system = _system(smoother.shift, padded)
    launch(admm.smooth, len(x), 2 * x.numel(), padded, system, flat(rhs, x), flat(x, x))
    return x


def advance(
    x: Tensor,
    bias: Tensor,
    split: Split,
    penalty: Penalty,
    epsilons: Tensor | None,
    smoother: Smoother,
    relaxation: float,
    count: int,
) -> tuple[Tensor, Split]:
    padded = _padded_plane(x, penalty, axes=2, wraps=True)
    results = empty(x), empty(split.target), empty(split.v)
    given = admm.Fields(flat(x, x), flat(split.target, x), flat(split.v, x))
    out = admm.Fields._make(flat(result, x) for result in results)
    shared = (padded, _system(smoother.shift, padded), _lam(penalty))
    for run in short_runs(count, 4 * x[0].numel()):
        steps = Run(len(run), window=0, tiny=norm_floor(x.dtype))
        part = None if epsilons is None else epsilons[run.start : run.stop].T
        operands = (*shared, steps, flat(part, x), relaxation, flat(bias, x), given, out)
        launch(admm.advance, len(x), 4 * len(run) * x.numel(), *operands)
        given = out
    return results[0], Split(*results[1:])


# ---- Whole runs


def _projects(*operands: object) -> bool:
    y, entry, exit, start, penalty, axes, steps, course, derivative = (
        projection_loop.Operands._make(operands)
    )
    cold = start is None and steps.first == 0 and entry is not None and exit is not None
    plain = cold and axes == 2 and course == (0, False) and not derivative.frozen
    return plain and fits(y, penalty, steps.length)


def _project(y: Tensor, *others: Any) -> Results:
    x, operands = empty(y), _projection_operands(projection_loop.Operands(y, *others))
    launch(projection.run, len(y), operands[3] * y.numel(), *operands, flat(x, y))
    return _results(x, None, states=2)


def _project_backward(grads: Grads, needed: set[str], *operands: object) -> Named:
    run = projection_loop.Operands._make(operands)
    y, d = run.y, _Gradients.empty(run.y, run.penalty, weight_maps=1)
    arrays = (*_projection_operands(run), flat(grads[0], y), *d.flat())
    launch(projection.run_backward, len(y), 3 * run.steps.length * y.numel(), *arrays)
    return d.named(run.penalty)


def _shrinks(*operands: object) -> bool:
    y, entry, exit, start, penalty, count, course = shrinkage_loop.Operands._make(operands)
    cold = start is None and entry is not None and exit is not None
    return cold and not course.keeps and fits(y, penalty, count)


def _shrink(*operands: Any) -> Results:
    y, units, _, _, penalty, count, (window, _) = operands
    x, earlier = empty(y), empty(y) if window else None
    arrays = _operands(y, units, penalty, count, window, axes=0)
    launch(
        shrinkage.run, len(y), count * y.numel(), *arrays, Iterates(flat(x, y), flat(earlier, y))
    )
    return _results(x, earlier, states=1)


def _shrink_backward(grads: Grads, needed: set[str], *operands: Any) -> Named:
    y, units, _, _, penalty, count, _ = operands
    d = _Gradients.empty(y, penalty, weight_maps=y.shape[1])
    arrays = (*_operands(y, units, penalty, count, 0, axes=0), flat(grads[0], y), *d.flat())
    launch(shrinkage.run_backward, len(y), 3 * count * y.numel(), *arrays)
    return d.named(penalty)


def _denoises(*operands: object) -> bool:
    run = admm_loop.Operands._make(operands)
    plain = run.denoises_from_cold and not (run.exact or run.course.keeps)
    return plain and fits(run.y, run.penalty, run.steps.length) and fits_solve(run.y, run.axes)


def _denoise(*operands: object) -> Results:
    run = admm_loop.Operands._make(operands)
    y, none = run.y, flat(None, run.y)
    x, earlier = empty(y), empty(y) if run.course.window else None
    arrays = (*_denoising_operands(run), Iterates(flat(x, y), flat(earlier, y)))
    no_gradients = denoising.Gradients(none, none, Lam(none, none, none), none)
    launch(denoising.run, len(y), 4 * run.steps.length * y.numel(), *arrays, no_gradients)
    return _results(x, earlier, states=8)


def _denoise_backward(grads: Grads, needed: set[str], *operands: object) -> Named:
    run = admm_loop.Operands._make(operands)._replace(course=Course(0, keeps=False))
    y, none = run.y, flat(None, run.y)
    d, d_shift = _Gradients.empty(y, run.penalty, 2 * y.shape[1]), y.new_empty(len(y))
    found = denoising.Gradients(flat(grads[0], y), *d.flat(), flat(d_shift, y))
    arrays = (*_denoising_operands(run), Iterates(none, none), found)
    launch(denoising.run, len(y), 10 * run.steps.length * y.numel(), *arrays)
    return d.named(run.penalty) | {"shift": d_shift}


whole_runs = {
    "run_fista": WholeRun(_projects, _project, _project_backward, resumes=False),
    "run_mm": WholeRun(_shrinks, _shrink, _shrink_backward, resumes=False),
    "run_admm": WholeRun(_denoises, _denoise, _denoise_backward, resumes=False),
}


def _results(x: Tensor, earlier: Tensor | None, states: int) -> Results:
    moved = (absent(x), absent(x)) if earlier is None else progress(x, earlier)
    return x, *moved, *[absent(x) for _ in range(states)]


class _Gradients(NamedTuple):
    y: Tensor
    strength: Tensor
    weight_map: Tensor
    weights: Tensor

    @staticmethod
    def empty(y: Tensor, penalty: Penalty, weight_maps: int) -> "_Gradients":
        weights = penalty.windows.weights
        return _Gradients(
            y=empty(y),
            strength=empty(penalty.strength),
            weight_map=absent(y)
            if penalty.weight_map is None
            else y.new_empty(len(y), weight_maps, *y.shape[2:]),
            weights=absent(y) if weights is None else empty(weights),
        )

    def flat(self) -> tuple[Array, Lam]:
        y = self.y
        return flat(y, y), Lam(
            flat(self.strength, y), flat(self.weight_map, y), flat(self.weights, y)
        )

    def named(self, penalty: Penalty) -> Named:
        named = self._asdict()
        if penalty.weight_map is not None:
            named["weight_map"] = fold_weight_map(self.weight_map, penalty.weight_map)
        return named


def _projection_operands(run: Any) -> tuple[Any, ...]:
    y, penalty = run.y, run.penalty
    padded = _padded_plane(y, penalty, axes=2, wraps=penalty.windows.circular)
    return padded, _images(y, run.entry), _lam(penalty), run.steps.length, norm_floor(y.dtype)


def _denoising_operands(run: Any) -> list[Any]:
    shared = _operands(run.y, run.entry, run.penalty, run.steps.length, run.course.window, axes=2)
    return [*shared, _system(run.shift, shared[0]), flat(run.outlier_limit, run.y)]


def _operands(
    y: Tensor, units: Normalisation, penalty: Penalty, count: int, window: int, axes: int
) -> list[Any]:
    padded = _padded_plane(y, penalty, axes, wraps=axes > 0)
    return [padded, _images(y, units), _lam(penalty), Run(count, window, norm_floor(y.dtype))]


def _padded_plane(y: Tensor, penalty: Penalty, axes: int, wraps: bool) -> PaddedPlane:
    return padded_plane(Geometry.of_image(y, penalty, axes), wraps)


def _images(y: Tensor, normalisation: Normalisation) -> Images:
    return Images(flat(y, y), flat(normalisation.offset, y), flat(normalisation.scale, y))


def _lam(penalty: Penalty) -> Lam:
    like = penalty.strength
    return Lam(
        flat(like, like), flat(penalty.weight_map, like), flat(penalty.windows.weights, like)
    )


def _system(shift: Tensor, padded: PaddedPlane) -> System:
    shifts = flat(shift, shift)
    return System(shifts, make_basis(padded.width, shifts.dtype))
