"""The noise of an image ``(C, H, W)`` as maps, in its own channels and units."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._terms.colour import to_opponent
from .components import Components, components_of, mixed
from .noise_model import NoiseModel
from .pyramid import enlarged
from .safeguard import safe_noise_models


def noise_deviation(y: Tensor) -> Tensor:
    """Of the noise at each pixel of each channel."""
    components = components_of(y.detach())
    noise_models = safe_noise_models(y, components)
    return _in_channels(
        components, noise_models, [noise_model.variances() for noise_model in noise_models]
    )


def deviation_by_band(y: Tensor, opponent: bool) -> Tensor:
    """``(BANDS, C, H, W)``: that of the white noise that would be as strong in each band."""
    components = components_of(y.detach())
    noise_models = safe_noise_models(y, components)
    if opponent:
        components = components._replace(basis=to_opponent(components.basis, 1))
    by_band = zip(*(noise_model.powers.T for noise_model in noise_models), strict=True)
    return torch.stack([_in_channels(components, noise_models, powers) for powers in by_band])


def _in_channels(
    components: Components, noise_models: list[NoiseModel], variances: Sequence[Tensor]
) -> Tensor:
    """The deviation, from each component's ``variances (BINS,)``."""
    maps = [
        noise_model.at(by_bin, brightness).expand_as(brightness)
        for noise_model, by_bin, brightness in zip(
            noise_models, variances, components.brightness, strict=True
        )
    ]
    deviation = mixed(components.basis.T.square(), torch.stack(maps)).sqrt()
    return enlarged(components.unit * deviation, components.planes.shape[1:])
