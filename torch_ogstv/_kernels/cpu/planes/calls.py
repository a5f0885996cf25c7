"""Launching the plane kernels, and saying which calls they take."""

import math
from typing import NamedTuple

from torch import Tensor

from ...._terms.fields import empty
from ...._terms.limits import norm_floor
from ...._terms.normalisation import Normalisation
from ...._terms.operands import DataWeight, Iterations, Smoother, Split
from ...._terms.penalty import Penalty
from ...._terms.windows import Windows
from ...fused import Geometry
from ...portable.gradients import absent, fold_weight_map
from ..launch import Array, flat, launch, short_runs
from ..wavefront import Arrays
from . import admm, denoising, projection, shrinkage
from .operands import Images, Lam, Results, Run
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


# ---- Operators that go on from a state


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


def denoise(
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
        part = None if epsilons is None else epsilons[:, run.start : run.stop]
        operands = (*shared, steps, flat(part, x), relaxation, flat(bias, x), given, out)
        launch(admm.advance, len(x), 4 * len(run) * x.numel(), *operands)
        given = out
    return results[0], Split(*results[1:])


# ---- Whole runs


def run_projection_fits(
    y: Tensor, normalisation: Normalisation, penalty: Penalty, count: int
) -> bool:
    return fits(y, penalty, count)


def run_shrinkage_fits(
    y: Tensor, normalisation: Normalisation, penalty: Penalty, iterations: Iterations
) -> bool:
    return fits(y, penalty, iterations.length)


def run_denoising_fits(
    y: Tensor,
    normalisation: Normalisation,
    penalty: Penalty,
    data_weight: DataWeight,
    iterations: Iterations,
) -> bool:
    return fits(y, penalty, iterations.length) and fits_solve(y, axes=2)


def run_projection(y: Tensor, normalisation: Normalisation, penalty: Penalty, count: int) -> Tensor:
    x = empty(y)
    operands = _projection_operands(y, normalisation, penalty, count)
    launch(projection.run, len(y), count * y.numel(), *operands, flat(x, y))
    return x


def run_projection_backward(
    grad: Tensor, y: Tensor, normalisation: Normalisation, penalty: Penalty, count: int
) -> tuple[Tensor, ...]:
    d = _Gradients.empty(y, penalty, weight_maps=1)
    operands = _projection_operands(y, normalisation, penalty, count)
    launch(
        projection.run_backward, len(y), 3 * count * y.numel(), *operands, flat(grad, y), *d.flat()
    )
    return d.y, d.strength, d.weight_map


def run_shrinkage(
    y: Tensor, normalisation: Normalisation, penalty: Penalty, iterations: Iterations
) -> tuple[Tensor, Tensor]:
    x = empty(y)
    move = y.new_zeros(len(y))
    operands = _operands(y, normalisation, penalty, iterations, axes=0)
    results = Results(flat(x, y), flat(move, y))
    launch(shrinkage.run, len(y), iterations.length * y.numel(), *operands, results)
    return x, move


def run_shrinkage_backward(
    grad: Tensor, y: Tensor, normalisation: Normalisation, penalty: Penalty, iterations: Iterations
) -> tuple[Tensor, ...]:
    d = _Gradients.empty(y, penalty, weight_maps=y.shape[1])
    operands = _operands(y, normalisation, penalty, iterations, axes=0)
    work = 3 * iterations.length * y.numel()
    launch(shrinkage.run_backward, len(y), work, *operands, flat(grad, y), *d.flat())
    return d.folded(penalty)


def run_denoising(
    y: Tensor,
    normalisation: Normalisation,
    penalty: Penalty,
    data_weight: DataWeight,
    iterations: Iterations,
) -> tuple[Tensor, Tensor]:
    x = empty(y)
    move = y.new_zeros(len(y))
    operands = _denoising_operands(y, normalisation, penalty, data_weight, iterations)
    results = Results(flat(x, y), flat(move, y))
    none = flat(None, y)
    no_gradients = denoising.Gradients(none, none, Lam(none, none, none), none)
    launch(
        denoising.run, len(y), 4 * iterations.length * y.numel(), *operands, results, no_gradients
    )
    return x, move


def run_denoising_backward(
    grad: Tensor,
    y: Tensor,
    normalisation: Normalisation,
    penalty: Penalty,
    data_weight: DataWeight,
    iterations: Iterations,
) -> tuple[Tensor, ...]:
    d = _Gradients.empty(y, penalty, weight_maps=2 * y.shape[1])
    d_shift = empty(data_weight.shift)
    operands = _denoising_operands(y, normalisation, penalty, data_weight, iterations)
    grads = denoising.Gradients(flat(grad, y), *d.flat(), flat(d_shift, y))
    work = 10 * iterations.length * y.numel()
    launch(denoising.run, len(y), work, *operands, Results(flat(None, y), flat(None, y)), grads)
    return *d.folded(penalty), d_shift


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

    def folded(self, penalty: Penalty) -> tuple[Tensor, ...]:
        if penalty.weight_map is None:
            return tuple(self)
        return tuple(self._replace(weight_map=fold_weight_map(self.weight_map, penalty.weight_map)))


def _projection_operands(
    y: Tensor, normalisation: Normalisation, penalty: Penalty, count: int
) -> tuple[object, ...]:
    padded = _padded_plane(y, penalty, axes=2, wraps=penalty.windows.circular)
    return padded, _images(y, normalisation), _lam(penalty), count, norm_floor(y.dtype)


def _operands(
    y: Tensor, normalisation: Normalisation, penalty: Penalty, iterations: Iterations, axes: int
) -> tuple[PaddedPlane, Images, Lam, Run]:
    steps = Run(iterations.length, iterations.window, norm_floor(y.dtype))
    return (
        _padded_plane(y, penalty, axes, wraps=axes > 0),
        _images(y, normalisation),
        _lam(penalty),
        steps,
    )


def _denoising_operands(
    y: Tensor,
    normalisation: Normalisation,
    penalty: Penalty,
    data_weight: DataWeight,
    iterations: Iterations,
) -> tuple[object, ...]:
    padded, *others = _operands(y, normalisation, penalty, iterations, axes=2)
    return padded, *others, _system(data_weight.shift, padded), flat(data_weight.outlier_limit, y)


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
