import pytest
import scipy.ndimage
import skimage.data
import torch
from torch.testing import assert_close

import torch_ogstv.functional as F

from layers import psnr

pytestmark = pytest.mark.slow

CLEAN = torch.tensor(skimage.data.camera()[80:208, 160:288] / 255).float()


def best_psnr(layer, y, clean, lam, **options):
    return max(psnr(layer(y, lam * 1.25**k, **options), clean) for k in range(-5, 6))


@pytest.mark.parametrize("shape", [(20_000,), (150, 141), (30, 30, 31), (1, 9000), (3, 3000)])
def test_noise_estimate_is_unbiased(shape, device):
    sigma = torch.tensor([1e-4, 300.0], device=device).view(2, *[1] * len(shape))
    found = F.estimate_noise(sigma * (50 + torch.randn(2, *shape).to(device)), len(shape))
    assert_close(found, sigma, rtol=0.05, atol=0)


def test_noise_estimate_is_robust():
    y = CLEAN + 0.04 * torch.randn_like(CLEAN)
    spiked = y + 10 * (torch.rand_like(y) < 0.005)
    saturated, holed = y.clone(), y.masked_fill(torch.rand_like(y) < 0.03, torch.nan)
    saturated[:70] = 1
    found = F.estimate_noise(torch.stack([y, spiked, saturated, holed]))
    assert_close(found, torch.full((4, 1, 1), 0.04), rtol=0.1, atol=0)
    assert F.estimate_noise(torch.ones(40, 40).triu(20).amax(0).expand(40, 40)) < 1e-6
    assert F.estimate_noise(torch.complex(y, spiked)).item() == pytest.approx(0.04, rel=0.1)


@pytest.mark.parametrize("sigma", [0.04, 0.15])
@pytest.mark.parametrize(
    ("layer", "options"), [(F.tv2d, {}), (F.ogstv2d, {}), (F.ogstv2d, {"group_size": (2, 5)})]
)
def test_rule_for_denoising(layer, options, sigma):
    y = CLEAN + sigma * torch.randn_like(CLEAN)
    lam, options = F.suggest_lam(layer, y, **options), options | {"iters": 20}
    assert psnr(layer(y, lam, **options), CLEAN) > best_psnr(layer, y, CLEAN, lam, **options) - 0.15


def test_rule_for_deblurring():
    psf = torch.ones(5, 5) / 25
    y = torch.tensor(scipy.ndimage.convolve(CLEAN, psf, mode="wrap")) + 0.01 * torch.randn_like(
        CLEAN
    )
    options = {"psf": psf, "boundary": "circular", "iters": 25}
    lam = F.suggest_lam(F.ogstv2d, y, **options)
    assert (
        psnr(F.ogstv2d(y, lam, **options), CLEAN)
        > best_psnr(F.ogstv2d, y, CLEAN, lam, **options) - 0.4
    )


@pytest.mark.parametrize("layer", [F.tv1d, F.gstv1d, F.tv2d, F.ogstv2d])
def test_sure_finds_a_lam_for_each_sample(layer):
    clean = CLEAN.flatten() if layer in (F.tv1d, F.gstv1d) else CLEAN
    y = torch.stack([clean + sigma * torch.randn_like(clean) for sigma in (0.04, 0.2)])
    for sample, lam in zip(y, F.sure_lam(layer, y, iters=15), strict=True):
        assert (
            psnr(layer(sample, lam), clean) > best_psnr(layer, sample, clean, lam, iters=15) - 0.15
        )


@pytest.mark.parametrize("choose", [F.suggest_lam, F.sure_lam])
def test_choice_scales_with_the_data_and_fits_the_call(choose, device):
    y = torch.randn(2, 3, 12, 13, dtype=torch.float64, device=device).cumsum(-1)
    lam = choose(F.ogstv2d, y, 2, couple_channels=True, iters=5)
    assert lam.shape == (2, 1, 1, 1)
    assert_close(choose(F.ogstv2d, 1e4 * y[1:], 2, couple_channels=True, iters=5), 1e4 * lam[1:])
    assert choose(F.tv1d, y, dim=1, sigma=0.1).shape == (2, 1, 12, 13)
    for flat in (torch.ones(2, 9, 9), torch.ones(2, 1, 1), torch.ones(0, 9, 9)):
        assert choose(F.tv2d, flat, iters=2).eq(0).all()


def test_choices_refuse_what_they_were_not_made_for():
    with pytest.raises(ValueError, match="sure_lam instead"):
        F.suggest_lam(F.mtvd1d, CLEAN)
    with pytest.raises(ValueError, match="Gaussian noise"):
        F.suggest_lam(F.tv2d, CLEAN, fidelity="l1")
    with pytest.raises(ValueError, match="suggest_lam instead"):
        F.sure_lam(F.tv2d, CLEAN, psf=torch.ones(2, 2))


