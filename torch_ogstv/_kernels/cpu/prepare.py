"""`portable.prepare` and its gradient, for the smooth fidelities. A task is a sample."""

import math
from typing import NamedTuple

from torch import Tensor

from ..._terms import tuning as terms
from ..._terms.normalisation import MOST_LAMS, MOST_SCALES
from ..._terms.penalty import STRONGEST
from ..._terms.statistics import OUTLIER
from ..._terms.tuning import LEAST_RATIO, MOST_RATIO, STRONG, STRONG_KNEE, WEAK, WEAK_KNEE
from ..portable.prepare import empty_gradients, empty_setup
from .jit import Kernel, rolled_kernel, routine, subroutine
from .launch import Array, flat, launch
from .measure import power_of_two

_WORK = 50  # for each sample


class _Tuning(NamedTuple):
    denoises: bool
    least_size: float
    force_per_lam: float
    threshold_share: float
    fit_base: float
    fit_factor: float
    fit_power: float
    held: bool


class _Sample(NamedTuple):
    """A `Sample` as flat arrays."""

    lam: Array
    data_size: Array
    rho: Array
    force_factor: Array
    curvature: Array
    blur_gain: Array
    reach: Array
    typical: Array
    outlier_ratio: Array


class _Numbers(NamedTuple):
    """Those of one sample. A *power* is the derivative of a logarithm for a logarithm."""

    scale: float
    strength: float
    strength_by_lam: float
    rho: float
    fit_rho: float
    rho_power: float  # for the force
    follows_size: bool  # whether the power for the data's size is the negative of that


def prepare(sample: terms.Sample, tuning: terms.Tuning) -> tuple[Tensor, ...]:
    setup = empty_setup(sample, tuning)
    _launch(_prepare, sample, tuning, setup)
    return setup


def prepare_backward(
    d_strength: Tensor | None,
    d_rho: Tensor | None,
    d_fit_weight: Tensor | None,
    d_fit_rho: Tensor | None,
    sample: terms.Sample,
    tuning: terms.Tuning,
) -> tuple[Tensor, ...]:
    found = empty_gradients(sample)
    _launch(_prepare_backward, sample, tuning, (d_strength, d_rho, d_fit_weight, d_fit_rho), found)
    return found


def _launch(
    kernel: Kernel, sample: terms.Sample, tuning: terms.Tuning, *others: tuple[Tensor | None, ...]
) -> None:
    like = sample.lam
    rows = _Sample._make([flat(x, like) for x in sample])
    constants = _Tuning(tuning.denoises, tuning.least_size, *tuning[1:])
    arrays = [tuple([flat(x, like) for x in tensors]) for tensors in others]
    launch(kernel, len(like), _WORK * len(like), rows, constants, *arrays)


@rolled_kernel
def _prepare(
    first: int, last: int, rows: _Sample, tuning: _Tuning, setup: tuple[Array, ...]
) -> None:
    strength, rho, fit_weight, fit_rho, scale, outlier_limit = setup
    for i in range(first, last):
        found = _numbers(rows, tuning, i)
        strength[i] = found.strength / found.rho
        scale[i] = found.scale
        _put(rho, i, found.rho)
        _put(fit_weight, i, found.fit_rho / found.rho)
        _put(fit_rho, i, found.fit_rho)
        if len(outlier_limit):
            limit = OUTLIER * power_of_two(_get(rows.typical, i, 0)) / found.scale
            outlier_limit[i] = limit if rows.outlier_ratio[i] > 1 else math.inf


@rolled_kernel
def _prepare_backward(
    first: int,
    last: int,
    rows: _Sample,
    tuning: _Tuning,
    grads: tuple[Array, ...],
    out: tuple[Array, ...],
) -> None:
    d_lam, d_size, d_given_rho, d_force_factor = out
    for i in range(first, last):
        found = _numbers(rows, tuning, i)
        rho, fit_rho = found.rho, found.fit_rho
        d_strength, d_weight = _get(grads[0], i, 0) / rho, _get(grads[2], i, 0) / rho
        d_fit_rho = d_weight + _get(grads[3], i, 0)
        d_log_rho = _get(grads[1], i, 0) * rho - d_strength * found.strength - d_weight * fit_rho
        d_log_rho += d_fit_rho * tuning.fit_factor * tuning.fit_power * rho**tuning.fit_power
        d_lam[i] = d_strength * found.strength_by_lam
        _put(d_given_rho, i, d_log_rho / _get(rows.rho, i, 1))
        _put(d_size, i, 0.0)
        _put(d_force_factor, i, 0.0)
        if found.rho_power > 0:
            d_log_force = d_log_rho * found.rho_power
            d_lam[i] += d_log_force / found.strength * found.strength_by_lam
            _put(d_force_factor, i, d_log_force / _get(rows.force_factor, i, 1))
            _put(d_size, i, -d_log_force / rows.data_size[i] if found.follows_size else 0.0)


@subroutine
def _numbers(rows: _Sample, tuning: _Tuning, i: int) -> _Numbers:
    lam, reach = _get(rows.lam, i, 0), _get(rows.reach, i, 0)
    if tuning.denoises and MOST_LAMS * lam < reach:
        reach = max(MOST_LAMS * lam, reach / MOST_SCALES)
    scale = power_of_two(reach)
    gain = _get(rows.blur_gain, i, 1)
    fit_scale = _get(rows.curvature, i, 1) * gain
    by_lam = 1 / (scale * fit_scale)
    strength = lam * by_lam
    if strength > STRONGEST:
        strength, by_lam = STRONGEST, 0.0

    size = _get(rows.data_size, i, 0) / scale
    follows_size = size >= tuning.least_size
    size = (size if follows_size else tuning.least_size) / _get(rows.outlier_ratio, i, 1)
    rho, power = 1.0, 0.0
    if len(rows.rho):
        rho = rows.rho[i] / (fit_scale * gain)
    elif len(rows.data_size):
        force = strength * tuning.force_per_lam * _get(rows.force_factor, i, 1)
        rho, power = _automatic_rho(force / size, tuning)
    fit_rho = tuning.fit_base + tuning.fit_factor * rho**tuning.fit_power
    if tuning.fit_base + tuning.fit_factor == 0:
        fit_rho = 1.0
    return _Numbers(scale, strength, by_lam, rho, fit_rho, power, follows_size)


@routine
def _automatic_rho(unbounded: float, tuning: _Tuning) -> tuple[float, float]:
    """And its power for the ratio."""
    ratio = min(max(unbounded, LEAST_RATIO), MOST_RATIO)
    follows = ratio == unbounded and not tuning.held
    if not tuning.denoises:
        return ratio / tuning.threshold_share, follows * 1.0
    weak_knee, strong_knee = ratio + WEAK_KNEE, 1 + STRONG_KNEE * ratio**2
    weak, strong = WEAK * ratio / weak_knee, STRONG * ratio**2 / strong_knee
    rho = weak + strong
    return rho, follows * (weak * WEAK_KNEE / weak_knee + 2 * strong / strong_knee) / rho


@routine
def _get(row: Array, i: int, default: float) -> float:
    return row[i] * 1.0 if len(row) else default * 1.0


@routine
def _put(row: Array, i: int, value: float) -> None:
    if len(row):
        row[i] = value
