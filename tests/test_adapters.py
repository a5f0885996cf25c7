"""The adapters, inside the real packages."""

from functools import partial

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
from benchmarks import inverse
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


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (0, 1)], ids=str)
@pytest.mark.parametrize(("prior", "share"), [(TVPrior, 1), (OGSTVPrior, 0.2)])
@pytest.mark.parametrize("make", [inverse.ct, inverse.mri, inverse.super_resolution])
def test_a_prior_is_safe_at_any_iters(make, prior, share, bounds):
    task = make(48)

    def score(iters):
        solver = deepinv.optim.FISTA(
            deepinv.optim.L2(),
            prior(bounds=bounds, iters=iters),
            lambda_reg=share * task.lam,
            stepsize=0.95,
            max_iter=100,
        )
        return psnr(solver(task.y, task.physics), task.clean)

    converged = score(None)
    assert all(score(iters) > converged - 2 for iters in (3, 9, 10, 20))


@pytest.mark.slow
@pytest.mark.parametrize("make", [inverse.ct, inverse.mri, inverse.super_resolution])
def test_solve_reaches_what_deepinvs_own_prior_does(make):
    clean, physics, y, lam = make(32)
    step = 1 / physics.compute_sqnorm(clean, verbose=False).item()
    theirs = deepinv.optim.FISTA(
        deepinv.optim.L2(),
        deepinv.optim.TVPrior(n_it_max=100, def_crit=1e-8),
        lambda_reg=lam,
        stepsize=0.95 * step,
        max_iter=400,
        early_stop=False,
    )(y, physics)
    assert (
        psnr(F.solve(F.tv2d, y, lam, operator=physics.A, adjoint=physics.A_adjoint).x, theirs) > 50
    )


@pytest.mark.parametrize("kind", [TVPrior, OGSTVPrior, TVDenoiser, OGSTVDenoiser])
def test_a_negative_strength_counts_as_zero_and_can_come_back(kind):
    adapter, y = kind(iters=8), BATCH + 0.1 * torch.randn_like(BATCH)
    call = (lambda s: adapter.prox(y, gamma=s)) if hasattr(adapter, "prox") else partial(adapter, y)
    strength = torch.tensor([-0.01, 0, 0.01], requires_grad=True)
    x = call(strength)
    assert torch.equal(x[:2], y[:2])
    assert torch.equal(call(-0.01), y)
    (x - BATCH).square().sum().backward()
    assert (strength.grad < 0).all()


@pytest.mark.parametrize("kind", [TVPrior, OGSTVPrior, TVDenoiser, OGSTVDenoiser])
def test_tensors_are_trained_saved_and_moved(kind):
    def make(value):
        weights = (torch.nn.Parameter(torch.tensor(value)), 1.0)
        return kind(axis_weights=weights, nonconvexity=torch.tensor(value), iters=8)

    def call(adapter):
        y = BATCH.double()
        return adapter.prox(y, gamma=0.01) if hasattr(adapter, "prox") else adapter(y, 0.05)

    adapter, other = make(0.5).double(), make(0.25).double()
    call(adapter).square().sum().backward()
    assert [(p.dtype, bool(p.grad != 0)) for p in adapter.parameters()] == [(torch.float64, True)]
    other.load_state_dict({})  # as the adapters of format version 2 saved it
    assert not torch.equal(call(other), call(adapter))
    other.load_state_dict(adapter.state_dict())
    assert torch.equal(call(other), call(adapter))


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("opponent", [False, True])
def test_denoiser_takes_a_map_of_the_noise(opponent, coupled):
    denoiser, clean = OGSTVDenoiser(opponent=opponent, couple_channels=coupled), CLEAN[None]
    sigma = torch.linspace(0.01, 0.2, 32).expand(1, 1, 32, 32)
    y = clean + sigma * torch.randn_like(clean)
    assert psnr(denoiser(y, sigma), clean) > psnr(denoiser(y, rms(sigma)), clean) + 0.2
    for channels in (1, 3):
        assert_close(denoiser(y, torch.full((1, channels, 32, 32), 0.1)), denoiser(y, 0.1))


def test_denoiser_reads_three_sigmas_as_red_green_and_blue():
    shares = torch.tensor([[2, 2, 2], [3, 0, 3], [1, 4, 1]]) / 6
    sigma, y = torch.tensor([0.2, 0.02, 0.05]), CLEAN[None]
    rotated = (shares @ sigma.square()).sqrt().view(1, 3, 1, 1)
    lam = F.suggest_lam(F.tv2d, y, sigma=rotated, opponent=True)
    assert_close(TVDenoiser(opponent=True)(y, sigma[None]), F.tv2d(y, lam, opponent=True))
    fixed = TVDenoiser(opponent=True, lam_per_sigma=0.5)
    assert_close(fixed(y, sigma[None]), F.tv2d(y, 0.5 * rotated, opponent=True))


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
