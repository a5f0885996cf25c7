"""An unrolled denoiser with learned filters and learned overlapping-group shrinkage."""

import math
from importlib.resources import files
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad, pixel_shuffle, pixel_unshuffle

from .._modules.layers import OGSShrink2d
from .._modules.storage import assign, load_number, shardable
from .._problems import checks as check

_STAGES = 8
_FILTERS = 32
_SIDE = 6  # of a filter, which is applied at every second pixel
_TRAINED_NOISE = (5 / 255, 50 / 255)

# These are in units of the noise.
_ENERGY_FLOOR = 0.3
_LARGEST_LAM = 4

_BIAS_GAIN = 3  # The biases learn this much faster than the other parameters.


class OGSNet(nn.Module):
    """A grey-image denoiser for white Gaussian noise, with under 30,000 parameters.

    Each of eight stages filters the image, shrinks the coefficients in overlapping groups, takes
    what was shrunk away out of the image, and steps back toward the input. The shrinkage's ``lam``
    is a map, predicted from the energy in all the filters at each place. That ties the groups
    together across filters, and spares large coefficients as a non-convex penalty would.

    Args:
        group_size: the side of the groups. The pretrained weights are for 3.

    >>> net = OGSNet.pretrained()
    >>> net(torch.rand(2, 1, 37, 50), 25 / 255).shape
    torch.Size([2, 1, 37, 50])
    """

    def __init__(self, group_size: int = 3) -> None:
        super().__init__()
        self.stages = nn.ModuleList(_Stage(group_size, index) for index in range(_STAGES))

    @classmethod
    def pretrained(cls) -> "OGSNet":
        """The network for images in [0, 1] and ``sigma`` from 5/255 to 50/255."""
        net = cls()
        with (files(__package__) / "ogsnet.pt").open("rb") as file:
            net.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
        return net.eval()

    def reset_parameters(self) -> None:
        """Go back to the untrained start, as is needed after ``to_empty``."""
        for module in self.stages.modules():
            if isinstance(module, (_Stage, OGSShrink2d)):
                module.reset_parameters()

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise ``y (B, 1, H, W)``. ``sigma`` is a number, ``(B,)`` or ``(B, 1, 1, 1)``."""
        check.data(y, "y", 2, complex_ok=False)
        if y.ndim != 4 or y.shape[1] != 1:
            raise ValueError(
                f"y has shape {tuple(y.shape)}; pass grey images of shape (B, 1, H, W)."
            )
        if isinstance(sigma, Tensor) and sigma.ndim == 1:
            sigma = sigma.view(-1, 1, 1, 1)
        data = y.to(torch.promote_types(y.dtype, torch.float32))
        sigma = check.parameter(sigma, "sigma", data, (y.shape[0], 1, 1, 1)).clamp(min=1e-12)
        if y.numel() == 0:
            return y.clone()

        # In units of the noise, the stages need to know its level only to judge the contrast.
        level = torch.log(10 * sigma.clamp(*_TRAINED_NOISE))
        mean = data.mean((2, 3), keepdim=True)
        height, width = y.shape[2:]
        x = data = pad((data - mean) / sigma, (0, width % 2, 0, height % 2))
        cosines = _cosine_patches(data)
        for stage in self.stages:
            x = stage(x, data, level, cosines)
        return (x[..., :height, :width] * sigma + mean).to(y.dtype)


class _Stage(nn.Module):
    """Its filters are held as their DCT coefficients, on which Adam's steps are well scaled."""

    def __init__(self, group_size: int, index: int) -> None:
        super().__init__()
        self.analysis = nn.Parameter(torch.empty(_FILTERS, _SIDE * _SIDE))
        self.synthesis = nn.Parameter(torch.empty(_FILTERS, _SIDE * _SIDE))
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
        assign(self.analysis, torch.eye(_FILTERS, _SIDE * _SIDE))
        assign(self.synthesis, torch.eye(_FILTERS, _SIDE * _SIDE))
        assign(self.mixing, 0.3 * torch.eye(_FILTERS))
        assign(self.bias, torch.tensor([-1.7] + [-0.9] * (_FILTERS - 1)))
        assign(self.level_slope, torch.zeros(_FILTERS))
        assign(self.step_back, torch.tensor(0.1))

    def forward(self, x: Tensor, y: Tensor, level: Tensor, cosines: Tensor) -> Tensor:
        coefficients = self._analyse(x, cosines)
        lam = self._predict_lam(coefficients, level, x.dtype)
        noise = self._synthesise(coefficients - self.shrink(coefficients, lam), cosines)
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
        energy = torch.log(coefficients.square() + _ENERGY_FLOOR).flatten(2)
        mixing = self.mixing.to(dtype).expand(energy.shape[0], -1, -1)
        offset = _BIAS_GAIN * self.bias[:, None] + self.level_slope[:, None] * level.flatten(2)
        logits = offset - 0.5 * torch.bmm(mixing, energy)
        return _LARGEST_LAM * logits.sigmoid().view_as(coefficients)

    def _synthesise(self, coefficients: Tensor, cosines: Tensor) -> Tensor:
        overlaps = (_SIDE // 2) ** 2
        transposed = self._filters(self.synthesis / overlaps, cosines).flip(2, 3).transpose(0, 1)
        image = pixel_shuffle(conv2d(coefficients, transposed, padding=2), 2)
        return pad(image, [-margin for margin in self.margins])

    def _filters(self, coefficients: Tensor, cosines: Tensor) -> Tensor:
        patches = (coefficients.to(cosines.dtype) @ cosines).view(-1, 1, _SIDE, _SIDE)
        return pixel_unshuffle(patches, 2).to(cosines.dtype)


def _cosine_patches(like: Tensor) -> Tensor:
    """The orthonormal 2-D DCT, a patch to a row. The last four, which no filter starts as, are
    high frequencies that their neighbours cover."""
    index = torch.arange(_SIDE, dtype=like.dtype, device=like.device)
    cosines = torch.cos(math.pi * index[:, None] * (index + 0.5) / _SIDE)
    cosines = cosines / cosines.norm(dim=1, keepdim=True)
    patches = torch.kron(cosines, cosines).unbind()
    spare = [_SIDE * row + column for row, column in ((2, 4), (4, 2), (4, 5), (5, 4))]
    order = [i for i in range(_SIDE * _SIDE) if i not in spare] + spare
    return torch.stack([patches[i] for i in order])