def noisy(sigma=0.05):
    return CLEAN + sigma * torch.randn_like(CLEAN)


@pytest.mark.parametrize("fill", [0.0, 1.0, torch.nan], ids=str)
@pytest.mark.parametrize("padding", [20, 400])
@pytest.mark.parametrize("layer", [F.tv1d, F.tv2d])
def test_padding_changes_no_choice(layer, padding, fill):
    y = noisy()[40:56].flatten() if layer is F.tv1d else noisy()[:64, :64]
    padded = torch.nn.functional.pad(
        y, (3, 30 * padding) if y.ndim == 1 else (3, padding), value=fill
    )
    assert_close(F.estimate_noise(padded, y.ndim), F.estimate_noise(y, y.ndim), rtol=0.12, atol=0)
    assert_close(F.suggest_lam(layer, padded), F.suggest_lam(layer, y), rtol=0.2, atol=0)
    if fill == 0:
        assert_close(F.sure_lam(layer, padded, iters=30), F.sure_lam(layer, y), rtol=0.5, atol=0)


@pytest.mark.parametrize("rounded", [False, True])
def test_a_small_object_on_a_zero_background(rounded):
    places = torch.arange(256) - 128
    disc = places[:, None] ** 2 + places**2 < 20**2
    y = disc * (100 + 5 * torch.randn(256, 256))
    assert F.estimate_noise(y.round() if rounded else y).item() == pytest.approx(5, rel=0.15)
    assert F.estimate_noise(100.0 * disc) == 0


def test_clean_text_has_no_noise():
    page = torch.ones(200, 200)
    page[20:60, 20:120] = torch.tensor(skimage.data.page()[10:50, 150:250] > 130)
    assert F.estimate_noise(page) < 1e-6


@pytest.mark.parametrize("missing", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("shape", [(6000,), (128, 128), (24, 24, 24)], ids=str)
def test_noise_among_gaps(shape, missing):
    y = torch.linspace(0, 0.3, shape[-1]) + 0.1 * torch.randn(shape)
    y[torch.rand(shape) < missing] = torch.nan
    assert F.estimate_noise(y, len(shape)).item() == pytest.approx(0.1, rel=0.2)


def test_rule_with_half_the_pixels_missing():
    mask = torch.rand_like(CLEAN) > 0.5
    y, options = noisy() * mask, {"mask": mask, "iters": 60}
    lam = F.suggest_lam(F.tv2d, y, **options)
    best = best_psnr(F.tv2d, y, CLEAN, lam, **options)
    assert psnr(F.tv2d(y, lam, **options), CLEAN) > best - 0.3


@pytest.mark.parametrize("weight", [0.01, 400.0])
def test_rule_follows_the_weights_of_a_mask(weight):
    y, mask = noisy(), (torch.rand_like(CLEAN) > 0.1).float()
    expected = weight * F.suggest_lam(F.tv2d, y, mask=mask)
    assert_close(F.suggest_lam(F.tv2d, y, mask=weight * mask), expected)


@pytest.mark.parametrize("layer", [F.tv1d, F.ogstv2d])
def test_rule_ignores_a_hot_pixel_and_an_offset(layer):
    y = noisy().flatten() if layer is F.tv1d else noisy()
    spoiled = y + 300
    spoiled.view(-1)[500] = 1e6
    assert_close(F.suggest_lam(layer, spoiled), F.suggest_lam(layer, y), rtol=0.1, atol=0)


def test_sure_on_long_steps():
    clean = torch.tensor([0.0, 1, 0, 1]).repeat_interleave(50_000)
    y = clean + 0.5 * torch.randn_like(clean)
    best = max(psnr(F.tv1d(y, lam), clean) for lam in torch.logspace(0, 2.7, 25))
    assert psnr(F.tv1d(y, F.sure_lam(F.tv1d, y)), clean) > best - 2


def test_choices_refuse_data_that_says_nothing():
    y = noisy()
    with pytest.raises(ValueError, match="pass sigma"):
        F.suggest_lam(F.tv2d, y, mask=torch.zeros_like(y))
    y[3, 4] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        F.sure_lam(F.tv2d, y)


@pytest.mark.parametrize(("layer", "shape"), [(F.tv1d, (1000,)), (F.tv2d, (60, 60))])
@pytest.mark.parametrize("sigma", [0.22, 0.3])
def test_a_sensor_that_rounds_still_has_its_flicker_removed(layer, shape, sigma):
    clean = (20 + 3.0 * (torch.arange(shape[-1]) >= shape[-1] // 2)).expand(shape)
    y = (clean + sigma * torch.randn(shape)).round()
    assert (layer(y, F.suggest_lam(layer, y)) - clean).norm() < 0.6 * (y - clean).norm()
    assert not F.suggest_lam(layer, clean).any()
