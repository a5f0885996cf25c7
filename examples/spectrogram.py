"""Shrinking a complex spectrogram in groups removes the specks that thresholding leaves."""

import math

import torch
from _figures import save
from matplotlib.figure import Figure

from torch_ogstv.functional import ogs_shrink2d, sure_lam

torch.manual_seed(0)
rate, window = 8000, torch.hann_window(256)
t = torch.arange(2 * rate) / rate
phase = 2 * math.pi * (400 * t + 60 * t**2 + 4 * torch.sin(9 * t))
clean = torch.sin(3 * math.pi * t).clamp(min=0) * torch.stack(
    [torch.sin(k * phase) / k for k in range(1, 6)]
).sum(0)
noisy = torch.stft(clean + 0.4 * torch.randn_like(clean), 256, window=window, return_complex=True)

panels = {"noisy": noisy}
for name, size in (("soft threshold", (1, 1)), ("groups of 2×8", (2, 8))):
    panels[name] = ogs_shrink2d(noisy, sure_lam(ogs_shrink2d, noisy, size), size)

figure = Figure(figsize=(11, 3.3), layout="constrained")
for axes, (name, spectrogram) in zip(
    figure.subplots(1, 3, sharey=True), panels.items(), strict=True
):
    error = torch.istft(spectrogram, 256, window=window, length=len(t)) - clean
    decibels = 20 * spectrogram.abs().clamp(min=1e-3).log10()
    image = axes.imshow(
        decibels, origin="lower", aspect="auto", extent=(0, 2, 0, 4), vmin=-10, vmax=35
    )
    axes.set(
        title=f"{name}: SNR {20 * (clean.norm() / error.norm()).log10():.1f} dB", xlabel="seconds"
    )
figure.axes[0].set_ylabel("kHz")
figure.colorbar(image, label="dB")
save(figure, "spectrogram.png")
