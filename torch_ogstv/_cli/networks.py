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

_LEAST_KINSHIP = 0.3  # the correlation between the edges in any two channels of a photograph


class Networks:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.grey = OGSNet.pretrained("grey").to(device)
        self.rgb = OGSNet.pretrained("rgb").to(device)

    def denoise(self, y: Tensor, sigma: float | None) -> tuple[Tensor, str]:
        """The result, and the name of the network."""
        whole = filled(y, y.isfinite())
        net = self.rgb if _is_colour_photograph(whole) else self.grey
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


def _is_colour_photograph(y: Tensor) -> bool:
    """Its channels share their edges, as the dyes of a micrograph do not, and yet they differ."""
    if len(y) != CHANNELS or (y.diff(dim=0) == 0).all():
        return False
    small = pyramid(y, levels=3)[-1]  # Little noise is left at this size.
    edges = torch.cat([small.diff(dim=axis).flatten(1) for axis in (1, 2)], 1).cpu().double()
    directions = edges / edges.norm(dim=1, keepdim=True)
    return bool((directions @ directions.T).min() > _LEAST_KINSHIP)
