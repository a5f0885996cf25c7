"""The time to compile a layer behind a convolution, forward and backward, with an empty cache."""

import os
from typing import Any

import torch
from torch import nn

import torch_ogstv as T

from .degrade import box, header, row
from .timing import once, seconds

_SIDE = 32
_COUNTS = (6, 60)


def compiling(device: torch.device) -> None:
    os.environ["TORCHINDUCTOR_FORCE_DISABLE_CACHES"] = "1"
    mask = (torch.rand(_SIDE, _SIDE) < 0.7).float()
    layers: dict[str, tuple[Any, dict[str, Any]]] = {
        "`TV1d`, MM": (T.TV1d, {"method": "mm"}),
        "`GSTV1d`": (T.GSTV1d, {}),
        "`GSTV1d`, mask": (T.GSTV1d, {"mask": mask[0]}),
        "`MTVD1d`": (T.MTVD1d, {}),
        "`Trend1d`": (T.Trend1d, {}),
        "`OGSShrink1d`": (T.OGSShrink1d, {}),
        "`OGSShrink2d`": (T.OGSShrink2d, {}),
        "`TV2d`": (T.TV2d, {}),
        "`TV2d`, mask": (T.TV2d, {"mask": mask}),
        "`OGSTV2d`": (T.OGSTV2d, {}),
        "`OGSTV2d`, `psf`": (T.OGSTV2d, {"psf": box(3)}),
        "`TGV2d`": (T.TGV2d, {}),
        "`TV3d`": (T.TV3d, {}),
        "`OGSTV3d`": (T.OGSTV3d, {}),
    }
    _time_to_compile(nn.ReLU(), device)  # The compiler has a start of its own.
    header("layer", "6 steps", "60 steps", "ratio")
    for name, (kind, options) in layers.items():
        made = (kind(0.05, iters=count, learn="lam", **options) for count in _COUNTS)
        few, many = (_time_to_compile(layer, device) for layer in made)
        row(name, seconds(few), seconds(many), f"{many / few:.2f}")


def _time_to_compile(layer: nn.Module, device: torch.device) -> float:
    network = nn.Sequential(nn.Conv2d(1, 2, 1), layer).to(device)
    y = torch.rand(2, 1, _SIDE, _SIDE, device=device)
    network(y).sum().backward()  # The kernels compile first.
    torch.compiler.reset()
    compiled = torch.compile(network, fullgraph=True)
    return once(lambda: compiled(y).sum().backward())
