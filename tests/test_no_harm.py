"""Blind denoising holds back where it would remove the picture, and nowhere else."""

import warnings

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from PIL import Image

import torch_ogstv.functional as F
from benchmarks import harm, scientific
from torch_ogstv.models import OGSNet

from layers import psnr, rms
from samples import rng

pytestmark = pytest.mark.slow

CELL = torch.tensor(skimage.data.cell()[200:456, 150:406]).float()[None]


@pytest.fixture(scope="module")
def methods():
    return scientific.methods()


def least_gain(methods, cases):
    with torch.no_grad():
        return min(scientific.gain(method, *case)[0] for case in cases for method in methods)


def noisy(clean, sigma):
    clean = torch.tensor(clean).float()[None]
    return clean, clean + sigma * torch.randn_like(clean)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", scientific.SCENES)
def test_no_scene_ends_worse_than_it_began(name, seed, methods):
    assert least_gain(methods, scientific.cases(name, counted=False, seed=seed)) > -0.5


@pytest.mark.parametrize("name", scientific.LIGHTS)
def test_no_count_of_photons_ends_worse_than_it_began(name, methods):
    assert least_gain(methods, scientific.cases(name, counted=True)) > -0.5


# Seeds whose detail only one of the signs can tell from noise.
FOUND = {
    "dithered prints": (3, 9, 38, 48, 57, 1002, 1013, 1045, 1051, 2046, 2049),
    "bright and dark spots": (10, 19, 38, 50, 54),
    "the same, on a picture": (8, 20, 59, 86, 89, 1045),
    "beads": (0, 8),
    "fibres": (25, 31, 2036),
}


@pytest.mark.parametrize("kind", FOUND)
def test_the_hard_cases_of_a_random_search(kind, methods):
    assert least_gain(methods, (scientific.random_case(kind, seed) for seed in FOUND[kind])) > -0.5


@pytest.mark.filterwarnings("error")
def test_uniform_noise_is_noise():
    y = CELL + 40 * (torch.rand_like(CELL) - 0.5)
    assert psnr(F.denoise(y), CELL) > psnr(y, CELL) + 10


INDEPENDENT = {
    "uniform": torch.distributions.Uniform(0, 1),
    "photons": torch.distributions.Poisson(2.0),
    "gamma": torch.distributions.Gamma(4.0, 4.0),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("side", [32, 48, 80])
@pytest.mark.parametrize("name", INDEPENDENT)
def test_chance_in_a_small_image_is_not_taken_for_detail(name, side):
    noise = INDEPENDENT[name]
    for seed in range(50):
        torch.manual_seed(seed)
        assert F.noise_map(noise.sample((side, side))).mean() > 0.7 * noise.stddev


def small_crops(name):
    for case in scientific.cases(name, counted=False):
        yield [x[:, 40:72, 40:72] for x in case]


@pytest.mark.parametrize(
    "name", ["a mat of fibres", "small print", "beads in three dyes", "a halftone in colour"]
)
def test_a_small_image_is_judged_too(name):
    assert least_gain([F.denoise], small_crops(name)) > -0.5


def test_a_gaussian_texture_with_faint_noise(methods):
    texture = scipy.ndimage.gaussian_filter(rng.standard_normal((192, 192)), 0.7)
    assert least_gain(methods, [noisy(texture, 0.01)]) > -0.5


def test_a_sharp_dither_of_black_and_white_areas(methods):
    dots = np.asarray(Image.fromarray(skimage.data.camera()[50:242, 60:252]).convert("1"), float)
    assert least_gain(methods, [noisy(scipy.ndimage.gaussian_filter(dots, 0.39), 0.07)]) > -0.5


@pytest.mark.parametrize(
    ("name", "fault"), [("crowded stars", "one-sided"), ("Bayer's mosaic", "periodic")]
)
def test_every_entry_warns_and_a_given_sigma_does_not(name, fault):
    _, y = next(scientific.cases(name, counted=False))
    net = OGSNet.pretrained("grey")
    for entry in (F.denoise, F.noise_map, F.noise_spectrum, lambda y: net(y[None])):
        with pytest.warns(UserWarning, match=f"is {fault}.*pass sigma=") as caught:
            entry(y)
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert rms(F.denoise(y, 0.005) - y) > 0


def test_a_large_image_is_judged_from_all_over():
    scene = np.tile(scientific.SCENES["Bayer's mosaic"](rng), (4, 5))
    clean, y = noisy(scene, 0.01)
    y[:, :100] = torch.nan
    with pytest.warns(UserWarning, match="periodic"):
        x = F.denoise(y)
    assert psnr(x[:, 100:], clean[:, 100:]) > psnr(y[:, 100:], clean[:, 100:]) - 0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("step", "black"), [(1, 0), (2.3 / 65535, 100 / 65535)])
@pytest.mark.parametrize("photons", [0.03, 0.2])
def test_a_few_photons_are_noise_and_keep_their_light(photons, step, black):
    light = photons * CELL / CELL.mean()
    counts = torch.poisson(light)
    x = (F.denoise(step * counts + black) - black) / step
    assert psnr(x, light) > psnr(counts, light) + 12
    assert x.mean().item() == pytest.approx(counts.mean().item(), rel=0.01)
    assert F.noise_map(counts).mean().item() == pytest.approx(photons**0.5, rel=0.05)


@pytest.mark.filterwarnings("error")
def test_a_cameras_noise_that_is_clipped_at_black_is_still_noise():
    clean = torch.tensor(skimage.data.astronaut()[128:, 128:] / 255).float().movedim(-1, 0)
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal(clean.shape), (0.7, 1, 1))
    y = (clean + torch.tensor(0.03 * noise / noise.std()).float()).clamp(0, 1)
    assert psnr(F.denoise(y), clean) > psnr(y, clean) + 1


def test_dots_on_a_grid_are_not_photons():
    dots = torch.zeros(1, 192, 192)
    dots[:, ::3, ::3] = torch.rand(64, 64) < 0.7
    with warnings.catch_warnings(action="ignore"):
        assert rms(F.denoise(dots) - dots) < 0.02


def test_crops_of_photographs_with_faint_noise_are_seldom_harmed():
    names = ("camera", "coins", "brick", "grass", "gravel", "text", "moon", "page")
    pictures = [torch.tensor(getattr(skimage.data, name)() / 255).float()[None] for name in names]
    halves = [half for picture in pictures for half in picture.chunk(2, -1)]
    gains = [
        g for side in (32, 64) for level in (2, 5, 15) for g in harm.gains(halves, side, level)
    ]
    assert np.mean(np.less(gains, harm.HARM)) <= 0.05
