"""`portable.prepare` and its gradient, for the smooth fidelities. A thread takes a sample."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..._terms import normalisation, penalty, statistics, tuning
from ..._terms.tuning import Sample, Setup, Tuning
from ..portable.prepare import empty_gradients, empty_setup
from .launch import BLOCK, Block, Integer, Pointer, blocks, launch, strided
from .powers import power_of_two

_MOST_LAMS = tl.constexpr(normalisation.MOST_LAMS)
_MOST_SCALES = tl.constexpr(normalisation.MOST_SCALES)
_STRONGEST, _OUTLIER = tl.constexpr(penalty.STRONGEST), tl.constexpr(statistics.OUTLIER)
_LEAST_RATIO, _MOST_RATIO = tl.constexpr(tuning.LEAST_RATIO), tl.constexpr(tuning.MOST_RATIO)
_WEAK, _WEAK_KNEE = tl.constexpr(tuning.WEAK), tl.constexpr(tuning.WEAK_KNEE)
_STRONG, _STRONG_KNEE = tl.constexpr(tuning.STRONG), tl.constexpr(tuning.STRONG_KNEE)
_INFINITY = tl.constexpr(float("inf"))

_RESULTS = [f"{name}_out" for name in Setup._fields]
_GRADIENTS = ["d_lam", "d_data_size", "d_given_rho", "d_force_factor"]
_SEEDS = ["d_strength", "d_rho", "d_fit_weight", "d_fit_rho"]
_ABSENT = dict.fromkeys(_RESULTS + _GRADIENTS + _SEEDS)


def prepare(sample: Sample, tuning: Tuning) -> tuple[Tensor, ...]:
    setup = empty_setup(sample, tuning)
    _launch(sample, tuning, _used(_RESULTS, setup))
    return setup


def prepare_backward(
    d_strength: Tensor | None,
    d_rho: Tensor | None,
    d_fit_weight: Tensor | None,
    d_fit_rho: Tensor | None,
    sample: Sample,
    tuning: Tuning,
) -> tuple[Tensor, ...]:
    found = empty_gradients(sample)
    seeds = dict(zip(_SEEDS, (d_strength, d_rho, d_fit_weight, d_fit_rho), strict=True))
    _launch(sample, tuning, seeds | _used(_GRADIENTS, found))
    return found


def _used(names: list[str], results: tuple[Tensor, ...]) -> dict[str, Tensor | None]:
    return {name: x for name, x in zip(names, results, strict=True) if x.ndim == 1}


def _launch(sample: Sample, tuning: Tuning, tensors: dict[str, Any]) -> None:
    batch = len(sample.lam)
    launch(
        _prepare,
        blocks(batch, BLOCK),
        **sample._asdict() | strided(lam=sample.lam, rho=sample.rho),
        **_ABSENT | tensors,
        batch=batch,
        DENOISES=tuning.denoises,
        LEAST_SIZE=tuning.least_size,
        FORCE_PER_LAM=tuning.force_per_lam,
        THRESHOLD_SHARE=tuning.threshold_share,
        FIT_BASE=tuning.fit_base,
        FIT_FACTOR=tuning.fit_factor,
        FIT_POWER=tuning.fit_power,
        HELD=tuning.held,
        BLOCK=BLOCK,
    )


class _Samples(NamedTuple):
    index: Block
    live: Block


@triton.jit
def _get(row: Pointer, samples: _Samples, DEFAULT: tl.constexpr) -> Block:
    if row is None:
        value = tl.full(samples.index.shape, DEFAULT, tl.float64)
    else:
        value = tl.load(row + samples.index, samples.live, DEFAULT).to(tl.float64)
    return value


@triton.jit
def _put(row: Pointer, samples: _Samples, value: Block) -> None:
    if row is not None:
        tl.store(row + samples.index, value, samples.live)


@triton.jit
def _automatic_rho(
    unbounded: Block, DENOISES: tl.constexpr, THRESHOLD_SHARE: tl.constexpr
) -> tuple[Block, Block]:
    """And its *power*: the derivative of its logarithm for that of the ratio."""
    ratio = tl.minimum(tl.maximum(unbounded, _LEAST_RATIO), _MOST_RATIO)
    power = (ratio == unbounded).to(tl.float64)
    if DENOISES:
        weak_knee = ratio + _WEAK_KNEE
        strong_knee = 1 + _STRONG_KNEE * ratio * ratio
        weak = _WEAK * ratio / weak_knee
        strong = _STRONG * ratio * ratio / strong_knee
        rho = weak + strong
        power *= (weak * _WEAK_KNEE / weak_knee + 2 * strong / strong_knee) / rho
    else:
        rho = ratio / THRESHOLD_SHARE
    return rho, power


@triton.jit(do_not_specialize=["lam_stride", "rho_stride", "batch"])
def _prepare(
    lam: Pointer,
    data_size: Pointer,
    rho: Pointer,
    force_factor: Pointer,
    curvature: Pointer,
    blur_gain: Pointer,
    reach: Pointer,
    typical: Pointer,
    outlier_ratio: Pointer,
    strength_out: Pointer,
    rho_out: Pointer,
    fit_weight_out: Pointer,
    fit_rho_out: Pointer,
    scale_out: Pointer,
    outlier_limit_out: Pointer,
    d_strength: Pointer,
    d_rho: Pointer,
    d_fit_weight: Pointer,
    d_fit_rho: Pointer,
    d_lam: Pointer,
    d_data_size: Pointer,
    d_given_rho: Pointer,
    d_force_factor: Pointer,
    lam_stride: Integer,
    rho_stride: Integer,
    batch: Integer,
    DENOISES: tl.constexpr,
    LEAST_SIZE: tl.constexpr,
    FORCE_PER_LAM: tl.constexpr,
    THRESHOLD_SHARE: tl.constexpr,
    FIT_BASE: tl.constexpr,
    FIT_FACTOR: tl.constexpr,
    FIT_POWER: tl.constexpr,
    HELD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """It fills whichever results and gradients are given."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    samples = _Samples(index, index < batch)
    given = _get(lam, _Samples(index * lam_stride, samples.live), 1)
    given_rho = _get(rho, _Samples(index * rho_stride, samples.live), 1)
    largest = _get(reach, samples, 1)
    if DENOISES:
        largest = tl.minimum(tl.maximum(_MOST_LAMS * given, largest / _MOST_SCALES), largest)
    scale = power_of_two(largest)
    gain = _get(blur_gain, samples, 1)
    fit_scale = _get(curvature, samples, 1) * gain
    by_lam = 1 / (scale * fit_scale)
    too_strong = given * by_lam > _STRONGEST
    strength = tl.where(too_strong, _STRONGEST, given * by_lam)

    size, excess = _get(data_size, samples, 1), _get(outlier_ratio, samples, 1)
    follows_size = size / scale >= LEAST_SIZE
    factor = _get(force_factor, samples, 1)
    own, power = 1 + 0 * scale, 0 * scale
    if rho is not None:
        own = given_rho / (fit_scale * gain)
    elif data_size is not None:
        floored = tl.where(follows_size, size / scale, (1 + 0 * scale) * LEAST_SIZE) / excess
        ratio = strength * FORCE_PER_LAM * factor / floored
        own, power = _automatic_rho(ratio, DENOISES, THRESHOLD_SHARE)
    fit_part = FIT_FACTOR * (own if FIT_POWER == 1 else tl.sqrt(own))
    fit_rho = fit_part + (FIT_BASE if FIT_BASE + FIT_FACTOR > 0 else 1)

    _put(strength_out, samples, strength / own)
    _put(rho_out, samples, own)
    _put(fit_weight_out, samples, fit_rho / own)
    _put(fit_rho_out, samples, fit_rho)
    _put(scale_out, samples, scale)
    limit = _OUTLIER * power_of_two(_get(typical, samples, 1)) / scale
    _put(outlier_limit_out, samples, tl.where(excess > 1, limit, _INFINITY))

    if d_lam is not None:
        for_strength = _get(d_strength, samples, 0) / own
        for_weight = _get(d_fit_weight, samples, 0) / own
        for_fit_rho = for_weight + _get(d_fit_rho, samples, 0)
        d_log_rho = _get(d_rho, samples, 0) * own - for_strength * strength - for_weight * fit_rho
        d_log_rho += for_fit_rho * FIT_POWER * fit_part
        follows = (power > 0) & (not HELD)
        d_log_force = d_log_rho * power
        for_strength += tl.where(follows, d_log_force / strength, 0)
        _put(d_lam, samples, tl.where(too_strong, 0, for_strength * by_lam))
        _put(d_data_size, samples, tl.where(follows & follows_size, -d_log_force / size, 0))
        _put(d_given_rho, samples, d_log_rho / given_rho)
        _put(d_force_factor, samples, tl.where(follows, d_log_force / factor, 0))
