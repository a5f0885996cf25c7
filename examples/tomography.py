"""Reconstruct a CT slice from 30 views with deepinv, using TV with bounds as the prior."""

import deepinv
import skimage.data
import skimage.transform
import torch
from _figures import save_images

from torch_ogstv.adapters.deepinv import TVPrior

torch.manual_seed(0)
phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (96, 96))
clean = torch.tensor(phantom).float()[None, None]
noise = deepinv.physics.GaussianNoise(0.005)
physics = deepinv.physics.Tomography(30, 96, normalize=True, noise_model=noise)
y = physics(clean)

solver = deepinv.optim.FISTA(
    deepinv.optim.L2(), TVPrior(bounds=(0, 1)), lambda_reg=2e-4, stepsize=0.95, max_iter=100
)
panels = {"back-projection": physics.fbp(y), "TV": solver(y, physics)}
save_images("tomography.png", clean, panels)
