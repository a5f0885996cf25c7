"""Denoise a photograph with TV and with OGS-TV, print the PSNRs, and save the picture."""

import skimage.data
import torch
from _figures import psnr, save_images

import torch_ogstv
from torch_ogstv.functional import ogstv2d, suggest_lam, tv2d

torch.manual_seed(0)
clean = torch.tensor(skimage.data.camera()[60:316, 130:386] / 255).float()
noisy = clean + 0.1 * torch.randn_like(clean)

tv = torch_ogstv.TV2d(suggest_lam(tv2d, noisy))
ogstv = torch_ogstv.OGSTV2d(suggest_lam(ogstv2d, noisy))

panels = {"noisy": noisy, "TV": tv(noisy), "OGS-TV": ogstv(noisy)}
for name, image in panels.items():
    print(f"{name:>6}: PSNR {psnr(image, clean):.2f} dB")
save_images("quickstart.png", clean, panels)
