"""Denoise a photograph with TV and with OGS-TV, print the PSNRs, and save the picture."""

import skimage.data
import torch
from _figures import psnr, save_images

import torch_ogstv
from torch_ogstv.functional import ogstv2d, suggest_lam, tv2d

torch.manual_seed(0)
clean = torch.tensor(skimage.data.astronaut()[20:276, 100:356] / 255).float().movedim(-1, 0)
noisy = clean + 0.1 * torch.randn_like(clean)

tv = torch_ogstv.TV2d(suggest_lam(tv2d, noisy, couple_channels=True), couple_channels=True)
ogstv = torch_ogstv.OGSTV2d(suggest_lam(ogstv2d, noisy, couple_channels=True), couple_channels=True)

panels = {"noisy": noisy, "TV": tv(noisy), "OGS-TV": ogstv(noisy)}
for name, image in panels.items():
    print(f"{name:>6}: PSNR {psnr(image, clean):.2f} dB")
save_images("quickstart.png", clean, panels)
