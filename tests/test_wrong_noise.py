"""Under a blur, the errors of JPEG and of the kernel count as noise."""

import io

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from PIL import Image, ImageDraw

import torch_ogstv.functional as F
from benchmarks.degrade import gaussian, shake
from torch_ogstv._estimation.compression import with_compression
from torch_ogstv.models import OGSNet

from layers import psnr

rng = np.random.default_rng(0)
SCENE = skimage.data.camera()[40:296:2, 140:396:2] / 255
CROP = np.s_[3:-10, 5:-12]  # The blocks no longer start at the corner.


def saved(psf, sigma, quality):
    blurred = scipy.ndimage.convolve(SCENE, psf.numpy()) + sigma * rng.standard_normal(SCENE.shape)
    file = io.BytesIO()
    pixels = (255 * blurred).round().clip(0, 255).astype("u1")
    Image.fromarray(pixels).save(file, "JPEG" if quality else "PNG", quality=quality)
    return np.asarray(Image.open(file))[CROP]


def as_tensor(x):
    return torch.tensor(x).float()[None, None]


@pytest.mark.parametrize("psf", [gaussian(9, 1.5), shake(11, 4)], ids=["lens", "shake"])
@pytest.mark.parametrize(("sigma", "quality"), [(0.003, 75), (0.02, 75), (0.02, 50), (0.04, 80)])
@pytest.mark.slow
def test_a_blurred_jpeg_gains(psf, sigma, quality):
    y, clean = as_tensor(saved(psf, sigma, quality) / 255), as_tensor(SCENE[CROP])
    by_network = OGSNet.pretrained("grey").restore(y, psf=psf)
    by_rule = F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, psf=psf), psf=psf)
    assert min(psnr(by_network, clean), psnr(by_rule, clean)) > psnr(y, clean) + 1.5


@pytest.mark.parametrize("side", [24, 48, 111])
@pytest.mark.parametrize("sigma", [0, 0.003, 0.05])
def test_a_lossless_file_keeps_its_noise(sigma, side):
    y = as_tensor(saved(shake(11, 4), sigma, 0)[:side, :side] / 255)
    assert with_compression(torch.tensor([0.5]), y) == 0.5


@pytest.mark.slow
def test_the_command_deblurs_a_jpeg(run, scratch_folder):
    Image.fromarray(y := saved(gaussian(13, 1.5), 0.02, 75)).save("a.png")
    run("a.png", "b.png", "--gaussian", 1.5)
    found, given = (as_tensor(np.asarray(x) / 255) for x in (Image.open("b.png"), y))
    assert psnr(found, as_tensor(SCENE[CROP])) > psnr(given, as_tensor(SCENE[CROP])) + 1.5


@pytest.mark.slow
def test_a_shake_that_is_known_to_a_pixel_does_not_ring_on_print(run, scratch_folder):
    def path(points):
        canvas = Image.new("L", (100, 100))
        ImageDraw.Draw(canvas).line(points, fill=255, width=4)
        kernel = np.asarray(canvas, float).reshape(25, 4, 25, 4).sum((1, 3))
        return kernel / kernel.sum()

    page, crop = skimage.data.page() / 255, np.s_[:160, 150:310]
    blurred = scipy.ndimage.convolve(page, path([(22, 30), (50, 58), (78, 46)]))[crop]
    np.save("a.npy", blurred + 0.002 * rng.standard_normal(blurred.shape))
    np.save("k.npy", path([(20, 33), (50, 55), (80, 49)]))
    run("a.npy", "b.npy", "--psf", "k.npy")
    run("a.npy", "firm.npy", "--psf", "k.npy", "--sigma", 0.03)
    default, firm = (
        psnr(as_tensor(np.load(x)), as_tensor(page[crop])) for x in ("b.npy", "firm.npy")
    )
    assert default > firm - 1
