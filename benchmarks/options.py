"""What one more argument or axis costs, beside the plain call; and the losses, beside kornia's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import kornia
import skimage.restoration
import torch
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv import OGSTV2dLoss, TV2dLoss

from .degrade import gap, gaussian, header, noisy, phantom, photograph, row
from .races import COLUMNS, race
from .timing import fewest_steps, measure, require

_STEPS = 30
_PHOTONS = 30


def losses(device: torch.device) -> None:
    def peer(x: Tensor) -> Tensor:
        return kornia.losses.total_variation(x).mean()

    def gradient(loss: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return torch.autograd.grad(loss(x), x)[0]

    ours: dict[str, Callable[[Tensor], Tensor]] = {
        "`TV2dLoss`": TV2dLoss().to(device),
        "with `isotropic=False`": TV2dLoss(isotropic=False).to(device),
        "`OGSTV2dLoss`": OGSTV2dLoss().to(device),
    }
    header("forward and backward", "kornia's `total_variation`", *ours)
    for shape in ((16, 3, 256, 256), (64, 3, 32, 32)):
        x = torch.rand(shape, device=device, requires_grad=True)
        error = gradient(ours["with `isotropic=False`"], x) - gradient(peer, x)
        require(float(error.abs().max()), 1e-6, "The gradient of anisotropic TV")
        jobs = [partial(gradient, loss, x) for loss in ours.values()]
        theirs, *mine = measure(partial(gradient, peer, x), *jobs)
        ratios = (f"{time}, **{theirs.median / time.median:.1f}×**" for time in mine)
        row("×".join(map(str, shape)), theirs, *ratios)


def options(device: torch.device) -> None:
    clean = photograph().to(device)
    y, counts = noisy(clean, 0.1), torch.poisson(_PHOTONS * clean)
    psf, mask = gaussian(9, 1.5).to(device), torch.rand_like(y) < 0.5
    volume = noisy(phantom(128), 0.1).to(device)
    calls: dict[str, tuple[Callable[..., Tensor], Tensor, float, dict[str, Any]]] = {
        "`ogstv2d`, 512²": (F.ogstv2d, y, 0.015, {}),
        "with `bounds`": (F.ogstv2d, y, 0.015, {"bounds": (0, 1)}),
        "with a `mask`": (F.ogstv2d, y, 0.015, {"mask": mask}),
        "with a 9×9 `psf`": (F.ogstv2d, y, 0.015, {"psf": psf}),
        "with that and `bounds`": (F.ogstv2d, y, 0.015, {"psf": psf, "bounds": (0, 1)}),
        "`tv2d`, Poisson": (F.tv2d, counts, 0.2, {"fidelity": "poisson"}),
        "`tgv2d`": (F.tgv2d, y, 0.08, {}),
        "`tv3d`, 128³": (F.tv3d, volume, 0.06, {}),
        "`ogstv3d`, 128³": (F.ogstv3d, volume, 0.005, {}),
    }

    def job(name: str, train: bool) -> object:
        layer, data, strength, arguments = calls[name]
        data = data.detach().requires_grad_(train)
        lam = data.new_tensor(strength).requires_grad_(train)
        x = layer(data, lam, iters=_STEPS, **arguments)
        return torch.autograd.grad(x, (data, lam), x) if train else x

    plain = next(iter(calls))
    header(f"{_STEPS} steps", "forward", "ratio", "and backward", "ratio")
    for name, (_, data, *_) in calls.items():
        cells = []
        for train in (False, True):
            job(name, train)
            base, time = measure(partial(job, plain, train), partial(job, name, train))
            cells += [time, f"{time.median / data.numel() / (base.median / y.numel()):.1f}"]
        row(name, *cells)


def volumes(device: torch.device) -> None:
    header(*COLUMNS)
    y, lam = noisy(phantom(128), 0.1).to(device), 0.06
    voxels = y.cpu().numpy()
    minimiser = F.tv3d(y, lam, tol=1e-5)

    def chambolle(steps: int) -> Any:
        return skimage.restoration.denoise_tv_chambolle(voxels, lam, eps=0, max_num_iter=steps)

    # Passing iters would select ADMM. The default call has to come at least as near.
    require(gap(F.tv3d(y, lam), minimiser), 1e-3, "A default `tv3d`")
    theirs = fewest_steps(chambolle, minimiser, 64, [])
    against = "scikit-image's Chambolle (one core)"
    race(
        "`tv3d`, 128³, by default; theirs to an RMS of 1e-3",
        against,
        partial(F.tv3d, y, lam),
        theirs,
    )
