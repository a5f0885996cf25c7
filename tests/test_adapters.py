"""The adapters, inside the real packages."""

import deepinv
import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2

import torch_ogstv.functional as F
from torch_ogstv.adapters.deepinv import OGSTVDenoiser, OGSTVPrior, TVDenoiser, TVPrior
from torch_ogstv.adapters.torchvision import Restore

from layers import psnr, rms

CLEAN = torch.tensor(skimage.data.astronaut()[80:112, 190:222] / 255).float().movedim(-1, 0)
BATCH = CLEAN[:, None].contiguous()
STRENGTHS = torch.tensor([0.5, 1.0, 2.0])
PRIORS = pytest.mark.parametrize(
    ("prior", "layer", "lam"), [(TVPrior, F.tv2d, 0.05), (OGSTVPrior, F.ogstv2d, 0.01)]
)


@pytest.mark.parametrize("denoiser", [TVDenoiser(), OGSTVDenoiser()])
def test_denoiser_takes_the_noise_level(denoiser):
    sigma = 0.1 * STRENGTHS
    y = BATCH + sigma.view(3, 1, 1, 1) * torch.randn_like(BATCH)
    x = denoiser(y, sigma)
    assert psnr(x, BATCH) > psnr(y, BATCH) + 5
    assert_close(denoiser(y, sigma.view(3, 1, 1, 1)), x)
    assert_close(denoiser(y[1:2], 0.1), x[1:2])
    assert torch.equal(denoiser(y, 0.0), y)
    assert denoiser(y[None], 0.1).shape == (1, *y.shape)


@PRIORS
def test_prior_has_a_value_and_an_exact_prox(prior, layer, lam):
    gamma, y = lam * STRENGTHS, BATCH + 0.1 * torch.randn_like(BATCH)
    exact = layer(y.double(), gamma.view(3, 1, 1, 1), tol=1e-7).float()
    assert_close(prior(tol=1e-5).prox(y, None, gamma=gamma), exact, rtol=0, atol=5e-4)
    assert rms(prior().prox(y, None, gamma=gamma) - exact) < 0.01 * 0.1
    assert_close(prior()(y, None), F.cost(layer, y, y, 1.0)[:, 0])


@pytest.mark.parametrize(
    "options",
    [{"opponent": True}, {"axis_weights": (0.3, 1)}, {"nonconvexity": 0.4}, {"bounds": (0.3, 0.6)}],
    ids=str,
)
def test_options_reach_the_layer(options):
    y = CLEAN[None] + 0.1 * torch.randn_like(CLEAN)
    lam = F.suggest_lam(F.ogstv2d, y, sigma=0.1, **options)
    assert_close(OGSTVDenoiser(**options)(y, 0.1), F.ogstv2d(y, lam, **options))
    assert_close(TVDenoiser(lam_per_sigma=1, **options)(y, 0.1), F.tv2d(y, 0.1, **options))
    prior = TVPrior(**options)
    assert_close(prior.prox(y, gamma=0.1), F.tv2d(y, 0.1, **options))
    assert_close(prior(y), F.cost(F.tv2d, y, y, 1.0, **options).sum()[None])


def test_tv_prior_has_the_value_of_deepinvs_own():
    assert_close(TVPrior()(BATCH), deepinv.optim.TVPrior()(BATCH))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [deepinv.optim.PGD, deepinv.optim.ADMM])
@PRIORS
def test_deepinv_solvers_reach_our_minimiser(prior, layer, lam, algorithm):
    mask = (torch.rand(1, 32, 32) < 0.8).float()
    physics = deepinv.physics.Inpainting((1, 32, 32), mask=mask)
    y, strengths = physics(BATCH + 0.05 * torch.randn_like(BATCH)), lam * STRENGTHS
    solver = algorithm(
        deepinv.optim.L2(), prior(tol=1e-4), lambda_reg=[strengths], stepsize=1.0, max_iter=60
    )
    expected = layer(y, strengths.view(3, 1, 1, 1), mask=mask[None], tol=1e-5)
    assert psnr(solver(y, physics), expected) > 45


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lambda_reg", "sigma_denoiser"])
@pytest.mark.parametrize("groups", [False, True])
def test_unfolded_training(name, groups):
    prior = (OGSTVPrior if groups else TVPrior)(tol=1e-3)
    if name == "sigma_denoiser":
        prior = deepinv.optim.PnP((OGSTVDenoiser if groups else TVDenoiser)(iters=5))
    start = {name: [(0.002 if name == "lambda_reg" else 0.04) * STRENGTHS]}
    learned = ["lambda" if name == "lambda_reg" else "g_param"]
    model = deepinv.optim.PGD(
        deepinv.optim.L2(), prior, max_iter=2, unfold=True, trainable_params=learned, **start
    )
    y, physics = BATCH + 0.1 * torch.randn_like(BATCH), deepinv.physics.Denoising()
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.001), []
    for _ in range(4):
        losses.append((model(y, physics) - BATCH).square().mean())
        optimiser.zero_grad()
        losses[-1].backward()
        assert all(p.grad.ne(0).all() for p in model.parameters())
        optimiser.step()
    assert losses[-1] < losses[0]


def noisy_bytes():
    return (255 * (CLEAN + 0.08 * torch.randn_like(CLEAN))).round().clamp(0, 255).byte()


def test_transform_restores_images_alone():
    sample = {
        "image": tv_tensors.Image(noisy_bytes()),
        "mask": tv_tensors.Mask(torch.randint(5, (32, 32), dtype=torch.uint8)),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 9, 9]], format="XYXY", canvas_size=(32, 32)),
        "label": torch.tensor([3]),
    }
    result = v2.Compose([Restore()])(sample)
    assert all(result[key] is sample[key] for key in ("mask", "boxes", "label"))
    assert (type(result["image"]), result["image"].dtype) == (tv_tensors.Image, torch.uint8)
    assert psnr(result["image"] / 255, CLEAN) > psnr(sample["image"] / 255, CLEAN) + 3


def test_transform_takes_floats_and_pil_images():
    pixels, transform = noisy_bytes(), Restore(0.02, 2, iters=10)
    assert torch.equal(
        transform(pixels / 255), F.ogstv2d(pixels / 255, 0.02, 2, couple_channels=True, iters=10)
    )
    alpha = torch.randint(256, (1, 32, 32), dtype=torch.uint8)
    result = transform(Image.fromarray(torch.cat([pixels, alpha]).movedim(0, -1).numpy()))
    assert np.array_equal(result, torch.cat([transform(pixels), alpha]).movedim(0, -1))


def test_transform_in_loader_workers():
    images = [noisy_bytes() for _ in range(4)]
    expected = [Restore()(image) for image in images]
    loader = torch.utils.data.DataLoader(
        images, None, num_workers=2, collate_fn=Restore(), timeout=120
    )
    assert_close(list(loader), expected)
