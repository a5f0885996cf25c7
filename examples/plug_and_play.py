"""Fill in missing pixels with deepinv, using OGS-TV as a prior and as a plug-and-play denoiser."""

import deepinv
import skimage.data
import torch
from _figures import save_images

from torch_ogstv.adapters.deepinv import OGSTVDenoiser, OGSTVPrior

torch.manual_seed(0)
clean = torch.tensor(skimage.data.camera()[60:316, 130:386] / 255).float()[None, None]
noise = deepinv.physics.GaussianNoise(0.03)
physics = deepinv.physics.Inpainting(clean.shape[1:], mask=0.4, noise_model=noise)
y = physics(clean)

fidelity = deepinv.optim.L2()
with_prior = deepinv.optim.ADMM(
    fidelity, OGSTVPrior(tol=1e-3), lambda_reg=0.002, stepsize=10.0, max_iter=15
)
denoiser = deepinv.optim.PnP(OGSTVDenoiser(iters=15, lam_per_sigma=0.15))
plugged = deepinv.optim.ADMM(fidelity, denoiser, sigma_denoiser=0.1, stepsize=10.0, max_iter=15)

panels = {"60% missing": y, "prior": with_prior(y, physics), "plug-and-play": plugged(y, physics)}
save_images("plug_and_play.png", clean, panels)
