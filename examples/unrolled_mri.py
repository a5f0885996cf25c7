"""Train an unrolled network for undersampled MRI. Small CNNs predict each stage's map of lam."""

import torch
from _figures import save_images
from torch import Tensor, nn

from torch_ogstv import OGSTV2d, Solution

torch.manual_seed(0)
SIDE = 64
kept = (torch.rand(SIDE) < 0.25) | (torch.fft.fftfreq(SIDE).abs() < 0.06)  # lines of k-space


def sample(x: Tensor) -> Tensor:
    return kept * torch.fft.fft2(x, norm="ortho")


def zero_fill(y: Tensor) -> Tensor:
    return torch.fft.ifft2(kept * y, norm="ortho")


def scan(count: int) -> tuple[Tensor, Tensor]:
    """Phantoms of ten random ellipses, and their noisy k-space."""
    grid = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij"), -1)
    centres, radii = torch.rand(2, count, 10, 1, 1, 2)
    inside = ((grid - centres + 0.5) / (0.05 + 0.5 * radii)).norm(dim=-1) < 1
    clean = (0.3 * torch.rand(count, 10, 1, 1) * inside).sum(1, keepdim=True)
    return clean, sample(clean + 0.02 * torch.randn(clean.shape, dtype=torch.complex64))


layers = [OGSTV2d(0.003, iters=2, learn=("lam", "group_weights")) for _ in range(5)]
cnns = [
    nn.Sequential(nn.Conv2d(1, 8, 5, padding=2), nn.SiLU(), nn.Conv2d(8, 1, 3, padding=1))
    for _ in layers
]


def reconstruct(y: Tensor) -> Tensor:
    x = zero_fill(y)
    start: Tensor | Solution = x
    for layer, cnn in zip(layers, cnns, strict=True):
        lam = 2 * layer.lam * cnn(10 * x.abs()).sigmoid()
        start = layer.solve(y, lam, start=start, operator=sample, adjoint=zero_fill)
        x = start.x
    return x.abs()


held_out, data = scan(1)
panels = {"zero-filled": zero_fill(data).abs(), "untrained": reconstruct(data)}
optimiser = torch.optim.Adam(nn.ModuleList([*layers, *cnns]).parameters(), lr=0.02)
for _ in range(150):
    clean, y = scan(2)
    optimiser.zero_grad()
    (reconstruct(y) - clean).square().mean().log().backward()
    optimiser.step()
save_images("unrolled_mri.png", held_out, panels | {"trained": reconstruct(data)})
