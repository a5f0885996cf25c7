"""The ``"small"`` network: eight stages at one scale, with nothing carried but the image."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, pad, pixel_shuffle, pixel_unshuffle

from .. import functional as F
from .._modules.layers import OGSShrink2d
from .._modules.storage import assign, load_number, shardable
from ._cosines import SIDE, cosine_patches

_STAGES = 8
_FILTERS = 32
_TRAINED_NOISE = (5 / 255, 50 / 255)

# These are in units of the noise.
_ENERGY_FLOOR = 0.3
_LARGEST_LAM = 4.0

_BIAS_GAIN = 3  # The biases learn this much faster than the other parameters.


class Small:
    """The design, which holds no weights itself."""

    weights = "ogsnet.pt"
    channels = 1
    takes_spectrum = False

    def stages(self, group_size: int) -> nn.ModuleList:
        return nn.ModuleList(Stage(group_size, index) for index in range(_STAGES))

    def estimate(self, y: Tensor) -> Tensor:
        return F.estimate_noise(y.detach())

    def denoise(self, stages: nn.ModuleList, y: Tensor, sigma: Tensor) -> Tensor:
        """``sigma`` is ``(B, 1, 1, 1)`` or of the shape of ``y``, and above zero."""
        height, width = y.shape[2:]
        widths = (0, width % 2, 0, height % 2)
        unit = sigma.mean((2, 3), keepdim=True)
        relative = None
        if sigma.shape[2:] != (1, 1):
            sigma = avg_pool2d(pad(sigma, widths, mode="replicate"), 2)
            relative = sigma / unit

        # In units of the noise, the stages need to know its level only to judge the contrast.
        level = torch.log(10 * sigma.clamp(*_TRAINED_NOISE))
        mean = y.mean((2, 3), keepdim=True)
        x = data = pad((y - mean) / unit, widths)
        cosines = _basis(data)
        for stage in stages:
            x = stage(x, data, level, cosines, relative)
        return x[..., :height, :width] * unit + mean


class Stage(nn.Module):
    """Its filters are held as their DCT coefficients, on which Adam's steps are well scaled."""

    def __init__(self, group_size: int, index: int) -> None:
        super().__init__()
        self.analysis = nn.Parameter(torch.empty(_FILTERS, SIDE * SIDE))
        self.synthesis = nn.Parameter(torch.empty(_FILTERS, SIDE * SIDE))
        self.mixing = nn.Parameter(torch.empty(_FILTERS, _FILTERS))
        self.bias = nn.Parameter(torch.empty(_FILTERS))
        self.level_slope = nn.Parameter(torch.empty(_FILTERS))
        self.step_back = shardable(torch.empty(()))
        self.reset_parameters()
        self.shrink = OGSShrink2d(group_size=group_size, iters=1, learn=("group_weights",))
        # Stages take the four placings of the stride-two grid by turns.
        left = index % 2
        top = (index + 1) // 2 % 2
        self.margins = (2 + left, 2 - left, 2 + top, 2 - top)

    def reset_parameters(self) -> None:
        assign(self.analysis, torch.eye(_FILTERS, SIDE * SIDE))
        assign(self.synthesis, torch.eye(_FILTERS, SIDE * SIDE))
        assign(self.mixing, 0.3 * torch.eye(_FILTERS))
        assign(self.bias, torch.tensor([-1.7] + [-0.9] * (_FILTERS - 1)))
        assign(self.level_slope, torch.zeros(_FILTERS))
        assign(self.step_back, torch.tensor(0.1))

    def forward(
        self, x: Tensor, y: Tensor, level: Tensor, cosines: Tensor, relative: Tensor | None
    ) -> Tensor:
        """``relative`` is the noise at each coefficient, if it is not one everywhere."""
        coefficients = self._analyse(x, cosines)
        if relative is not None:
            coefficients = coefficients / relative
        lam = self._predict_lam(coefficients, level, x.dtype)
        removed = coefficients - self.shrink(coefficients, lam)
        noise = self._synthesise(removed if relative is None else removed * relative, cosines)
        return x + self.step_back.view(()) * (y - x) - noise

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        if self.step_back.ndim:
            load_number(state, prefix + "step_back")
        super()._load_from_state_dict(state, prefix, *others)

    def _analyse(self, x: Tensor, cosines: Tensor) -> Tensor:
        # A 6×6 filter at stride two is a 3×3 filter on the four phases, which runs faster.
        phases = pixel_unshuffle(pad(x, self.margins), 2)
        return conv2d(phases, self._filters(self.analysis, cosines))

    def _predict_lam(self, coefficients: Tensor, level: Tensor, dtype: torch.dtype) -> Tensor:
        offset = _BIAS_GAIN * self.bias[:, None, None] + self.level_slope[:, None, None] * level
        return F.mix_channels(
            coefficients,
            -0.5 * self.mixing,
            onto=offset.to(dtype).expand_as(coefficients),
            floor=_ENERGY_FLOOR,
            top=_LARGEST_LAM,
        )

    def _synthesise(self, coefficients: Tensor, cosines: Tensor) -> Tensor:
        overlaps = (SIDE // 2) ** 2
        transposed = self._filters(self.synthesis / overlaps, cosines).flip(2, 3).transpose(0, 1)
        image = pixel_shuffle(conv2d(coefficients, transposed, padding=2), 2)
        return pad(image, [-margin for margin in self.margins])

    def _filters(self, coefficients: Tensor, cosines: Tensor) -> Tensor:
        patches = (coefficients.to(cosines.dtype) @ cosines).view(-1, 1, SIDE, SIDE)
        return pixel_unshuffle(patches, 2).to(cosines.dtype)


def _basis(like: Tensor) -> Tensor:
    """The last four, which no filter starts as, are high frequencies that others cover."""
    patches = cosine_patches(like).unbind()
    spare = [SIDE * row + column for row, column in ((2, 4), (4, 2), (4, 5), (5, 4))]
    order = [i for i in range(SIDE * SIDE) if i not in spare] + spare
    return torch.stack([patches[i] for i in order])
