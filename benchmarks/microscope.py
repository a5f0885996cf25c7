"""A simulated fluorescence microscope: its blurs, its specimens and Richardson-Lucy's iteration."""

import math
from collections.abc import Callable, Iterator

import scipy.ndimage
import torch
from torch import Tensor

Shape = tuple[int, int, int]


def widefield(shape: Shape, aperture: float, defocus: float) -> Tensor:
    """``aperture`` is the pupil's radius in cycles a pixel, and ``defocus`` its phase a plane."""
    depth, height, width = shape
    radii = (torch.fft.fftfreq(height)[:, None] ** 2 + torch.fft.fftfreq(width) ** 2) / aperture**2
    planes = torch.arange(depth)[:, None, None] - depth // 2
    field = torch.fft.ifft2((radii < 1) * torch.exp(1j * defocus * planes * radii))
    psf = torch.fft.fftshift(field, (1, 2)).abs().square()
    return psf / psf.sum()


def confocal(shape: Shape, aperture: float, defocus: float) -> Tensor:
    """With a small pinhole, the light passes the widefield blur twice."""
    psf = widefield(shape, aperture, defocus).square()
    return psf / psf.sum()


def convolved(x: Tensor, transfer: Tensor) -> Tensor:
    return torch.fft.irfftn(torch.fft.rfftn(x) * transfer, x.shape)


def transfer_of(psf: Tensor) -> Tensor:
    """For a blur of the volume's own size."""
    return torch.fft.rfftn(torch.fft.ifftshift(psf))


def photographed(specimen: Tensor, psf: Tensor, peak: float) -> tuple[Tensor, Tensor]:
    """The specimen in photons, and its counts, of which the most expected are ``peak``."""
    blurred = convolved(specimen, transfer_of(psf)).clamp(min=0)
    gain = peak / blurred.max()
    return gain * specimen, torch.poisson(gain * blurred)


def richardson_lucy(y: Tensor, psf: Tensor) -> Iterator[Tensor]:
    transfer, x = transfer_of(psf), torch.full_like(y, float(y.mean()))
    while True:
        x = x * convolved(y / convolved(x, transfer).clamp(min=1e-6), transfer.conj())
        yield x


def best_of_richardson_lucy(y: Tensor, psf: Tensor, clean: Tensor, most: int) -> tuple[Tensor, int]:
    """Its iterate of least error, and the steps to that."""
    least, best, steps = math.inf, y, 0
    for step, x in enumerate(richardson_lucy(y, psf), 1):
        if (error := float((x - clean).square().sum())) < least:
            least, best, steps = error, x, step
        if step >= min(most, 2 * steps + 10):
            break
    return best, steps


def _radii(shape: Shape, margin: float) -> Tensor:
    """The distances from a random place."""
    places = (margin + (1 - 2 * margin) * torch.rand(3)) * torch.tensor(shape)
    grid = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1)
    return (grid - places).norm(dim=-1)


def _smoothed(x: Tensor, deviation: float) -> Tensor:
    return torch.from_numpy(scipy.ndimage.gaussian_filter(x.numpy(), deviation, mode="wrap"))


def _field(shape: Shape, deviation: float) -> Tensor:
    field = _smoothed(torch.randn(shape), deviation)
    return field / field.std()


def points(shape: Shape) -> Tensor:
    """Sources of one voxel."""
    count = int(torch.randint(5, 100, ()))
    places = tuple(torch.randint(n, (count,)) for n in shape)
    return torch.zeros(shape).index_put_(places, 0.3 + torch.rand(count))


def beads(shape: Shape) -> Tensor:
    """Balls of one to three voxels in radius."""
    sizes = torch.rand(math.prod(shape) // 5000 + 1, 2).tolist()
    balls = [(0.5 + a) * (1.5 + 2 * b - _radii(shape, 0.1)).clamp(0, 1) for a, b in sizes]
    return torch.stack(balls).amax(0)


def filaments(shape: Shape) -> Tensor:
    """Gently bent curves, of one or two voxels across."""
    volume, size = torch.zeros(shape), torch.tensor(shape)
    along = torch.linspace(0, 1, 8 * max(shape))[:, None]
    for start, bend, end in torch.rand(int(torch.randint(2, 12, ())), 3, 3):
        curve = torch.lerp(torch.lerp(start, bend, along), torch.lerp(bend, end, along), along)
        volume[tuple((curve * size).long().T)] = 0.5 + float(torch.rand(()))
    return _smoothed(volume, 0.2 + 0.5 * float(torch.rand(())))


def rods(shape: Shape) -> Tensor:
    """Straight and evenly bright, of two to four voxels across, as bacteria are."""
    grid = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1)
    volume = torch.zeros(shape)
    for _ in range(int(torch.randint(2, 8, ()))):
        offsets = grid - (0.2 + 0.6 * torch.rand(3)) * torch.tensor(shape)
        direction = torch.randn(3) * torch.tensor([0.2, 1, 1])
        direction /= direction.norm()
        nearest = (offsets @ direction).clamp(-8, 8)[..., None] * direction
        volume[(offsets - nearest).norm(dim=-1) < 1 + float(torch.rand(()))] = 1
    return volume


def shells(shape: Shape) -> Tensor:
    """Hollow balls, as membranes are."""
    radii = (4 + 5 * torch.rand(math.prod(shape) // 20_000 + 1)).tolist()
    return torch.stack([(1.5 - (_radii(shape, 0.3) - r).abs()).clamp(0, 1) for r in radii]).amax(0)


def nuclei(shape: Shape) -> Tensor:
    """Textured blobs, which fill a quarter of the volume."""
    return (4 * (_field(shape, 4) - 0.55)).clamp(0, 1) * (1 + 0.2 * _field(shape, 1.2)).clamp(min=0)


def tissue(shape: Shape) -> Tensor:
    """Light everywhere: cells of several brightnesses, with bright walls between them."""
    cells = _field(shape, 4)
    walls = (1 - cells.abs() / 0.25).clamp(min=0)
    return (0.3 + 0.3 * (cells > 0) + walls) * (1 + 0.15 * _field(shape, 1.5)).clamp(min=0)


SPECIMENS: dict[str, Callable[[Shape], Tensor]] = {
    make.__name__: make for make in (points, beads, filaments, rods, shells, nuclei, tissue)
}
