"""The fitted rule behind `functional.suggest_lam`."""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._problems.checks import Scalar
from .._problems.images import ImageProblem
from .._problems.signals import GroupSparseProblem
from .._terms.colour import CHANNELS
from .._terms.fields import SPACE, constant
from .evidence import Evidence, Suggestion, axis_means, excess_over_noise, gather_evidence
from .thinness import thinness

Ruled = GroupSparseProblem | ImageProblem

# log(lam / unit) is linear in the features. `benchmarks/choose_lam.py fit` prints this table.
_RULES = {
    "signal": (-0.246, -0.146, -0.601, -0.254, 0.064, 0.1, 0.0, 0.0, 0.0),
    "image": (-1.041, 0.058, -0.449, -0.164, 0.028, 0.011, 0.406, 0.489, 0.0),
    "volume": (-1.454, 0.174, -0.456, -0.099, 0.002, 0.003, 0.412, 0.454, 0.0),
    "blur": (-0.276, -0.276, -0.316, -0.281, 0.051, 0.061, 0.531, 0.563, 1.31),
}
# Each option adds a term of its own to that. `benchmarks/correct_lam.py` prints this table.
_CORRECTIONS = {
    "nonconvex signal": (0.387, 0.005, -0.058, 0.634),
    "nonconvex": (0.434, 0.264, -0.017, 0.533),
    "brightness": (-0.07, -0.083, 0.005, 0.0),
    "colour": (0.282, 0.13, -0.029, -0.067),
    "coupled brightness": (0.059, -0.077, 0.004, 0.0),
    "coupled colour": (0.557, -0.152, 0.069, 0.127),
    "second order": (-0.596, -0.211, 0.049, 0.602),
    "counts": (0.077, 0.038, -0.021, 0.4),
    "blurred counts": (-0.097, 0.049, 0.119, 0.212),
    # `benchmarks/deconvolution.py fit` prints this row.
    "fluorescence": (-1.443, -1.951, 0.873, -9.367, 19.043, -11.817, 0.469, 1.758),
}
_DENOISING_RULES = ("signal", "image", "volume")
_LARGEST_FITTED_GROUP = {1: 8, 2: 27, 3: 27}
_FITTED = (-5.0, 0.5)  # the range of the correction for fluorescence
_MOST_SPARSITY = 1.5
_HALF_NONCONVEX = 0.15  # Even this much nonconvexity spares the strongest edges.


class Reading(NamedTuple):
    rule: str
    features: Tensor  # (B, 9)
    unit: Tensor  # the lam at which the rule reads zero
    axis_strengths: Tensor  # (B, axes), of which the largest is one
    corrections: dict[str, Tensor]  # the features of each that applies
    evidence: Evidence


