"""Our layers against their peers, at equal accuracy."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import prox_tv
import skimage.data
import skimage.restoration
import torch
from deepinv.models import TGVDenoiser, TVDenoiser
from matplotlib.figure import Figure
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv._terms.blur import transfer_function

from . import peers, published
from .degrade import (
    blur,
    gap,
    gaussian,
    header,
    noisy,
    photograph,
    row,
    salt_and_pepper,
    trends,
)
from .timing import Job, fewest_steps, measure, once, require

COLUMNS = ("work", "against", "ours", "theirs", "ratio")


def steps_signal(*shape: int) -> Tensor:
    """Levels of unit variance that last about 50 samples, in noise of 0.5."""
    segment = (torch.rand(shape) < 0.02).cumsum(-1)
    return noisy(torch.randn(shape, dtype=torch.float64).gather(-1, segment), 0.5)


def race(work: str, against: str, ours: Job, theirs: Job, limit: float | None = None) -> None:
    if limit is not None:
        require(gap(ours(), theirs()), limit, work)
    mine, other = measure(ours, theirs)
    row(work, against, mine, other, f"**{other.median / mine.median:.1f}×**")


def signals(device: torch.device) -> None:
    header(*COLUMNS)
    for name, shape in (("512×1024 float64", (512, 1024)), ("one signal of 2²⁰", (1, 1 << 20))):
        y = steps_signal(*shape)
        methods = ("condat", "hybridtautstring", "linearizedtautstring", "dp", "condattautstring")
        jobs = {method: partial(peers.tv_rows, y.numpy(), 1.0, method) for method in methods}
        best = min(jobs, key=lambda method: min(once(jobs[method]) for _ in range(3)))
        race(
            f"`tv1d`, {name}",
            f"prox_tv `{best}` (one core)",
            partial(F.tv1d, y.to(device), 1.0),
            jobs[best],
            1e-9,
        )

    y = steps_signal(512, 1024)
    bands = [torch.rand_like(y[:, 1:]), 2.5 + torch.rand_like(y), torch.rand_like(y[:, 1:]), y]
    ours = partial(F.solve_tridiagonal, *(band.to(device) for band in bands))
    theirs = partial(peers.gtsv_rows, *(band.numpy() for band in bands))
    race("`solve_tridiagonal`, 512×1024 float64", "LAPACK `gtsv` (one core)", ours, theirs, 1e-12)

    # The two start differently, so they agree only as far as both have converged.
    ours = partial(F.gstv1d, y.to(device, torch.float32), 0.3, iters=30)
    theirs = partial(peers.gstv_rows, y.numpy(), 0.3, 3, 30)
    race(
        "`gstv1d`, 512×1024 float32, 30 steps",
        "MM on `solveh_banded` (one core)",
        ours,
        theirs,
        1e-3,
    )

    ours = partial(F.mtvd1d, y.to(device), 1.0, iters=10)
    theirs = partial(peers.mtvd_rows, y.numpy(), 1.0, 0.7, 10)
    race("`mtvd1d`, 512×1024 float64, 10 steps", "FBS on prox_tv (one core)", ours, theirs, 1e-9)


def total_variation(device: torch.device, plot: Path) -> None:
    header(*COLUMNS)
    y, lam = noisy(photograph(), 0.1).to(device), 0.08
    pixels = y[0, 0].cpu().numpy()

    def chambolle(steps: int) -> Any:
        return skimage.restoration.denoise_tv_chambolle(pixels, lam, eps=0, max_num_iter=steps)

    def deepinv(tau: float, steps: int) -> Any:
        return TVDenoiser(tau=tau, n_it_max=steps, crit=0)(y, lam)

    def proxtv(method: str, steps: int) -> Any:
        return prox_tv.tv1_2d(
            pixels.astype(float), lam, n_threads=2, max_iters=steps, method=method
        )

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for isotropic, axes in zip((True, False), figure.subplots(1, 2, sharey=True), strict=True):
        minimiser = F.tv2d(y.double(), lam, isotropic=isotropic, tol=1e-6)
        contenders: dict[str, Callable[[int], Any]] = {
            "torch_ogstv": lambda steps, isotropic=isotropic: F.tv2d(
                y, lam, isotropic=isotropic, iters=steps
            )  # type: ignore[misc]
        }
        if isotropic:
            tau = min(
                (0.01, 0.03, 0.05, 0.1, 0.2), key=lambda tau: gap(deepinv(tau, 40), minimiser)
            )
            contenders["scikit-image's Chambolle (one core)"] = chambolle
            contenders[f"deepinv's `TVDenoiser`, `tau={tau}`"] = partial(deepinv, tau)
        else:
            method = min(
                ("dr", "pd", "yang", "kolmogorov"),
                key=lambda m: once(fewest_steps(partial(proxtv, m), minimiser, 4, [])),
            )
            cores = "" if method in ("dr", "pd") else " (one core)"
            contenders[f"prox_tv's `tv1_2d`, `{method}`{cores}"] = partial(proxtv, method)
        jobs = {}
        for name, solve in contenders.items():
            curve: list[tuple[float, float]] = []
            jobs[name] = fewest_steps(solve, minimiser, 2, curve)
            axes.loglog(
                *zip(*sorted(curve, key=lambda point: -point[1]), strict=True),
                ".-",
                label=name.replace("`", ""),
            )
        kind, ours = "isotropic" if isotropic else "anisotropic", jobs.pop("torch_ogstv")
        for name, job in jobs.items():
            race(f"`tv2d`, 512², {kind}, to an RMS of 1e-3", name, ours, job)
        axes.axhline(1e-3, color="grey", linewidth=0.5)
        axes.set(
            title=f"{kind} TV, 512²",
            xlabel="seconds",
            ylabel="RMS from the minimiser" * isotropic,
            ylim=(5e-4, 0.2),
        )
        axes.tick_params(which="minor", labelbottom=False)
        axes.legend(fontsize="small", loc="upper right")
    figure.savefig(plot)


def groups(device: torch.device) -> None:
    header(*COLUMNS)
    clean, psf, eager = photograph(), gaussian(7, 2), "the published ADMM, eager"

    def no_worse(work: str, y: Tensor, lam: float, steps: int, theirs: Job, **options: Any) -> None:
        solve = partial(F.ogstv2d, y, lam, boundary="circular", **options)
        minimiser = solve(iters=10 * steps)
        require(gap(solve(iters=steps), minimiser), gap(theirs(), minimiser), work)
        race(work, eager, partial(solve, iters=steps), theirs)

    y = noisy(clean, 0.1).to(device)
    no_worse("`ogstv2d`, 512², 30 steps", y, 0.015, 30, partial(published.ogstv, y, 0.015, 1.0, 30))

    patches = y[0, 0, :384, :384].unfold(0, 96, 96).unfold(1, 96, 96).reshape(16, 1, 96, 96)
    inputs = patches.requires_grad_(), y.new_tensor(0.015).requires_grad_()

    def gradient(layer: Callable[..., Tensor]) -> Tensor:
        return torch.autograd.grad(layer(*inputs).square().sum() / 2, inputs)[0]

    ours = partial(gradient, partial(F.ogstv2d, boundary="circular", iters=20))
    theirs = partial(gradient, partial(published.ogstv, rho=1.0, steps=20))
    race(
        "`ogstv2d` and its gradient, 16×96², 20 steps", "autograd through that", ours, theirs, 1e-2
    )

    transfer = transfer_function(psf.to(device), y, 2)
    data = noisy(blur(clean, psf), 0.005).to(device)
    theirs = partial(published.ogstv, data, 5e-5, 4e-3, 30, transfer)
    no_worse("deblurring, 512², 30 steps", data, 5e-5, 30, theirs, psf=psf.to(device))
    data = salt_and_pepper(blur(clean, psf), 0.3).to(device)
    theirs = partial(published.ogstv, data, 0.01, 0.3, 30, transfer, 15.0)
    no_worse(
        "L1 deblurring, 512², 30 steps", data, 0.01, 30, theirs, psf=psf.to(device), fidelity="l1"
    )

    ours = partial(F.ogs_shrink2d, y - 0.5, 0.02, iters=30)
    race(
        "`ogs_shrink2d`, 512², 30 steps",
        "the same MM, eager",
        ours,
        partial(published.shrink, y - 0.5, 0.02, 30),
        1e-6,
    )


def second_order(device: torch.device) -> None:
    header(*COLUMNS)
    for name, shape in (("one signal of 10,000", (1, 10_000)), ("32×1000", (32, 1000))):
        y = noisy(trends(*shape), 0.1).double()
        lam = float(F.suggest_lam(F.trend1d, y).median())
        minimiser = torch.tensor(peers.trend_rows(y.numpy(), lam, 1e-10))
        data = y.to(device)
        ours = fewest_steps(lambda n: F.trend1d(data, lam, iters=n), minimiser, 4, [])  # noqa: B023
        # The loosest of its tolerances that comes as near.
        jobs = (partial(peers.trend_rows, y.numpy(), lam, 10.0**-digits) for digits in range(1, 9))
        theirs = next(job for job in jobs if gap(job(), minimiser) <= 1e-3)
        race(f"`trend1d`, {name}, to 1e-3", "CVXPY with Clarabel", ours, theirs)

    # Its strengths are 0.1 and 0.15 times its argument, and its differences are laid out otherwise.
    y = noisy(photograph()[..., 128:384, 128:384], 0.1).to(device)

    def tgv(steps: int) -> Tensor:
        return F.tgv2d(y, 0.08, 1.5, iters=steps)

    def peer(steps: int) -> Tensor:
        return TGVDenoiser(n_it_max=steps, crit=0)(y, 0.8)

    race(
        "`tgv2d`, 256², to 1e-3",
        "deepinv's `TGVDenoiser`",
        fewest_steps(tgv, tgv(1000), 8, []),
        fewest_steps(peer, peer(6000), 128, []),
    )
