"""The deepinv priors inside deepinv's FISTA."""

from functools import partial
from typing import Any

import deepinv
import torch
from torch import Tensor

from torch_ogstv.adapters.deepinv import OGSTVPrior, TVPrior

from .degrade import header, psnr, row
from .inverse import Task, ct, mri
from .timing import measure

_STOPS: dict[str, dict[str, Any]] = {"`iters=3`": {"iters": 3}, "by default": {}}


@torch.no_grad()
def priors(device: torch.device) -> None:
    def reconstruct(task: Task, prior: OGSTVPrior, share: float, steps: int) -> Tensor:
        options = {"lambda_reg": share * task.lam, "stepsize": 0.95, "max_iter": steps}
        solver = deepinv.optim.FISTA(deepinv.optim.L2(), prior, **options)
        return solver(task.y.to(device), task.physics.to(device)).cpu()

    header("problem", "prior", *_STOPS)
    for name, task, steps in (("MRI, 256²", mri(256), 30), ("CT, 96²", ct(96), 100)):
        for kind, share in ((TVPrior, 1), (OGSTVPrior, 0.2)):
            jobs = [partial(reconstruct, task, kind(**s), share, steps) for s in _STOPS.values()]
            scores = [float(psnr(job(), task.clean)) for job in jobs]
            cells = (f"{t}, {dB:.2f} dB" for t, dB in zip(measure(*jobs), scores, strict=True))
            row(f"{name}, {steps} steps", f"`{kind.__name__}`", *cells)
