"""The noise that may be removed: the estimate, unless a trial takes away more than noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._warning import warn
from .components import Components
from .floor import noise_floor
from .holes import remote
from .noise_model import NoiseModel, marks_of, noise_models_of
from .photons import shot_variances
from .pyramid import enlarged
from .removal import change_of, fitted_tuning
from .signs import Fault, Removal, fault_of

_TILE = 64  # pixels a side
_SMALLEST_TILE = 16
_MOST_TILES = 36
_GROUP_SIZE = 3
_FEWEST_UNCLIPPED = 0.1
_CONFIRMED = 1.15  # The floor confirms an estimate that is up to this factor above it.
_WORTH_SAYING = 1.5  # the factor by which an estimate is lowered
_TINY = 1e-20


class _Trial(NamedTuple):
    removal: Removal
    claimed: float  # the noise's deviation, by the estimate
    fault: Fault | None


@torch.no_grad()
def safe_noise_models(y: Tensor, components: Components) -> list[NoiseModel]:
    """For each component of ``y``. It warns if it holds back."""
    shot = shot_variances(y / components.unit)
    if shot is not None:
        return [NoiseModel.white(x.sqrt()) for x in (components.basis.square() * shot).sum(1)]
    noise_models = noise_models_of(components)
    tile = min(_TILE, min(y.shape[1:]) // 8 * 8)
    if tile < _SMALLEST_TILE:
        return [noise_model.trusted() for noise_model in noise_models]
    sample = _sample(components._replace(noisy=_unclipped(y, components.noisy)), tile)
    trials = [_trial(sample, index, each, tile) for index, each in enumerate(noise_models)]
    verdicts = list(map(_verdict, noise_models, trials))
    if fault := next((fault for _, fault in verdicts if fault), None):
        warn(
            f"What passes for noise in this image is {fault}, and so is probably detail; less "
            "is removed, or none. If you know the noise's deviation, pass sigma=."
        )
        for index, trial in enumerate(trials):  # Detail in one component lies in the others too.
            if trial is not None and trial.fault is None:
                verdicts[index] = _verdict(noise_models[index], trial._replace(fault=Fault(fault)))
    return [noise_model for noise_model, _ in verdicts]


def _trial(sample: Components, index: int, noise_model: NoiseModel, tile: int) -> _Trial | None:
    """What the model removes from one component; ``None`` if that has no noise."""
    counted = _tiles(marks_of(sample.noisy, index), tile)
    if not (noise_model.powers.any() and counted.any()):
        return None
    plane, brightness = sample.planes[index, None], sample.brightness[index]
    variance = noise_model.at(noise_model.variances(), brightness).expand_as(brightness)
    deviation = enlarged(variance[None], plane.shape[1:]).sqrt() + _TINY
    change = change_of(sample, index, noise_model, fitted_tuning(plane), _GROUP_SIZE)
    removal = Removal(_tiles(plane, tile), _tiles(-change / deviation, tile), counted)
    return _Trial(removal, float(variance.mean().sqrt()), fault_of(removal))


def _verdict(noise_model: NoiseModel, trial: _Trial | None) -> tuple[NoiseModel, str | None]:
    """The model to go by, and the fault for which that is much weaker than this one."""
    if trial is None or trial.fault is None:
        return noise_model.trusted(), None
    removal, claimed, fault = trial.removal, trial.claimed, trial.fault
    # Under a spectrum that keeps falling, the noise lies lower still.
    floor = noise_floor(removal.data.masked_fill(~removal.counted, torch.nan))
    floor *= removal.further_fall()
    # The further detail stands above the floor, the less there is to gain beneath it.
    share = 1.0 if claimed < _CONFIRMED * floor else floor / claimed
    safe = claimed * min(share**3 * math.sqrt(fault.noise_share), noise_model.trust)
    held = NoiseModel.white(noise_model.powers.new_tensor(safe))._replace(purity=noise_model.purity)
    return held, fault.name if claimed > _WORTH_SAYING * safe else None


def _unclipped(y: Tensor, noisy: Tensor) -> Tensor:
    """Those away from black and white, if there are enough. Clipping makes noise one-sided."""
    low = y.nan_to_num(torch.inf, torch.inf, torch.inf).amin((1, 2), keepdim=True)
    high = y.nan_to_num(-torch.inf, -torch.inf, -torch.inf).amax((1, 2), keepdim=True)
    extremes = torch.stack([y == low, y == high])
    shared = extremes.sum((2, 3), keepdim=True) > 1  # Some one pixel is the brightest in any image.
    clipped = (extremes & shared).any(0) & (low < high)
    clear = noisy & remote(clipped.any(0, keepdim=True))
    return clear if clear.sum() > _FEWEST_UNCLIPPED * noisy.sum() else noisy


def _sample(components: Components, tile: int) -> Components:
    """Tiles from all over the image, side by side."""
    rows, columns = (n // tile for n in components.planes.shape[1:])
    down = min(rows, max(round(_MOST_TILES**0.5), _MOST_TILES // columns))
    across = min(columns, _MOST_TILES // down)

    def cut(x: Tensor, side: int) -> Tensor:
        for axis, tiles, count in ((1, rows, down), (2, columns, across)):
            starts = [(2 * k + 1) * tiles // (2 * count) * side for k in range(count)]
            x = torch.cat([x.narrow(axis, start, side) for start in starts], axis)
        return x

    return components._replace(
        planes=cut(components.planes.detach(), tile),
        brightness=cut(components.brightness, tile // 2),
        seen=cut(components.seen, tile),
        noisy=cut(components.noisy, tile),
    )


def _tiles(plane: Tensor, tile: int) -> Tensor:
    """On the CPU, where every device gets the same verdict."""
    return plane[0].cpu().unfold(0, tile, tile).unfold(1, tile, tile).flatten(0, 1)
