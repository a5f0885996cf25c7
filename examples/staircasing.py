"""TV turns slopes into staircases; group-sparse TV does not."""

import torch
from _figures import save
from matplotlib.figure import Figure

from torch_ogstv.functional import gstv1d, tv1d

torch.manual_seed(0)
t = torch.linspace(-2, 2, 200)
clean = (1 - t**2).clamp(min=0)
noisy = clean + 0.08 * torch.randn_like(clean)

figure = Figure(figsize=(9, 3.2), layout="constrained")
results = {"TV": tv1d(noisy, 0.2), "GS-TV, groups of 6": gstv1d(noisy, 0.07, 6)}
for axes, (name, x) in zip(figure.subplots(1, 2, sharey=True), results.items(), strict=True):
    axes.plot(noisy, ".", color="0.75", markersize=3, label="noisy")
    axes.plot(clean, "k--", linewidth=0.8, label="clean")
    axes.plot(x, label="denoised")
    axes.set(title=f"{name}: RMSE {(x - clean).square().mean().sqrt():.3f}", xlabel="sample")
    axes.legend()
save(figure, "staircasing.png")
