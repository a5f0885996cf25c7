"""Time the layers on a GPU, each beside whichever of its peers are installed."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torch_ogstv as T
import torch_ogstv.functional as F

from . import published
from .degrade import gap, header, noisy, phantom, photograph, row
from .timing import Job, describe_machine, fewest_steps, measure, require

_SMALLER_ON_A_CPU = 8  # times, along each large axis


class Race(NamedTuple):
    work: str
    ours: Job
    peers: dict[str, Callable[[], Job]]  # Each imports its peer when it is called.


class Inputs(NamedTuple):
    device: torch.device

    def size(self, n: int) -> int:
        return n if self.device.type == "cuda" else max(n // _SMALLER_ON_A_CPU, 1)

    def picture(self, side: int, *batch: int) -> Tensor:
        """With noise of 0.1."""
        side, clean = self.size(side), photograph()[0, 0].to(self.device)
        tiles = -(-side // len(clean))
        return noisy(clean.tile(tiles, tiles)[:side, :side].expand(*batch or (1, 1), -1, -1), 0.1)


def _training(layer: Callable[[Tensor], Tensor], y: Tensor, *parameters: Tensor) -> Job:
    y = y.detach().requires_grad_()
    inputs = [y, *(layer.to(y.device).parameters() if isinstance(layer, nn.Module) else parameters)]
    grad = torch.randn_like(layer(y))
    return lambda: torch.autograd.grad(layer(y), inputs, grad)


def _tomobar(y: Tensor, lam: float) -> Callable[[int], Any]:
    import cupy
    from tomobar.regularisersCuPy import PD_TV_cupy

    data = cupy.asarray(y[0, 0])
    return lambda steps: PD_TV_cupy(data, lam, steps, lipschitz_const=4.0 * data.ndim)


def _cucim(y: Tensor, lam: float) -> Callable[[int], Any]:
    import cupy
    from cucim.skimage.restoration import denoise_tv_chambolle

    data = cupy.asarray(y[0, 0])
    return lambda steps: denoise_tv_chambolle(data, lam, eps=0, max_num_iter=steps)


def _plain_tv(
    work: str, layer: Callable[..., Tensor], y: Tensor, lam: float, counted: bool = True
) -> Race:
    """Each side takes the fewest steps that come within 1% of the noise of the minimiser.

    That is judged away from the edges, where ToMoBAR has another boundary condition. Unless ours
    are ``counted``, it is a default call.
    """
    space, inner = y.shape[2:], (slice(8, -8),) * (y.ndim - 2)
    minimiser = layer(y, lam, iters=1500 if y.ndim == 4 else 400).view(space)[inner]

    def shortest(solver: Callable[[Tensor, float], Callable[[int], Any]]) -> Job:
        solve = solver(y, lam)
        return fewest_steps(lambda steps: solve(steps).reshape(space)[inner], minimiser, 16, [])

    ours: Job = partial(layer, y, lam)
    if counted:
        ours = shortest(lambda y, lam: lambda steps: layer(y, lam, iters=steps))
    else:
        require(gap(layer(y, lam).view(space)[inner], minimiser), 1e-3, work)
    peers = {"ToMoBAR": _tomobar, "cuCIM": _cucim}
    return Race(work, ours, {name: partial(shortest, peer) for name, peer in peers.items()})


def _images(inputs: Inputs) -> Iterator[Race]:
    for side in (512, 1500, 4096):
        y = inputs.picture(side)
        yield _plain_tv(f"`tv2d`, {y.shape[-1]}²", F.tv2d, y, 0.08)
    volume = noisy(phantom(inputs.size(256)).to(inputs.device), 0.1)[None, None]
    yield _plain_tv(f"`tv3d`, {volume.shape[-1]}³", F.tv3d, volume, 0.06)
    yield _plain_tv("the same, by default", F.tv3d, volume, 0.06, counted=False)

    y = inputs.picture(2048)
    solve = partial(F.ogstv2d, y, 0.015, boundary="circular")
    ours, theirs = partial(solve, iters=30), partial(published.ogstv, y, 0.015, 1.0, 30)
    minimiser = solve(iters=300)
    require(gap(ours(), minimiser), gap(theirs(), minimiser), "`ogstv2d`")
    yield Race(f"`ogstv2d`, {y.shape[-1]}², 30 steps", ours, {"the published ADMM": lambda: theirs})


def _replayed(job: Job) -> Job:
    """The ``job`` has to outlive the result, since it owns what the graph reads."""
    job()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        job()
    return graph.replay


def _deepinv(y: Tensor) -> Job:
    from deepinv.models import TVDenoiser

    lam = y.new_tensor(0.1).requires_grad_()
    return _training(lambda y: TVDenoiser(n_it_max=10, crit=0)(y, lam), y, lam)


def _kornia(y: Tensor) -> Job:
    from kornia.losses import total_variation

    return _training(lambda y: total_variation(y).mean(), y)


def _networks(inputs: Inputs) -> Iterator[Race]:
    for batch, channels, side in ((64, 64, 56), (32, 64, 14), (24, 48, 37)):
        y = torch.randn(inputs.size(batch), channels, side, side, device=inputs.device).relu()
        convolution = partial(_training, nn.Conv2d(channels, channels, 3, padding=1), y)
        for layer, lam in ((T.TV2d, 0.1), (T.OGSTV2d, 0.03), (T.OGSShrink2d, 0.05)):
            ours = _training(layer(lam, iters=10, channels=channels, learn="lam"), y)
            peers: dict[str, Callable[[], Job]] = {"a 3×3 convolution": convolution}
            peers |= {"deepinv": partial(_deepinv, y)} if layer is T.TV2d else {}
            yield Race(f"training `{layer.__name__}`, {len(y)}×{channels}×{side}²", ours, peers)
    y = inputs.picture(1024, 16, 3)
    ours = _training(T.TV2dLoss(isotropic=False), y)
    yield Race(f"`TV2dLoss`, 16×3×{y.shape[-1]}²", ours, {"kornia": partial(_kornia, y)})


def _cusparse(bands: Tensor) -> Job:
    """It solves in place, so each call takes the last one's solution as its right side."""
    import cupy
    from cupy_backends.cuda.libs import cusparse

    _, rows, n = bands.shape
    handle = cupy.cuda.device.get_cusparse_handle()
    operands = (handle, n, *(band.data_ptr() for band in bands), rows, n)
    scratch = cupy.empty(cusparse.sgtsv2StridedBatch_bufferSizeExt(*operands), "b")
    return lambda: (cusparse.sgtsv2StridedBatch(*operands, scratch.data.ptr), bands)


