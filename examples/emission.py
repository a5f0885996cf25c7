"""Reconstruct an emission scan from its counts, beside MLEM stopped at its best step."""

import deepinv
import torch
from _figures import psnr, save_images
from torch import Tensor

import torch_ogstv.functional as F

torch.manual_seed(0)
rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, 64)] * 2, indexing="ij")
activity = torch.zeros(1, 1, 64, 64)
# A body, a heart, a lung and two lesions: centre, half axes and uptake.
for row, column, height, width, uptake in [
    (0, 0, 0.6, 0.85, 0.25),
    (-0.1, 0.25, 0.22, 0.2, 0.8),
    (0, -0.4, 0.35, 0.2, 0.05),
    (0.35, 0.1, 0.07, 0.07, 1),
    (-0.35, -0.1, 0.1, 0.1, 0.6),
]:
    activity[..., torch.hypot((rows - row) / height, (columns - column) / width) < 1] = uptake
scanner = deepinv.physics.Tomography(48, 64, normalize=False)
EXPOSURE, SCATTER = 10.0, 5.0


def project(x: Tensor) -> Tensor:
    return EXPOSURE * scanner.A(x)


def back_project(y: Tensor) -> Tensor:
    return EXPOSURE * scanner.A_adjoint(y)


counts = torch.poisson(project(activity) + SCATTER)

sensitivity, steps = back_project(torch.ones_like(counts)), [torch.ones_like(activity)]
for _ in range(100):
    steps.append(steps[-1] * back_project(counts / (project(steps[-1]) + SCATTER)) / sensitivity)
mlem = max(steps, key=lambda x: psnr(x, activity))

tv = F.solve(
    F.tv2d,
    counts,
    8.0,
    operator=project,
    adjoint=back_project,
    fidelity="poisson",
    background=SCATTER,
    bounds=(0, None),
).x
print(f"MLEM at its best: {psnr(mlem, activity):.1f} dB. TV: {psnr(tv, activity):.1f} dB.")
save_images("emission.png", activity, {"MLEM at its best": mlem, "TV": tv})
