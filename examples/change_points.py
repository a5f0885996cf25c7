"""Find the change points of a signal with gaps, such as a copy-number profile."""

import math

import torch
from _figures import save
from matplotlib.figure import Figure
from torch.nn.functional import pad

import torch_ogstv.functional as F


def change_points(y: torch.Tensor, sigma: float | None = None) -> torch.Tensor:
    """The first index of each new stretch. NaN is left out.

    A mean of ``n`` samples is off by ``sigma / √n``. By default, ``sigma`` starts at that of white
    noise, and rises for as long as the residuals are stronger or more correlated than that.
    """
    places = y.isfinite().nonzero().flatten()
    values = y[places].double()
    level = first = sigma or max(
        float(F.estimate_noise(y, axes=1)), 1e-6 * float(values.std()), 1e-30
    )
    while True:
        ends = stretches(values / level, level / first)
        lengths = ends.diff()
        means = torch.segment_reduce(values, "mean", lengths=lengths)
        rest = values - means.repeat_interleave(lengths)
        power, lagged = rest @ rest, rest[1:] @ rest[:-1]
        needed = float(power / len(rest) * (power + lagged) / (power - lagged)) ** 0.5
        if sigma is not None or not needed > 1.02 * level:
            return places[ends[1:-1]]
        level = needed


def stretches(values: torch.Tensor, sharpness: float) -> torch.Tensor:
    """Their ends, from 0 to the length, at a sigma of one. A jump shows this much more sharply."""
    n = len(values)
    sums = pad(values.cumsum(0), (1, 0))

    def score(start: torch.Tensor, cut: torch.Tensor, stop: torch.Tensor) -> torch.Tensor:
        """The step at a cut, in standard errors. One or two outliers make no stretch."""
        left, right = cut - start, stop - cut
        step = (sums[stop] - sums[cut]) / right - (sums[cut] - sums[start]) / left
        return step.abs() * (left * right / (left + right)).sqrt() * (left.minimum(right) > 2)

    jumps = F.tv1d(values, 3.0).diff().nonzero().flatten() + 1
    ends = torch.cat([torch.tensor([0]), jumps, torch.tensor([n])])
    while True:  # Drop each weak cut that has no weaker neighbour.
        z = pad(score(ends[:-2], ends[1:-1], ends[2:]), (1, 1), value=math.inf)
        weak = (z < math.sqrt(3 * math.log(n))) & (z < z.roll(1)) & (z <= z.roll(-1))
        if not weak.any():
            break
        ends = ends[~weak]
    for i in range(1, len(ends) - 1):  # Move each to the median of its likelihood.
        cuts = torch.arange(int(ends[i - 1]) + 1, int(ends[i + 1]))
        likelihood = ((sharpness * score(ends[i - 1], cuts, ends[i + 1])) ** 2 / 2).softmax(0)
        ends[i] = cuts[(likelihood.cumsum(0) < 0.5).sum()]
    return ends


torch.manual_seed(0)
levels, lengths = [0.0, 0.5, 0, -0.6, 0, 0.3], [500, 60, 400, 40, 600, 400]
clean = torch.tensor(levels).repeat_interleave(torch.tensor(lengths))
y = clean + 0.1 * torch.randn_like(clean)
y[torch.rand_like(y) < 0.1] = torch.nan
y[1200:1300] = torch.nan

changes = change_points(y)
mask = y.isfinite()
x = F.mtvd1d(y, 10 * F.estimate_noise(y, axes=1), mask=mask)
print("Change points:", changes.tolist())

figure = Figure(figsize=(10, 3.2), layout="constrained")
axes = figure.subplots()
axes.plot(y, ".", color="0.75", markersize=2, label="data")
axes.plot(x, "k", label="fit")
axes.plot(changes, x[changes], "o", color="C3", label="change points")
axes.set(xlabel="sample")
axes.legend(ncols=3)
save(figure, "change_points.png")
