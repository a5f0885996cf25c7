"""``--network``: which `OGSNet` an image ``(C, H, W)`` goes through, and how."""

from functools import partial

import torch
from torch import Tensor

from .. import functional as F
from .._estimation.blind.holes import filled
from .._estimation.blind.pyramid import pyramid
from .._problems import pieces
from .._terms.colour import CHANNELS
from ..models import OGSNet

_LEAST_KINSHIP = 0.3  # the correlation of the edges in most pairs of a photograph's channels
_LEVELS = 7
_SMALLEST = 6  # pixels a side
_LASTING = 0.85


class Networks:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.grey = OGSNet.pretrained("grey").to(device)
        self.rgb = OGSNet.pretrained("rgb").to(device)

    def choice(self, y: Tensor) -> OGSNet:
        """NaN marks the gaps."""
        return self.rgb if _is_colour_photograph(filled(y, y.isfinite())) else self.grey

    def denoise(self, y: Tensor, sigma: float | None) -> tuple[Tensor, str]:
        """The result, and the name of the network."""
        whole = filled(y, y.isfinite())
        net = self.choice(whole)
        parts = zip(y.split(net.channels), whole.split(net.channels), strict=True)
        return torch.cat([self._through(net, *part, sigma) for part in parts]), net.name

    def _through(self, net: OGSNet, y: Tensor, whole: Tensor, sigma: float | None) -> Tensor:
        """The noise is read from ``y``, since its filled holes have none."""
        if sigma is None:
            noise = F.noise_spectrum(y, opponent=len(y) == CHANNELS).flatten(0, 1)
        else:
            noise = y.new_tensor(sigma)
        return pieces.in_pieces(partial(self._piece, net), [whole, noise], pieces.SIDE)

    def _piece(self, net: OGSNet, y: Tensor, noise: Tensor) -> Tensor:
        sigma = noise.unflatten(0, (-1, len(y)))[None] if noise.ndim else noise
        x: Tensor = net(y[None].to(self.device), sigma.to(self.device))
        return x[0]


def restore_with(
    net: OGSNet, psf: Tensor | None, sigma: float, y: Tensor, mask: Tensor | None = None
) -> Tensor:
    """The grey network takes one channel at a time, which bounds the memory."""
    psf = None if psf is None else psf.to(y)
    parts = y[None].split(net.channels, 1)
    masks = [None] * len(parts) if mask is None else mask.expand_as(y)[None].split(net.channels, 1)
    pairs = zip(parts, masks, strict=True)
    return torch.cat([net.restore(y, psf=psf, mask=mask, sigma=sigma)[0] for y, mask in pairs])


def _is_colour_photograph(y: Tensor) -> bool:
    """Its channels share their edges, as the dyes of a micrograph do not, and yet they differ."""
    if len(y) != CHANNELS or (y.diff(dim=0) == 0).all():
        return False
    _, _, *smaller = pyramid(y, _LEVELS)
    edges = _edges(smaller[0])
    for image in smaller[1:]:  # The edges of noise fade with each halving, but a scene's do not.
        if min(image.shape[1:]) < _SMALLEST:
            break
        finer, edges = edges, _edges(image)
        if edges.std() > _LASTING * finer.std():
            break
    directions = edges / edges.norm(dim=1, keepdim=True)
    return bool((directions * directions.roll(1, 0)).sum(1).median() > _LEAST_KINSHIP)


def _edges(image: Tensor) -> Tensor:
    return torch.cat([image.diff(dim=axis).flatten(1) for axis in (1, 2)], 1).cpu().double()
