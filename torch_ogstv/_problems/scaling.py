"""The change of units that makes an image problem of order one, and the numbers of its ADMM."""

from typing import NamedTuple

from torch import Tensor

from .. import _ops
from .._solvers.admm.tuning import force_per_strength, tuning_for
from .._solvers.units import Scaling
from .._terms.blur import half_spectrum
from .._terms.fields import per_sample
from .._terms.normalisation import Normalisation, normalise
from .._terms.penalty import Penalty
from .._terms.statistics import Statistics
from .._terms.tuning import Sample, Setup, Tuning
from .base import Settings
from .images import ImageProblem

_MOST_DIFFERENCE = 4  # over the noise


class Prepared(NamedTuple):
    """An `ImageProblem` in units in which ``y``, the blur's gain and the curvature are near one."""

    units: Scaling
    setup: Setup
    tuning: Tuning
    penalty: Penalty  # already divided by rho
    transfer: Tensor | None  # of the blur
    weights: Tensor | None  # on the fidelity


def prepare(problem: ImageProblem, settings: Settings, like: Tensor) -> Prepared:
    """For a solver on the grid of ``like``."""
    statistics, kind, observation = settings.statistics, problem.kind, problem.observation
    assert statistics is not None
    penalty, psf = problem.group_penalty(settings.tol), observation.psf
    reach, weights, curvature = _fidelity_of_order_one(problem, statistics)
    blur, axes = None, problem.layout.axes
    if psf is not None:
        span = (statistics.origin, reach)
        blur = _ops.PreparedBlur(*_ops.prepare_blur(psf, like.detach(), *span, axes))

    constant, factor = force_per_strength(penalty)
    tuning = tuning_for(kind, constant, observation.needs_split())._replace(held=settings.holds_rho)
    sample = Sample(
        lam=penalty.strength,
        data_size=_data_size(problem, statistics, settings.holds_rho),
        rho=problem.rho,
        force_factor=factor if problem.rho is None else None,
        curvature=curvature,
        blur_gain=None if blur is None else blur.gain,
        reach=reach,
        typical=statistics.typical if psf is None and not settings.ordinary else None,
        outlier_ratio=None if kind.suits_outliers else statistics.outlier_ratio,
    )
    setup = Setup(*_ops.prepare(sample, tuning))

    data = latent = Normalisation(statistics.origin, setup.scale)
    force = data_force = setup.scale if curvature is None else setup.scale * curvature
    transfer = None
    if blur is not None:
        latent, transfer = Normalisation(blur.offset, blur.scale), half_spectrum(blur.taps, axes)
        force = blur.force if curvature is None else blur.force * curvature
    penalty = penalty._replace(strength=setup.strength)
    units = Scaling(data, latent, force, data_force)
    return Prepared(units, setup, tuning, penalty, transfer, weights)


def _fidelity_of_order_one(
    problem: ImageProblem, statistics: Statistics
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The data's reach, the weights on the normalised fidelity, and what they were divided by."""
    weights, fidelity = problem.observation.mask, problem.observation.fidelity
    curvature = None
    if weights is not None and problem.kind.masked:
        weights, curvature = normalise(weights)
    if fidelity.quadratic:
        return statistics.reach, weights, curvature

    normalisation = statistics.span
    if fidelity.degree not in (None, 2):
        own = normalisation.scale ** (fidelity.degree - 2)
        curvature = own if curvature is None else own * curvature
    if fidelity.smooth:
        y = problem.y
        own = fidelity.curvature(y if fidelity.degree is None else normalisation.enter(y))
        inverse = per_sample(own.reciprocal(), y)
        weights = inverse.expand_as(y[:, :1]) if weights is None else inverse * weights
        curvature = own if curvature is None else own * curvature
    return normalisation.scale, weights, curvature


def _data_size(problem: ImageProblem, statistics: Statistics, held: bool) -> Tensor:
    if not problem.kind.denoises:
        return statistics.deviation
    if problem.ratio is None or problem.rho is not None:
        return statistics.rms_difference
    # To the second order, a steep plane is no harder than a level one.
    noise = statistics.roughness(problem.y.detach() if held else problem.y, problem.layout.axes)
    return statistics.rms_difference.minimum(_MOST_DIFFERENCE * statistics.outlier_ratio * noise)
