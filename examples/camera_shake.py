"""Undoing camera shake, by total variation and by the trained network, from the same kernel."""

import skimage.data
import torch
from _figures import save_images
from torch.nn.functional import conv2d

from torch_ogstv.functional import ogstv2d, suggest_lam
from torch_ogstv.models import OGSNet

torch.manual_seed(0)
scene = torch.tensor(skimage.data.astronaut()[12:288, 92:368] / 255).float().movedim(-1, 0)
clean = scene[:, 10:-10, 10:-10]

# The kernel is the time that a trembling hand spent at each place.
time = torch.linspace(0, 1, 1000)
rows = 10 + 9 * torch.cos(4 * time) * (1 - 0.4 * time)
columns = 10 + 7 * torch.sin(9 * time**2)
places = (rows.round().long(), columns.round().long())
psf = torch.zeros(21, 21).index_put_(places, torch.tensor(1 / len(time)), accumulate=True)

shaken = conv2d(scene[:, None], psf.flip(0, 1)[None, None])[:, 0] + 0.01 * torch.randn_like(clean)

lam = suggest_lam(ogstv2d, shaken, psf=psf, opponent=True)
with torch.no_grad():
    panels = {
        "shaken": shaken,
        "ogstv2d": ogstv2d(shaken, lam, psf=psf, opponent=True),
        "OGSNet.restore": OGSNet.pretrained("rgb").restore(shaken[None], psf=psf)[0],
    }
save_images("camera_shake.png", clean, panels)
