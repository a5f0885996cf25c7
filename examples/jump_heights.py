"""TV shortens jumps; Moreau-enhanced TV keeps their heights, and its result is provably optimal."""

import torch
from _figures import save
from matplotlib.figure import Figure

from torch_ogstv.functional import mtvd1d, optimality_residual, tv1d

torch.manual_seed(0)
levels, lengths = [0.0, 4, -1, 2, -2, 3, -1, 1, 0], [30, 8, 10, 30, 8, 40, 50, 10, 30]
clean = torch.tensor(levels, dtype=torch.float64).repeat_interleave(torch.tensor(lengths))
noisy = clean + 0.5 * torch.randn_like(clean)
lam, nonconvexity = 2.0, 0.7
x = mtvd1d(noisy, lam, nonconvexity, tol=1e-10)

figure = Figure(figsize=(11, 3.5), layout="constrained")
signal, scatter = figure.subplots(1, 2, width_ratios=[2.2, 1])
signal.plot(noisy, ".", color="0.8", markersize=3, label="noisy")
signal.plot(clean, "k--", linewidth=0.8, label="clean")
for name, result in (("TV", tv1d(noisy, lam)), ("MTVD", x)):
    signal.plot(result, label=f"{name}, RMSE {(result - clean).square().mean().sqrt():.2f}")
signal.set(xlabel="sample")
signal.legend(ncols=2)

# At the minimiser, these points lie on the graph of the sign function.
dual = (x - noisy + nonconvexity * (tv1d(x, lam / nonconvexity) - x)).cumsum(0) / lam
scatter.plot([-6, 0, 0, 6], [-1, -1, 1, 1], color="0.7", linewidth=0.8)
scatter.plot(x.diff(), dual[:-1], ".", color="C1")
residual = optimality_residual(mtvd1d, x, noisy, lam, nonconvexity)
scatter.set(title=f"optimality residual {residual:.0e}", xlabel="jump", ylabel="running sum / lam")
save(figure, "jump_heights.png")