def lam_by_rule(problem: Ruled, sigma: Scalar | None) -> Suggestion:
    """``lam``, for each sample or for each of its opponent channels."""
    reading = read_features(problem, sigma)
    logarithm = plain_logarithm(reading)
    for name, features in reading.corrections.items():
        correction = (features * constant(_CORRECTIONS[name], features)).sum(1)
        logarithm = logarithm + (
            correction.clamp(*_FITTED) if name == "fluorescence" else correction
        )
    if problem.layout.axes == 1 and problem.layout.coupled:  # The noise's norm grows with them.
        logarithm = logarithm + 0.5 * math.log(problem.y.shape[1] // (1 + problem.layout.complex))
    doubtful = None if "fluorescence" in reading.corrections else reading.evidence.spotty
    return Suggestion(reading.unit * logarithm.exp(), reading.evidence, doubtful)


def plain_logarithm(reading: Reading) -> Tensor:
    """As an axis weakens, the rule passes over to that for one axis less."""
    features = reading.features

    def by(rule: str) -> Tensor:
        return (features * constant(_RULES[rule], features)).sum(1)

    if reading.rule == "blur":
        return by("blur")
    ranked = reading.axis_strengths.sort(1, descending=True).values
    shares = ranked - pad(ranked[:, 1:], (0, 1))
    rules = _DENOISING_RULES[: shares.shape[1]]
    return (shares * torch.stack([by(rule) for rule in rules], 1)).sum(1)


@torch.no_grad()
def read_features(problem: Ruled, sigma: Scalar | None) -> Reading:
    axes = problem.layout.axes
    evidence = gather_evidence(problem, sigma)
    latent = evidence.latent
    one = torch.ones_like(evidence.force)

    strongest, axis_strengths = _axis_strengths(problem, one)
    active_axes = axis_strengths.sum(1)
    order = 2 if isinstance(problem, ImageProblem) and problem.ratio is not None else 1
    edges, texture = excess_over_noise(latent, axis_strengths / active_axes[:, None], order)

    windows = problem.windows
    weights = one.new_ones(1, *windows.size) if windows.weights is None else windows.weights
    weights = _for_each(weights.flatten(1), one)
    energy = weights.sum(1)
    taps_that_matter = energy.square() / weights.square().sum(1)
    size = taps_that_matter.clamp(max=_LARGEST_FITTED_GROUP[axes]).log()

    rule = _DENOISING_RULES[axes - 1]
    gain = one
    sharpness = 0 * one
    joined_axes = 0 * one
    if isinstance(problem, ImageProblem):
        joined_axes = problem.isotropic * active_axes.log()
        psf = problem.observation.psf
        if psf is not None:
            rule = "blur"
            gain = _for_each(psf.sum(SPACE).abs().mean(1), one)
            sharpness = (_for_each(psf.square().sum(SPACE).mean(1).sqrt(), one) / gain).log()
    joined_channels = math.log(latent.shape[1]) * one

    groups = [size, size * size, texture * size, joined_axes, joined_channels]
    return Reading(
        rule=rule,
        features=torch.stack([one, edges, texture, *groups, sharpness], 1),
        unit=evidence.force * gain / (energy.sqrt() * strongest),
        axis_strengths=axis_strengths,
        corrections=_corrections(problem, evidence, torch.stack([one, texture, size], 1), edges),
        evidence=evidence,
    )


def _corrections(
    problem: Ruled, evidence: Evidence, usual: Tensor, edges: Tensor
) -> dict[str, Tensor]:
    """Most have the ``usual (B, 3)`` features, and one of their own.

    The edges are not among the usual ones. In photographs they go with the texture, so a fit would
    lean on the difference, which is huge in a drawing or a field of stars. TGV takes a bounded one.
    """
    found = {}

    def with_own(feature: Tensor) -> Tensor:
        return torch.cat([usual, _for_each(feature, usual)[:, None]], 1)

    if problem.nonconvexity is not None:
        a = _for_each(problem.nonconvexity, usual)
        name = "nonconvex signal" if problem.layout.axes == 1 else "nonconvex"
        found[name] = with_own(a) * (a / (a + _HALF_NONCONVEX))[:, None]
    if not isinstance(problem, ImageProblem):
        return found
    if evidence.photons is not None and problem.kind.fluorescence:
        psf = cast(Tensor, problem.observation.psf)
        psf = psf / psf.sum(SPACE, keepdim=True)
        spreads = torch.stack([psf.square().sum(SPACE).sqrt(), psf.amax(SPACE)], 2).mean(1).log()
        thin = thinness(problem, evidence.photons * evidence.noise.square())
        own = [_for_each(x, usual) for x in (spreads, thin)]
        found["fluorescence"] = torch.cat([usual[:, :1], *own], 1)
    elif evidence.photons is not None:
        darkness = torch.log1p(1 / evidence.photons.clamp(min=0.05))
        found["blurred counts" if problem.kind.blurred else "counts"] = with_own(darkness)
    if problem.ratio is not None:
        # Smooth surfaces have their second differences in few places, unlike a photograph.
        sparsity = (edges - usual[:, 1]).clamp(0, _MOST_SPARSITY)
        features = [*usual.T[:2], 1 / problem.ratio.clamp(min=0.25), sparsity]
        found["second order"] = torch.stack(features, 1)
    if problem.opponent:
        coupled = problem.layout.coupled and problem.opponent_sets != CHANNELS
        prefix = "coupled " if coupled else ""
        brightness_texture = usual[::CHANNELS, 1]
        is_brightness = torch.arange(len(usual), device=usual.device)[:, None] % CHANNELS == 0
        found[prefix + "brightness"] = with_own(0 * brightness_texture) * is_brightness
        found[prefix + "colour"] = with_own(brightness_texture) * ~is_brightness
    return found


def _axis_strengths(problem: Ruled, one: Tensor) -> tuple[Tensor, Tensor]:
    """The mean factor on the strongest axis, and those on all axes beside it."""
    axes = problem.layout.axes
    if not isinstance(problem, ImageProblem) or problem.axis_factors is None:
        return one, one[:, None].expand(-1, axes)
    means = _for_each(axis_means(problem.axis_factors, axes), one)
    means = torch.where(means.any(1, keepdim=True), means, 1)  # If none counts, any lam will do.
    strongest = means.amax(1)
    return strongest, means / strongest[:, None]


def _for_each(values: Tensor, like: Tensor) -> Tensor:
    """What holds for a whole image, for each of the samples that it is read as."""
    return values.repeat_interleave(len(like) // len(values), 0)