def _signals(inputs: Inputs) -> Iterator[Race]:
    for rows in map(inputs.size, (512, 16_384)):
        lower, diag, upper, rhs = bands = torch.rand(4, rows, 1024, device=inputs.device)
        diag += 2.5
        lower[:, 0] = upper[:, -1] = 0
        ours = partial(F.solve_tridiagonal, lower[:, 1:].clone(), diag, upper[:, :-1].clone(), rhs)
        theirs = partial(_cusparse, bands.clone())
        yield Race(f"`solve_tridiagonal`, {rows:,}×1024", ours, {"cuSPARSE": theirs})


def report(race: Race, graphs: bool) -> None:
    """With ``graphs``, the last column is our time when a CUDA graph replays the launches."""
    race.ours()
    replayed = measure(_replayed(race.ours))[0] if graphs else ""
    for name, make in race.peers.items():
        try:
            theirs = make()
        except ImportError:
            row(race.work, name, *measure(race.ours), "not installed", "", replayed)
            continue
        theirs()
        ours, peer = measure(race.ours, theirs)
        ratio = peer.median / ours.median
        row(
            race.work,
            name,
            ours,
            peer,
            f"**{ratio:.{0 if ratio > 10 else 1 if ratio > 1 else 2}f}×**",
            replayed,
        )


def main() -> None:
    sections = {"images": _images, "networks": _networks, "signals": _signals}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument(
        "--device", type=torch.device, default="cuda", help="on any other, the inputs are smaller"
    )
    given = parser.parse_args()

    print(describe_machine(given.device))
    header("work", "against", "ours", "theirs", "ratio", "ours, replayed")
    for section in given.only:
        torch.manual_seed(0)
        for race in sections[section](Inputs(given.device)):
            report(race, given.device.type == "cuda")


if __name__ == "__main__":
    main()
