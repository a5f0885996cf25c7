"""Photon counts and volumes: the rule, the camera's model, and the command."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import skimage.data
import tifffile
import torch

import torch_ogstv.functional as F
from benchmarks import microscope
from benchmarks.deconvolution import OPTIONS, snr
from torch_ogstv._cli.operands import read_kernel
from torch_ogstv._estimation.camera import camera_of

rng = np.random.default_rng(0)
PSF = microscope.widefield((11, 15, 15), 0.25, 1.0).numpy()

pytestmark = pytest.mark.usefixtures("scratch_folder")


def cells(peak):
    """Half of it is dark."""
    field = scipy.ndimage.gaussian_filter(rng.standard_normal((128, 128)), 8)
    light = 0.03 + scipy.ndimage.gaussian_filter(1.0 * (field > 0), 2)
    x = light * skimage.data.gravel()[:128, :128]
    return peak * x / x.max()


def recorded(photons):
    """By a camera with a gain of 2, a black level of 100 and read noise."""
    counts = rng.poisson(photons.clip(0))
    return (100 + 2 * counts + 3 * rng.standard_normal(counts.shape)).round().astype("u2")


def gain(found, given, photons):
    """In dB, toward what an ideal camera would record."""
    before, after = (np.mean((x - 100.0 - 2 * photons) ** 2) for x in (given, found))
    return 10 * np.log10(before / after)


def nuclei(peak, shape=(16, 40, 40)):
    x = microscope.nuclei(shape).numpy()
    return peak * x / x.max()


@pytest.mark.parametrize(
    ("name", "peak", "least"),
    [
        *(("rods", 300, 0), ("points", 3000, 0), ("beads", 1000, 0)),
        *(("shells", 100, 0), ("nuclei", 30, 0)),
        ("filaments", 300, -1),  # Their smooth profile does not suit TV.
    ],
)
@pytest.mark.slow_if_portable
def test_the_rule_against_richardson_lucy_at_its_best(name, peak, least):
    psf = microscope.widefield((16, 32, 32), 0.2, 0.9)
    clean, y = microscope.photographed(microscope.SPECIMENS[name](psf.shape), psf, peak)
    peer, _ = microscope.best_of_richardson_lucy(y, psf, clean, most=2000)
    lam = F.suggest_lam(F.ogstv3d, y, psf=psf, **OPTIONS)
    found = F.solve(F.ogstv3d, y, lam, psf=psf, **OPTIONS)
    assert found.converged
    assert snr(found.x, clean) >= snr(peer, clean) + least


def test_the_rule_for_a_volume_ignores_units_gaps_and_other_samples():
    psf = microscope.widefield((12, 24, 24), 0.2, 0.9)
    _, y = microscope.photographed(microscope.shells(psf.shape), psf, 200)
    holed = y.masked_fill(torch.rand_like(y) < 0.02, torch.nan)
    batch = torch.stack([y, 1e6 * y, 0 * y, holed])[:, None]
    alone = F.suggest_lam(F.tv3d, y, psf=psf, **OPTIONS).item()
    same, scaled, dark, gapped = F.suggest_lam(F.tv3d, batch, psf=psf, **OPTIONS).flatten()
    assert [same, scaled] == pytest.approx([alone, alone], rel=0.02)
    assert gapped == pytest.approx(alone, rel=0.3)
    assert dark.isfinite()


@pytest.mark.parametrize("peak", [30, 300, 3000])
def test_the_gain_and_the_zero_are_read_from_the_noise(peak):
    y = recorded(scipy.ndimage.gaussian_filter(cells(peak), 1.5))
    camera = camera_of(torch.tensor(y[None].astype("f4")))
    assert camera.plain
    assert camera.gain == pytest.approx(2, rel=0.1)
    assert camera.zero == pytest.approx(100 - 3**2 / 2, abs=2 + 0.01 * peak)


@pytest.mark.parametrize("name", ["camera", "coins", "page", "moon"])
@pytest.mark.parametrize(("blur", "sigma"), [(0, 0), (0, 5), (1.5, 0), (1.5, 5)])
def test_a_photograph_with_even_noise_is_not_taken_for_counts(name, blur, sigma):
    x = scipy.ndimage.gaussian_filter(1.0 * getattr(skimage.data, name)()[:256, :256], blur)
    y = (x + sigma * rng.standard_normal(x.shape)).round().clip(0, 255)
    assert not camera_of(torch.tensor(y[None])).plain


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--network",), ("--poisson",)], ids=str)
def test_the_exact_blur_of_photon_counts_beats_denoising_alone(options, run):
    x = cells(200)
    tifffile.imwrite("a.tif", y := recorded(scipy.ndimage.gaussian_filter(x, 1.5)))
    run("a.tif", "plain.tif")
    said = run("a.tif", "b.tif", "--gaussian", 1.5, *options)
    assert "photon noise (gain " in said
    assert "weakened" not in said
    assert gain(tifffile.imread("b.tif"), y, x) > gain(tifffile.imread("plain.tif"), y, x) + 1


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 1), (3, 9), (40, 40)])
@pytest.mark.parametrize("options", [(), ("--box", 3), ("--box", 3, "--network")], ids=str)
def test_poisson_leaves_a_flat_picture_as_it_is(shape, options, run):
    tifffile.imwrite("a.tif", np.full(shape, 700, "u2"))
    run("a.tif", "b.tif", "--poisson", *options)
    assert np.abs(tifffile.imread("b.tif") - 700.0).max() <= 1


@pytest.mark.slow
def test_a_measured_stack_deconvolves_a_volume(run):
    x = nuclei(400)
    tifffile.imwrite("a.tif", y := recorded(scipy.signal.fftconvolve(x, PSF, "same")))
    tifffile.imwrite("bead.tif", recorded(5000 * PSF / PSF.max()))
    said = run("a.tif", "b.tif", "--psf", "bead.tif")
    for words in ("16 planes as a volume", "photon noise", "blur 15x15x11", "less its background"):
        assert words in said
    found = tifffile.imread("b.tif")
    assert (found.shape, found.dtype) == (y.shape, y.dtype)
    assert gain(found, y, x) > 4


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (np.fft.ifftshift(PSF), "from the corner"),
        (np.roll(np.pad(PSF, 3), 2, 0), "and -2 in depth"),
        (PSF, ""),
    ],
    ids=["for an FFT", "off centre", "proper"],
)
def test_a_stack_of_a_kernel_is_taken_as_it_was_meant(kernel, words, tmp_path):
    tifffile.imwrite(path := tmp_path / "k.tif", kernel)
    found, said = read_kernel(path)
    assert [words in each for each in said] == [True] * bool(words)
    assert np.unravel_index(found.argmax(), found.shape) == tuple(n // 2 for n in found.shape)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_hyperstack_is_a_volume_for_each_time_and_channel_with_its_own_spacing(kind, run):
    x = np.stack([nuclei(peak, (10, 32, 32)) for peak in (40, 400, 60, 600)])
    x = scipy.ndimage.gaussian_filter(x, (0, 0.5, 1, 1)).reshape(2, 2, 10, 32, 32).swapaxes(1, 2)
    stated = {
        "imagej": {"spacing": 0.3, "unit": "um"},
        "ome": {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
        | {"PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm"},
    }[kind]
    metadata = {"axes": "TZCYX", **stated}
    tifffile.imwrite(
        "a.tif", y := recorded(x), resolution=(10, 10), metadata=metadata, **{kind: True}
    )
    said = run("a.tif", "b.tif", "--volume")
    assert "4 volumes, each by itself; the first: 10 planes as a volume, voxels of 1:1:3" in said
    run("a.tif", "planes.tif")
    together, apart = (gain(tifffile.imread(name), y, x) for name in ("b.tif", "planes.tif"))
    assert together > max(apart, 2)
    with tifffile.TiffFile("b.tif") as written:
        assert written.series[0].axes == "TZCYX"


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--gaussian", 1)], ids=str)
def test_a_large_volume_goes_in_pieces_without_seams(options, run, monkeypatch):
    np.save("a.npy", y := recorded(scipy.ndimage.gaussian_filter(nuclei(100, (8, 130, 70)), 1)))
    run("a.npy", "whole.npy", "--volume", "--dtype", "float32", *options)
    monkeypatch.setattr("torch_ogstv._problems.pieces.VOLUME_SIDE", 60)
    run("a.npy", "pieces.npy", "--volume", "--dtype", "float32", *options)
    whole, pieces = np.load("whole.npy"), np.load("pieces.npy")
    assert 0 < np.std(pieces - whole) < 0.1 * np.std(whole - y)


@pytest.mark.slow
def test_the_gaps_of_a_volume_are_filled(run):
    x = nuclei(300, (8, 32, 32))
    y = recorded(x).astype("f4")
    y[3, 10:13, 10:13] = np.nan
    tifffile.imwrite("a.tif", y)
    tifffile.imwrite("m.tif", 255 * (rng.random((32, 32)) > 0.1).astype("u1"))
    run("a.tif", "b.tif", "--volume", "--mask", "m.tif")
    assert np.std(tifffile.imread("b.tif") - 2 * x) < 0.15 * np.std(2 * x)


@pytest.mark.slow
def test_what_is_no_volume_is_refused(run):
    tifffile.imwrite("one.tif", recorded(cells(50)))
    tifffile.imwrite("k.tif", PSF)
    assert "this is one image" in run("one.tif", "b.tif", "--volume", status=1)
    assert "are for images" in run("k.tif", "b.tif", "--psf", "k.tif", "--network", status=1)
    with pytest.raises(SystemExit):
        run("k.tif", "b.tif", "--volume", "--impulse")


@pytest.mark.slow
def test_a_dim_and_evenly_lit_volume_is_not_made_worse(run):
    x = 40 * microscope.tissue((28, 56, 56)).numpy()
    inside = np.s_[6:-6, 8:-8, 8:-8]
    tifffile.imwrite("a.tif", y := recorded(scipy.signal.fftconvolve(x, PSF, "same")[inside]))
    tifffile.imwrite("k.tif", PSF)
    run("a.tif", "b.tif", "--psf", "k.tif")
    assert gain(tifffile.imread("b.tif"), y, x[inside]) > 1


@pytest.mark.parametrize("sigma", [0, 5])
def test_the_curvature_of_a_star_is_not_taken_for_photon_noise(sigma):
    i, j = np.mgrid[-16:16, -16:16]
    star = 100 + 3500 * np.exp(-(i**2 + j**2) / (2 * 1.65**2))
    y = (star + sigma * rng.standard_normal(i.shape)).round()
    assert not camera_of(torch.tensor(y[None])).plain
