"""OGSNet against a network of DnCNN's shape, and `restore` against OGSNet."""

import copy
import itertools
from functools import partial
from typing import Any

import torch
from torch import nn

from torch_ogstv.models import OGSNet

from .degrade import header, row, shake
from .timing import measure

_DEPTH = 17
_WIDTH = 64
_JOBS = {
    "blur": ("psf",),
    "circular blur": ("psf", "boundary"),
    "gaps": ("mask",),
    "blur and gaps": ("psf", "mask"),
}


def dncnn(channels: int) -> nn.Module:
    """With random weights, and its batch norms taken as folded into the convolutions."""
    widths = [channels, *[_WIDTH] * (_DEPTH - 1), channels]
    layers: list[nn.Module] = []
    for before, after in itertools.pairwise(widths):
        layers += [nn.Conv2d(before, after, 3, padding=1), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers[:-1])


@torch.inference_mode()
def denoisers(device: torch.device) -> None:
    header("one 512² image", "ours", "DnCNN's shape", "ratio", "that, channels-last", "ratio")
    for name in ("small", "grey", "rgb"):
        net = OGSNet.pretrained(name).to(device)
        y = torch.rand(1, net.channels, 512, 512, device=device)
        peer = dncnn(net.channels).to(device)
        tuned = copy.deepcopy(peer).to(memory_format=torch.channels_last)
        jobs = [partial(net, y, 0.1), partial(peer, y), partial(tuned, y)]
        for job in jobs:
            job()
        ours, *theirs = measure(*jobs, rounds=5)
        cells = [(time, f"**{time.median / ours.median:.1f}×**") for time in theirs]
        row(f'`OGSNet.pretrained("{name}")`', ours, *cells[0], *cells[1])

    header("`restore`, in calls of the network", "side", *_JOBS)
    for name, side in itertools.product(("grey", "rgb"), (256, 512)):
        net = OGSNet.pretrained(name).to(device)
        y = torch.rand(1, net.channels, side, side, device=device)
        given: dict[str, Any] = {
            "psf": shake(19, 4).to(device),
            "mask": y[0, 0] > 0.5,
            "boundary": "circular",
        }
        jobs = [partial(net, y, 0.01)]
        for keys in _JOBS.values():
            jobs.append(partial(net.restore, y, sigma=0.01, **{key: given[key] for key in keys}))
        call, *times = measure(*jobs, rounds=9)
        row(f'`"{name}"`', side, *(f"{time.median / call.median:.1f}" for time in times))
