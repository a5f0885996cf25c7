"""The trained networks that give `OGSNet.restore` its first guess. They are constants."""

import functools
from importlib.resources import files
from typing import NamedTuple

import torch
from torch import nn

from ._filler import Filler
from ._sharpener import Sharpener
from ._two_scales import TwoScales


class FirstGuesses(NamedTuple):
    """Each is loaded when it is first needed, and is shared by every network of its design."""

    design: TwoScales
    device: torch.device

    @property
    def fill(self) -> nn.Module:
        return _trained(Filler, *self)

    @property
    def sharpen(self) -> nn.Module:
        return _trained(Sharpener, *self)


@functools.cache
def _trained(kind: type[Filler | Sharpener], design: TwoScales, device: torch.device) -> nn.Module:
    path = files(__package__) / f"{kind.__name__.lower()}-{design.name}.pt"
    with torch.inference_mode(False), path.open("rb") as file:
        with torch.device("meta"):  # This draws no random numbers.
            network = kind(design)
        halves = torch.load(file, map_location="cpu", weights_only=True)
        network.load_state_dict({name: x.float() for name, x in halves.items()}, assign=True)
        return network.requires_grad_(False).eval().to(device)
