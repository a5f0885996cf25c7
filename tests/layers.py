"""A table of the layers, to cross with each property."""

from typing import NamedTuple

import pytest
import torch

import torch_ogstv as T
import torch_ogstv.functional as F


class Case(NamedTuple):
    function: object
    module: type
    space: tuple
    lam: float
    options: dict = {}  # noqa: RUF012

    def data(self, *batch, dtype=torch.float64, device="cpu"):
        steps = (torch.rand(*batch, *self.space) < 0.15).cumsum(-1) % 2
        return (steps + 0.2 * torch.randn(steps.shape)).to(device, dtype)

    def __call__(self, y, lam=None, **options):
        held = {k: v.to(y.device) if torch.is_tensor(v) else v for k, v in self.options.items()}
        return self.function(y, self.lam if lam is None else lam, **held | options)

    def build(self, **options):
        return self.module(self.lam, **self.options | options)


PSF = torch.tensor([[0.1, 0.5, 0.05], [0.0, 0.2, 0.15]])

DENOISERS = {
    "tv1d": Case(F.tv1d, T.TV1d, (11,), 0.2),
    "tv1d-mm": Case(F.tv1d, T.TV1d, (11,), 0.2, {"method": "mm"}),
    "gstv1d": Case(F.gstv1d, T.GSTV1d, (11,), 0.1),
    "mtvd1d": Case(F.mtvd1d, T.MTVD1d, (11,), 0.2),
    "shrink1d": Case(F.ogs_shrink1d, T.OGSShrink1d, (11,), 0.1, {"boundary": "reflect"}),
    "shrink2d": Case(F.ogs_shrink2d, T.OGSShrink2d, (4, 5), 0.05),
    "shrink2d-explicit": Case(F.ogs_shrink2d, T.OGSShrink2d, (4, 5), 0.05, {"method": "explicit"}),
    "tv2d": Case(F.tv2d, T.TV2d, (4, 5), 0.1),
    "ogstv2d": Case(F.ogstv2d, T.OGSTV2d, (4, 5), 0.03),
    "ogstv2d-mm": Case(F.ogstv2d, T.OGSTV2d, (4, 5), 0.03, {"shrink": "mm", "inner_iters": 2}),
    "ogstv2d-explicit": Case(F.ogstv2d, T.OGSTV2d, (4, 5), 0.03, {"shrink": "explicit"}),
    "tv3d": Case(F.tv3d, T.TV3d, (2, 3, 4), 0.1, {"isotropic": False}),
    "ogstv3d": Case(
        F.ogstv3d, T.OGSTV3d, (2, 3, 4), 0.02, {"group_size": 2, "boundary": "circular"}
    ),
}
RESTORERS = {
    "deblur": Case(F.ogstv2d, T.OGSTV2d, (4, 5), 0.01, {"psf": PSF}),
    "impulse": Case(F.tv2d, T.TV2d, (4, 5), 0.4, {"fidelity": "l1", "bounds": (-0.1, 1.1)}),
}
LAYERS = DENOISERS | RESTORERS


def each(table, *names):
    chosen = names or tuple(table)
    return pytest.mark.parametrize("layer", [table[name] for name in chosen], ids=chosen)


def rms(x):
    return x.square().mean().sqrt().item()


def psnr(x, clean):
    return -10 * (x - clean).square().mean().log10().item()
