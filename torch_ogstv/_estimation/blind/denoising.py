"""An image without its noise."""

import torch
from torch import Tensor

from .components import components_of
from .noise_model import NoiseModel
from .removal import fitted_tuning, removed
from .safeguard import safe_noise_models

# Between these purities of the finest band, strong noise goes from doubtful to certain.
_DOUBTFUL = 0.25
_CERTAIN = 0.5
_HARMLESS = 0.0145  # of the image's range: to remove such noise changes it by under a hundredth


def denoised(y: Tensor, sigma: Tensor | None, group_size: int) -> Tensor:
    """For an image ``(C, H, W)``. ``sigma`` is the deviation of white noise, if that is known."""
    components = components_of(y)
    if sigma is None:
        low, high = components.planes[0].detach().aminmax()
        noise_models = [
            _tempered(noise_model, high - low) for noise_model in safe_noise_models(y, components)
        ]
    else:
        noise_models = [NoiseModel.white(sigma / components.unit)] * len(y)
    change = removed(components, noise_models, fitted_tuning(y), group_size)
    # Adding the change leaves what had no noise exactly as it was.
    whole = torch.where(components.seen, y, components.offset)
    # Mixing the channels can overshoot, which no denoiser of one channel would.
    low, high = whole.detach().flatten(1).aminmax(dim=1)
    return (whole + change).clamp(low[:, None, None], high[:, None, None])


def _tempered(noise_model: NoiseModel, span: Tensor) -> NoiseModel:
    """Where detail far outweighs the noise, what passes for noise may well be more of it."""
    trust = (noise_model.purity[0] - _DOUBTFUL) / (_CERTAIN - _DOUBTFUL)
    fine_power = noise_model.powers[:, :2].mean()  # The strength follows both of the finest bands.
    harmless = (_HARMLESS * span).square() / fine_power
    if trust >= 1 or harmless >= 1 or fine_power == 0:
        return noise_model
    share = harmless + trust.clamp(min=0) * (1 - harmless)
    return noise_model._replace(powers=share * noise_model.powers)
