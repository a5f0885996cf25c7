"""Find the change points of a signal with gaps, such as a copy-number profile."""

import math

import torch
from _figures import save
from matplotlib.figure import Figure

from torch_ogstv.functional import estimate_noise, mtvd1d

torch.manual_seed(0)
levels, lengths = [0.0, 0.5, 0, -0.6, 0, 0.3], [500, 60, 400, 40, 600, 400]
clean = torch.tensor(levels).repeat_interleave(torch.tensor(lengths))
y = clean + 0.1 * torch.randn_like(clean)
y[torch.rand_like(y) < 0.1] = torch.nan
y[1200:1300] = torch.nan

mask = y.isfinite()
sigma = estimate_noise(y, axes=1)
x = mtvd1d(y, sigma * math.sqrt(mask.sum()) / 4, mask=mask)
# What is left of the noise makes a few jumps that are far smaller than the noise itself.
changes = (x.diff().abs() > sigma).nonzero().flatten() + 1
print("Change points:", changes.tolist())

figure = Figure(figsize=(10, 3.2), layout="constrained")
axes = figure.subplots()
axes.plot(y, ".", color="0.75", markersize=2, label="data")
axes.plot(x, "k", label="fit")
axes.plot(changes, x[changes], "o", color="C3", label="change points")
axes.set(xlabel="sample")
axes.legend(ncols=3)
save(figure, "change_points.png")
