"""Denoising, deblurring and impulse noise: one function, three sets of arguments."""

import skimage.data
import torch
from _figures import save_images
from torch.nn.functional import conv2d

from torch_ogstv.functional import ogstv2d, suggest_lam

torch.manual_seed(0)
scene = torch.tensor(skimage.data.camera()[54:322, 124:392] / 255).float()
clean = scene[6:-6, 6:-6]

noisy = clean + 0.1 * torch.randn_like(clean)

# A shaken camera sees past the edge of its frame, which the default boundary allows for.
psf = (torch.eye(13) + torch.eye(13).roll(1, 1).triu()) / 25
blurred = conv2d(scene[None], psf.flip(0, 1)[None, None])[0] + 0.005 * torch.randn_like(clean)

speckled = torch.where(torch.rand_like(clean) < 0.3, torch.rand_like(clean), clean)

panels = {
    "noisy": noisy,
    "blurred": blurred,
    "30% outliers": speckled,
    "denoised": ogstv2d(noisy, suggest_lam(ogstv2d, noisy)),
    "deblurred": ogstv2d(blurred, suggest_lam(ogstv2d, blurred, psf=psf), psf=psf),
    "L1 fit": ogstv2d(speckled, 0.15, fidelity="l1"),
}
save_images("restoration.png", clean, panels, rows=2)
