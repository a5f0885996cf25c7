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
        y = (steps + 0.2 * torch.randn(steps.shape)).to(device, dtype)
        return y.abs() if self.options.get("fidelity") == "poisson" else y

    def __call__(self, y, lam=None, **options):
        return self.function(y, self.lam if lam is None else lam, **self.held(y.device) | options)

    def solve(self, y, lam=None, **options):
        lam = self.lam if lam is None else lam
        return F.solve(self.function, y, lam, **self.held(y.device) | options)

    def held(self, device):
        return {k: v.to(device) if torch.is_tensor(v) else v for k, v in self.options.items()}

    def resized(self, space):
        """A mask does not stretch, and there are always three colours."""
        space = (3, *space[1:]) if "opponent" in self.options else tuple(space)
        options = dict(self.options)
        if "mask" in options:
            options["mask"] = torch.ones(1)
        return self._replace(space=space, options=options)

    @property
    def order(self):
        """How many entries less than the signal a map of lam has."""
        return 2 if self.function is F.trend1d else self.function in (F.tv1d, F.gstv1d, F.mtvd1d)

    def build(self, **options):
        return self.module(self.lam, **self.options | options)


PSF = torch.tensor([[0.1, 0.5, 0.05], [0.0, 0.2, 0.15]])
GAPS = torch.tensor([0, 1, 0.5, 2, 0, 0, 1, 1, 0.7, 1, 0])

DENOISERS = {
    "tv1d": Case(F.tv1d, T.TV1d, (11,), 0.2),
    "tv1d-mm": Case(F.tv1d, T.TV1d, (11,), 0.2, {"method": "mm"}),
    "gstv1d": Case(F.gstv1d, T.GSTV1d, (11,), 0.1),
    "mtvd1d": Case(F.mtvd1d, T.MTVD1d, (11,), 0.2),
    "trend1d": Case(F.trend1d, T.Trend1d, (11,), 0.2),
    "shrink1d": Case(F.ogs_shrink1d, T.OGSShrink1d, (11,), 0.1, {"boundary": "reflect"}),
    "shrink2d": Case(F.ogs_shrink2d, T.OGSShrink2d, (4, 5), 0.05),
    "shrink2d-explicit": Case(F.ogs_shrink2d, T.OGSShrink2d, (4, 5), 0.05, {"method": "explicit"}),
    "tv2d": Case(F.tv2d, T.TV2d, (4, 5), 0.1),
    "ogstv2d": Case(F.ogstv2d, T.OGSTV2d, (4, 5), 0.03),
    "ogstv2d-mm": Case(F.ogstv2d, T.OGSTV2d, (4, 5), 0.03, {"shrink": "mm", "inner_iters": 2}),
    "ogstv2d-explicit": Case(F.ogstv2d, T.OGSTV2d, (4, 5), 0.03, {"shrink": "explicit"}),
    "tgv2d": Case(F.tgv2d, T.TGV2d, (4, 5), 0.1),
    "tv3d": Case(F.tv3d, T.TV3d, (2, 3, 4), 0.1, {"isotropic": False}),
    "ogstv3d": Case(
        F.ogstv3d, T.OGSTV3d, (2, 3, 4), 0.02, {"group_size": 2, "boundary": "circular"}
    ),
}
RESTORERS = {
    "deblur": Case(F.ogstv2d, T.OGSTV2d, (4, 5), 0.01, {"psf": PSF}),
    "impulse": Case(F.tv2d, T.TV2d, (4, 5), 0.4, {"fidelity": "l1", "bounds": (-0.1, 1.1)}),
}
OPTIONS = {
    "tv1d-gaps": Case(F.tv1d, T.TV1d, (11,), 0.2, {"mask": GAPS}),
    "gstv1d-gaps": Case(F.gstv1d, T.GSTV1d, (11,), 0.1, {"mask": GAPS, "nonconvexity": 0.3}),
    "mtvd1d-gaps": Case(F.mtvd1d, T.MTVD1d, (11,), 0.2, {"mask": GAPS}),
    "trend1d-gaps": Case(F.trend1d, T.Trend1d, (11,), 0.2, {"mask": GAPS}),
    "shrink2d-nonconvex": Case(F.ogs_shrink2d, T.OGSShrink2d, (4, 5), 0.05, {"nonconvexity": 0.3}),
    "ogstv2d-nonconvex": Case(F.ogstv2d, T.OGSTV2d, (4, 5), 0.03, {"nonconvexity": 0.3}),
    "opponent": Case(F.ogstv2d, T.OGSTV2d, (3, 4, 5), 0.03, {"opponent": True}),
    "opponent-bounds": Case(
        F.tv2d, T.TV2d, (3, 4, 5), 0.1, {"opponent": True, "bounds": (-0.1, 1.1)}
    ),
    "axes": Case(F.tv3d, T.TV3d, (2, 3, 4), 0.1, {"axis_weights": (0.4, 1, 1.2)}),
    "poisson": Case(F.tv2d, T.TV2d, (4, 5), 0.1, {"fidelity": "poisson"}),
}
LAYERS = DENOISERS | RESTORERS | OPTIONS


def each(table, *names):
    chosen = names or tuple(table)
    return pytest.mark.parametrize("layer", [table[name] for name in chosen], ids=chosen)


def known_fault(reason):
    """The test states the right value, and has to fail until the fault is mended."""
    return pytest.mark.xfail(
        reason=reason, raises=(AssertionError, T.ConvergenceWarning), strict=True
    )


def rms(x):
    return x.square().mean().sqrt().item()


def psnr(x, clean):
    return -10 * (x - clean).square().mean().log10().item()
