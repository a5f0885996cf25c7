"""The noise in each component of an image, by scale and by brightness."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..noise import noise_level
from .bands import BANDS, BINS, Roughness, roughness_of
from .components import Components
from .judge import noise_powers

Reading = tuple[Roughness, list[Roughness], bool]  # as the judge takes it

_MOST_BEYOND = 4.0  # The variance may rise by this factor beyond the brightest bin.


class Profile(NamedTuple):
    """Of one component."""

    powers: Tensor  # (BINS, BANDS): the variance of white noise that is as strong in that band
    brightness: Tensor | None  # (BINS,), rising; None if the bins are alike

    @staticmethod
    def white(deviation: Tensor) -> "Profile":
        return Profile(deviation.square().expand(BINS, BANDS), brightness=None)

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
def profiles_of(components: Components) -> list[Profile]:
    """A component with too little to read is taken to have white noise."""
    profiles = []
    for index, reading in enumerate(read_planes(components)):
        if reading is None:
            plane = components.planes[index].masked_fill(
                ~marks_of(components.seen, index), torch.nan
            )
            profiles.append(Profile.white(noise_level(plane[None, None])[0].nan_to_num()))
        else:
            profiles.append(Profile(noise_powers(*reading), reading[0].brightness))
    return profiles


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
