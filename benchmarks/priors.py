"""The deepinv priors inside proximal gradient descent, on undersampled MRI."""

from functools import partial

import deepinv
import skimage.data
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_ogstv.adapters.deepinv import OGSTVPrior, TVPrior

from .degrade import header, psnr, row
from .timing import measure

_SIDE = 256
_STEPS = 30


@torch.no_grad()
def priors(device: torch.device) -> None:
    phantom = torch.tensor(skimage.data.shepp_logan_phantom()).float()[None, None]
    real = interpolate(phantom, _SIDE, mode="bilinear", antialias=True)
    clean = torch.cat([real, torch.zeros_like(real)], 1).to(device)
    kept = (torch.rand(_SIDE) < 0.25) | ((torch.arange(_SIDE) - _SIDE // 2).abs() < 10)
    physics = deepinv.physics.MRI(mask=kept.float().expand(_SIDE, _SIDE), device=device)
    y = physics(clean) + 0.02 * physics.mask * torch.randn_like(clean)

    def reconstruct(prior: OGSTVPrior, lam: float) -> Tensor:
        solver = deepinv.optim.PGD(deepinv.optim.L2(), prior, lambda_reg=lam, max_iter=_STEPS)
        return solver(y, physics)

    stops = {"`iters=5`": {"iters": 5}, "by default": {}, "`tol=1e-5`": {"tol": 1e-5}}
    header(f"MRI, {_SIDE}², {_STEPS} steps", *stops)
    for kind, lam in ((TVPrior, 0.01), (OGSTVPrior, 0.002)):
        jobs = [partial(reconstruct, kind(**stop), lam) for stop in stops.values()]  # type: ignore[arg-type]
        scores = [float(psnr(job(), clean)) for job in jobs]
        cells = zip(measure(*jobs), scores, strict=True)
        row(f"`{kind.__name__}`", *(f"{time}, {score:.2f} dB" for time, score in cells))
