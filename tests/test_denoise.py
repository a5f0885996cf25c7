"""Blind denoising. The noise here is made with SciPy, not as in its training."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import skimage.transform
import torch
from PIL import Image, ImageDraw
from torch.testing import assert_close

import torch_ogstv.functional as F
from torch_ogstv._estimation.blind import removal
from torch_ogstv.adapters.torchvision import Restore

from layers import psnr, rms
from samples import rng

pytestmark = pytest.mark.slow

GREY = torch.tensor(skimage.data.camera()[:384, 64:448] / 255).float()[None]
SOFT = torch.tensor(scipy.ndimage.zoom(skimage.data.astronaut()[20:148, 150:278] / 255, (3, 3, 1)))
SOFT = SOFT.float().movedim(-1, 0)


def camera_noise(like, deviation):
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal(like.shape), (0.7, 1, 1))
    return torch.tensor(deviation * noise / noise.std()).float()


def as_white(y):
    return F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, couple_channels=True), couple_channels=True)


def test_correlated_noise_is_found_and_removed():
    y = SOFT + camera_noise(SOFT, 0.03)
    assert F.estimate_noise(y).max() < 0.01
    assert F.noise_map(y).mean().item() == pytest.approx(0.03, rel=0.3)
    assert psnr(F.denoise(y), SOFT) > psnr(as_white(y), SOFT) + 2


def test_coarse_noise_goes_at_the_coarse_scales(monkeypatch):
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal((1, 256, 256)), (0, 1.5, 1.5))
    clean = torch.linspace(0.2, 0.8, 256).expand(1, 256, 256)
    y = clean + torch.tensor(0.04 * noise / noise.std()).float()
    found = psnr(F.denoise(y), clean)
    monkeypatch.setattr(removal, "_MIXING", removal._MIXING[:1])
    assert found > psnr(F.denoise(y), clean) + 0.5


def test_noise_that_grows_with_the_signal():
    clean = SOFT[1:2].clamp(min=0) ** 3 + 0.01
    y = torch.poisson(60 * clean) / 60
    ratio = F.noise_map(y) / (clean / 60).sqrt()
    assert 0.7 < ratio[clean < 0.05].mean() < 1.5
    assert 0.7 < ratio[clean > 0.4].mean() < 1.5
    assert psnr(F.denoise(y), clean) > psnr(as_white(y), clean) + 1.5


def test_a_black_corner_without_noise_does_not_hide_the_rest():
    light = 0.5 * SOFT[1:2, 100:228, 100:228].clamp(min=0)
    light[:, :48, 80:] = 0
    y = torch.poisson(150 * light) / 150 + 0.02 + 0.002 * torch.randn_like(light)
    ratio = F.noise_map(y) / (light / 150).sqrt()
    assert 0.7 < ratio[light > 0.1].mean() < 1.5


def test_the_spectrum_is_flat_for_white_noise_and_rises_for_a_camera():
    white = F.noise_spectrum(GREY + 0.05 * torch.randn_like(GREY))
    assert white.shape == (4, *GREY.shape)
    assert_close(white, torch.full_like(white, 0.05), rtol=0.1, atol=0)

    y = SOFT + camera_noise(SOFT, 0.03)
    plain, opponent = (F.noise_spectrum(y[None], opponent=flag)[0] for flag in (False, True))
    assert (plain[1] > 2 * plain[0]).all()
    assert_close(opponent.square().sum(1), plain.square().sum(1), rtol=0.02, atol=0)
    assert opponent[0, 0].mean() > 1.3 * opponent[0, 2].mean()  # The noise spans the channels.


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.2])
def test_white_noise_loses_nothing(sigma):
    y = GREY + sigma * torch.randn_like(GREY)
    assert psnr(F.denoise(y), GREY) > psnr(as_white(y), GREY) - 0.1
    assert_close(
        F.denoise(y, sigma), F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, sigma=sigma), iters=25)
    )


@pytest.mark.parametrize("sigma", [0.02, 0.04])
@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "text"])
def test_faint_white_noise_on_a_busy_picture_loses_nothing(name, sigma):
    clean = torch.tensor(getattr(skimage.data, name)() / 255).float()[None]
    y = clean + sigma * torch.randn_like(clean)
    assert psnr(F.denoise(y), clean) > psnr(as_white(y), clean) - 0.1


@pytest.mark.parametrize("name", ["camera", "grass", "gravel", "brick", "coffee", "text", "page"])
def test_a_clean_picture_stays_as_it_is(name):
    clean = torch.tensor(np.atleast_3d(getattr(skimage.data, name)()) / 255).float().movedim(-1, 0)
    assert psnr(F.denoise(clean), clean) > 40


@pytest.mark.parametrize(
    "pixels",
    [
        skimage.data.camera()[330:],
        skimage.transform.downscale_local_mean(skimage.data.grass()[:510, :510], 3),
    ],
    ids=["lawn", "distant grass"],
)
def test_fine_texture_from_edge_to_edge_is_not_noise(pixels):
    clean = torch.tensor(pixels / 255).float()[None]
    assert psnr(F.denoise(clean), clean) > 40


def test_print_is_not_noise():
    page = Image.new("L", (300, 300), 255)
    ImageDraw.Draw(page).multiline_text(
        (5, 5), "pack my box with five dozen liquor jugs, 0123456789\n" * 20
    )
    clean = torch.tensor(np.asarray(page) / 255).float()
    assert psnr(F.denoise(clean), clean) > 40


@pytest.mark.parametrize("side", [30, 200])
def test_noise_on_a_flat_object(side):
    y = torch.zeros(1, 220, 220)
    y[:, :side, :side] = 1 + 0.1 * torch.randn(side, side)
    assert F.noise_map(y)[:, :side, :side].mean() == pytest.approx(0.1, rel=0.15)


def test_units_offsets_and_batch_mates_do_not_matter():
    y = (SOFT + camera_noise(SOFT, 0.03))[:, :150, :160].double()
    x = F.denoise(torch.stack([y, 4096 * y + 1e6, 2.0**-40 * y]))
    assert_close(x[0], F.denoise(y))
    assert rms((x[1] - 1e6) / 4096 - x[0]) < 1e-3
    assert rms(2.0**40 * x[2] - x[0]) < 1e-3


def test_empty_channels_and_copies_change_nothing():
    y = GREY + 0.05 * torch.randn_like(GREY)
    x = F.denoise(torch.cat([0 * y, y, 0 * y]))
    assert x[::2].abs().max() < 1e-6
    assert rms(x[1] - F.denoise(y)) < 1e-3
    assert rms(F.denoise(y.expand(3, -1, -1)) - F.denoise(y)) < 2e-3


def test_gaps_and_hot_pixels():
    y = GREY + 0.05 * torch.randn_like(GREY)
    expected = F.denoise(y)
    y[0, 20:30, 20:30] = torch.nan
    y[0, 50, 300] = 1e4
    x = F.denoise(y)
    x[0, 50, 300] = expected[0, 50, 300]
    assert rms(x - expected) < 0.005


@pytest.mark.filterwarnings("error")
def test_a_wide_hole_is_filled_smoothly_at_no_cost_to_the_rest():
    y = GREY + 0.05 * torch.randn_like(GREY)
    expected = F.denoise(y, 0.05)
    y[0, 100:, 130:] = torch.nan
    x = F.denoise(y, 0.05)
    seen = y.isfinite()
    assert psnr(x[seen], GREY[seen]) > psnr(expected[seen], GREY[seen]) - 0.1
    assert x[0, 120:, 150:].diff().abs().max() < 0.02


@pytest.mark.parametrize(
    "shape", [(0, 3, 9, 9), (1, 1), (5, 1, 7), (2, 3, 20, 30), (1, 500), (500, 3)]
)
@pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
def test_small_inputs_keep_their_shape_and_type(shape, dtype):
    x = F.denoise(torch.rand(shape).to(dtype))
    assert (x.shape, x.dtype) == (shape, dtype)
    assert x.isfinite().all()


def test_it_has_a_gradient_and_draws_no_random_numbers():
    y = (SOFT + camera_noise(SOFT, 0.03))[:, :96, :96].requires_grad_()
    grad, state = torch.randn_like(y), torch.get_rng_state()
    assert 0.05 < rms(torch.autograd.grad(F.denoise(y), y, grad)[0]) < 1.05
    assert torch.equal(torch.get_rng_state(), state)


def test_the_transform_calls_it():
    y = (SOFT + camera_noise(SOFT, 0.03))[:, :96, :96]
    assert torch.equal(Restore()(y), F.denoise(y))


@pytest.mark.parametrize("shape", [(1, 64, 64), (3, 64, 64), (2, 3, 130, 70)], ids=str)
def test_a_blank_frame_comes_back_as_it_is(shape):
    y = torch.full(shape, 0.5)
    assert torch.equal(F.denoise(y), y)
