"""The signal layers at their defaults, in float32, on long signals.

A cell is the distance from the minimiser over the noise, and the error of the gradient for ``lam``.
The references are those of `unphotographic`.
"""

import argparse
from collections.abc import Callable

import torch
from torch import Tensor

import torch_ogstv.functional as F

from .degrade import header, row
from .unphotographic import Input, Layer, Shape, examine

_LENGTH = 100_000
_NOISE = 0.1


def _signal(clean: Callable[[Tensor], Tensor], seen: float = 1) -> Callable[[Shape], Input]:
    def make(_: Shape) -> Input:
        y = clean(torch.linspace(0, 1, _LENGTH)) + _NOISE * torch.randn(_LENGTH)
        return Input(y, _NOISE, None if seen == 1 else torch.rand(_LENGTH) < seen)

    return make


INPUTS = {
    "a broken line": _signal(lambda t: 4 * (t - 0.3).abs() - 3 * (t - 0.7).abs()),
    "long stretches": _signal(lambda t: (12 * t).floor() % 3),
    "a steep drift": _signal(lambda t: 1000 * t + torch.sin(40 * t)),
    "half seen": _signal(lambda t: torch.sin(9 * t), seen=0.5),
}
LAYERS = {
    "`tv1d`, 30σ": Layer(F.tv1d, 30, {}),
    "`gstv1d`, σ": Layer(F.gstv1d, 1, {}),
    "`gstv1d`, 10σ": Layer(F.gstv1d, 10, {}),
    "`mtvd1d`, 30σ": Layer(F.mtvd1d, 30, {}),
    "`trend1d`, 100σ": Layer(F.trend1d, 100, {}),
    "`trend1d`, 15,000σ": Layer(F.trend1d, 15_000, {}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    torch.set_num_threads(1)
    header("distance; error of the gradient for `lam`", *INPUTS)
    for name, layer in LAYERS.items():
        cells = [examine(layer, make, seed, for_y=False) for make in INPUTS.values()]
        row(
            name,
            *(f"{x.distance:.1%}; {x.lam_error or 0:.1%}" + " (warns)" * x.warned for x in cells),
        )


if __name__ == "__main__":
    main()
