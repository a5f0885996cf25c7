"""The noise in each component of an image, by scale and by brightness."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ..noise import noise_level
from .bands import BANDS, BINS, WHITE_VARIANCES, Roughness, roughness_of
from .components import Components
from .estimator import claim, features, noise_powers, trust

Reading = tuple[Roughness, list[Roughness], bool]  # as the estimator takes it

_MOST_BEYOND = 4.0  # The variance may rise by this factor beyond the brightest bin.
_ALIKE = 1.7  # Noise whose variances lie within this factor is taken for white and even.
_EVEN = 1.5  # Chance alone spreads the cells of white noise by about 1.35.
_STROKE = 3  # pixels from the ground
_LEAST_INSIDE = 0.1
_LEAST_PURITY = 1e-6


class NoiseModel(NamedTuple):
    """Of one component."""

    powers: Tensor  # (BINS, BANDS): the variance of white noise that is as strong in that band
    brightness: Tensor | None  # (BINS,), rising; None if the noise is white and even
    purity: Tensor  # (BANDS,): the share of the noise in the power of a typical cell
    trust: float = 1.0  # the share of its deviation that the evidence bears out

    @staticmethod
    def white(deviation: Tensor) -> "NoiseModel":
        return NoiseModel(deviation.square().expand(BINS, BANDS), None, deviation.new_ones(BANDS))

    def variances(self) -> Tensor:
        """At a pixel, for each bin."""
        return self.powers @ self.powers.new_tensor(WHITE_VARIANCES) / sum(WHITE_VARIANCES)

    def trusted(self) -> "NoiseModel":
        return self._replace(powers=self.trust**2 * self.powers, trust=1.0)

    def at(self, variances: Tensor, brightness: Tensor) -> Tensor:
        """``variances (BINS,)`` as a map: straight between the bins, and on past the last."""
        knots = self.brightness
        if knots is None:
            return variances[0]
        above = torch.bucketize(brightness, knots).clamp(1, BINS - 1)
        width = knots.diff().clamp(min=torch.finfo(knots.dtype).eps)[above - 1]
        way = ((brightness - knots[above - 1]) / width).clamp(min=0)
        line = torch.lerp(variances[above - 1], variances[above], way)
        beyond = line.clamp(variances[-1], _MOST_BEYOND * variances[-1])
        return torch.where(way > 1, beyond, line)


@torch.no_grad()
def noise_models_of(components: Components) -> list[NoiseModel]:
    noise_models = []
    for index, reading in enumerate(read_planes(components)):
        noise_model = estimated(components, index, reading)
        if reading is not None and noise_model.powers.any():
            noise_model = noise_model._replace(trust=trust(evidence_for(noise_model, reading)))
        noise_models.append(noise_model)
    return noise_models


def evidence_for(noise_model: NoiseModel, reading: Reading) -> Tensor:
    white = noise_model.brightness is None
    return torch.cat([features(*reading), claim(reading[0], noise_model.powers, white)])


def estimated(components: Components, index: int, reading: Reading | None) -> NoiseModel:
    """If the noise is white, or there is too little to read, a median measures it best."""
    if (reading is None or reading[0].cell_size < 1) and _drawn(components, index):
        return NoiseModel.white(components.planes.new_zeros(()))
    if reading is None or reading[0].cell_size < 1 or _only_noise(reading[0]):
        return NoiseModel.white(_white_level(components, index))
    roughness = reading[0]
    powers = noise_powers(*reading)
    by_band = powers.mean(0)
    by_bin = powers[:, 0]
    if by_band[1] < _ALIKE * by_band[0] and by_bin.max() < _ALIKE * by_bin.min():
        level = _white_level(components, index)
        if level.square() < _ALIKE * by_band[0]:
            return NoiseModel.white(level)
    purity = (by_band / roughness.overall[:, 3]).nan_to_num(0).clamp(_LEAST_PURITY, 1)
    return NoiseModel(powers, roughness.brightness, purity)


def _drawn(components: Components, index: int) -> bool:
    """Strokes lie close to an exactly flat ground everywhere, which a noisy object does not."""
    noisy = marks_of(components.noisy, index)
    ground = marks_of(components.seen, index) & ~noisy
    beside = max_pool2d(ground.float(), 2 * _STROKE + 1, stride=1, padding=_STROKE) > 0
    return bool((noisy & ~beside).sum() < _LEAST_INSIDE * noisy.sum())


def _only_noise(roughness: Roughness) -> bool:
    """No texture is as strong in every cell and in both of the finest bands."""
    _, quiet, _, typical, busy = roughness.overall.T
    return bool(busy[0] < _EVEN * quiet[0] and typical[1] < _EVEN * typical[0])


def _white_level(components: Components, index: int) -> Tensor:
    plane = components.planes[index].masked_fill(~marks_of(components.seen, index), torch.nan)
    return noise_level(plane[None, None])[0].nan_to_num()


def read_planes(components: Components) -> list[Reading | None]:
    """Each component beside the first, and the first beside all the others."""
    planes = [
        roughness_of(
            plane[None],
            components.brightness[index, None],
            marks_of(components.seen, index),
            marks_of(components.noisy, index),
        )
        for index, plane in enumerate(components.planes.detach())
    ]
    readings: list[Reading | None] = []
    for index, plane in enumerate(planes):
        others = [x for x in (planes[:1] if index else planes[1:]) if x is not None]
        others = [x for x in others if plane is not None and _comparable(x, plane)]
        readings.append(None if plane is None else (plane, others, index == 0 or not others))
    return readings


def _comparable(other: Roughness, plane: Roughness) -> bool:
    """An empty component, as in grey that is stored as colour, says nothing."""
    return bool(other.overall.mean() > 1e-8 * plane.overall.mean())


def marks_of(marks: Tensor, index: int) -> Tensor:
    """Those of one component, which may be those of all."""
    return marks[index % len(marks), None]
