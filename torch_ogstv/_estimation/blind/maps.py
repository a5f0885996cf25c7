"""The noise of an image ``(C, H, W)`` as maps, in its own channels and units."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._terms.colour import to_opponent
from .components import Components, components_of, mixed
from .profile import Profile, profiles_of
from .pyramid import enlarged


def noise_deviation(y: Tensor) -> Tensor:
    """Of the noise at each pixel of each channel."""
    components = components_of(y.detach())
    profiles = profiles_of(components)
    return _in_channels(components, profiles, [profile.variances() for profile in profiles])


def deviation_by_band(y: Tensor, opponent: bool) -> Tensor:
    """``(BANDS, C, H, W)``: that of the white noise that would be as strong in each band."""
    components = components_of(y.detach())
    profiles = profiles_of(components)
    if opponent:
        components = components._replace(basis=to_opponent(components.basis, 1))
    by_band = zip(*(profile.powers.T for profile in profiles), strict=True)
    return torch.stack([_in_channels(components, profiles, powers) for powers in by_band])


def _in_channels(
    components: Components, profiles: list[Profile], variances: Sequence[Tensor]
) -> Tensor:
    """The deviation, from each component's ``variances (BINS,)``."""
    maps = [
        profile.at(by_bin, brightness).expand_as(brightness)
        for profile, by_bin, brightness in zip(
            profiles, variances, components.brightness, strict=True
        )
    ]
    deviation = mixed(components.basis.T.square(), torch.stack(maps)).sqrt()
    return enlarged(components.unit * deviation, components.planes.shape[1:])
