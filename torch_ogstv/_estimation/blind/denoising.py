"""An image without its noise."""

import torch
from torch import Tensor

from .components import components_of
from .noise_model import NoiseModel
from .removal import fitted_tuning, removed
from .safeguard import safe_noise_models


def denoised(y: Tensor, sigma: Tensor | None, group_size: int) -> Tensor:
    """For an image ``(C, H, W)``. ``sigma`` is the deviation of white noise, if that is known."""
    components = components_of(y)
    if sigma is None:
        noise_models = safe_noise_models(y, components)
    else:
        noise_models = [NoiseModel.white(sigma / components.unit)] * len(y)
    change = removed(components, noise_models, fitted_tuning(y), group_size)
    # Adding the change leaves what had no noise exactly as it was.
    whole = torch.where(components.seen, y, components.offset)
    # Mixing the channels can overshoot, which no denoiser of one channel would.
    low, high = whole.detach().flatten(1).aminmax(dim=1)
    return (whole + change).clamp(low[:, None, None], high[:, None, None])
