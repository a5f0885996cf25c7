"""Telling noise from texture, by a few small perceptrons on an image's `Roughness`.

No one sign tells them apart. Noise is as strong in every cell, flattens out toward low frequencies,
is as strong in the colours as in the brightness, and follows the brightness smoothly. The weights
come from ``python -m training.noise``, on simulated noise alone.

Too high an estimate costs far more than too low a one, and few cells or a busy picture leave room
for doubt. So one more perceptron, from ``python -m training.noise_trust``, sees the same evidence
beside the estimate, and says how much of that to trust.
"""

import functools
import math
from collections.abc import Callable, Sequence
from importlib.resources import files
from typing import Any

import torch
from torch import Tensor, nn

from .bands import BANDS, BIN_SHARES, BINS, SHAPE_STATISTICS, SHARES, Roughness

ENSEMBLE = 4  # perceptrons, whose mean counts: each alone has a few pictures that it gets wrong

_FEATURES = BINS * (BANDS * len(BIN_SHARES) + SHAPE_STATISTICS + 1) + 2 * BANDS * len(SHARES) + 6
_CLAIM_FEATURES = (BINS + 1) * BANDS + 2
_WIDTH = 192
_CAUTION = 3  # The judge has learned on Wiener's filter, which is kinder to detail than TV is.
_JUDGE_WIDTH = 128
_FULL_TRUST = 0.9  # Beyond this output, an estimate is taken just as it is.
_DROPOUT = 0.2
_WIDEST_LOG = 12  # of a ratio of powers
_TINY = 1e-30
_MOST_NOISE = 3  # over a bin's typical power, which is below its mean


def perceptron() -> nn.Module:
    return nn.Sequential(
        nn.Linear(_FEATURES, _WIDTH),
        nn.SiLU(),
        nn.Dropout(_DROPOUT),
        nn.Linear(_WIDTH, _WIDTH),
        nn.SiLU(),
        nn.Linear(_WIDTH, BINS * BANDS),
    )


def ensemble() -> nn.ModuleList:
    return nn.ModuleList(perceptron() for _ in range(ENSEMBLE))


def judge() -> nn.Module:
    return nn.Sequential(
        nn.Linear(_FEATURES + _CLAIM_FEATURES, _JUDGE_WIDTH),
        nn.SiLU(),
        nn.Linear(_JUDGE_WIDTH, _JUDGE_WIDTH),
        nn.SiLU(),
        nn.Linear(_JUDGE_WIDTH, 1),
        nn.Sigmoid(),
    )


def trust(evidence: Tensor) -> float:
    """The share of an estimated deviation to go by, from the `features` and the `claim`."""
    with torch.autocast("cpu", enabled=False):
        return min(float(_trained(judge)(evidence.cpu().float())) / _FULL_TRUST, 1) ** _CAUTION


def noise_powers(plane: Roughness, others: Sequence[Roughness], first: bool) -> Tensor:
    """The noise ``(BINS, BANDS)`` in one component, as variances of white noise."""
    with torch.autocast("cpu", enabled=False):
        evidence = features(plane, others, first).cpu().float()
        logarithms = torch.stack([network(evidence) for network in _trained(ensemble)])
    shares = logarithms.mean(0).view(BINS, BANDS).exp()
    powers = shares.to(plane.overall) * baseline(plane)
    return torch.minimum(powers, _MOST_NOISE * plane.by_bin[..., -1])


def claim(plane: Roughness, powers: Tensor, white: bool) -> Tensor:
    """The features of an estimate ``(BINS, BANDS)``, beside the power that is there."""
    beside_cells = (powers / (plane.by_bin[..., 0] + _TINY)).log().clamp(-_WIDEST_LOG, _WIDEST_LOG)
    kind = powers.new_tensor([white, math.log(plane.cell_size)])
    return torch.cat([beside_cells.flatten(), beside_cells.mean(0), kind])


def baseline(plane: Roughness) -> Tensor:
    """What a perceptron predicts the noise's logarithm beside: the power in quiet cells."""
    return plane.overall[:, 2]


def features(plane: Roughness, others: Sequence[Roughness], first: bool) -> Tensor:
    """They do not change with the data's unit or offset."""
    reference = baseline(plane)[1] + _TINY

    def logarithm(power: Tensor) -> Tensor:
        return (power / reference).log().clamp(-_WIDEST_LOG, _WIDEST_LOG).flatten() / 3

    overall = logarithm(plane.overall)
    by_bin = logarithm(plane.by_bin).view_as(plane.by_bin) - logarithm(baseline(plane))[:, None]
    elsewhere = [logarithm(other.overall) - overall for other in others] or [0 * overall]
    above_darkest = plane.brightness - plane.brightness[0]
    contrast = above_darkest[-1] + _TINY
    cells = sum(map(len, plane.bins))
    kind = [first, bool(others), 3 / math.sqrt(cells), 1 - plane.coverage, 2 * plane.ties]
    return torch.cat(
        [
            overall,
            2 * by_bin.flatten(),
            torch.stack(elsewhere).mean(0),
            plane.shapes.flatten(),
            above_darkest / contrast,
            logarithm(contrast.square()),
            overall.new_tensor(kind),
        ]
    )


@functools.cache
def _trained(make: Callable[[], Any]) -> Any:
    name = "estimator.pt" if make is ensemble else "trust.pt"
    with (files(__package__) / name).open("rb") as file:
        state = torch.load(file, map_location="cpu", weights_only=True)
    with torch.device("meta"):  # This draws no random numbers.
        networks = make()
    networks.load_state_dict(state, assign=True)
    return networks.requires_grad_(False).eval()
