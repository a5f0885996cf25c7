import pytest
import scipy.ndimage
import skimage.data
import torch
from torch.testing import assert_close

import torch_ogstv.functional as F

from layers import psnr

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
