"""The command's blur kernels and masks, as people have them."""

from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw

from torch_ogstv._cli.operands import read_kernel, read_mask

pytestmark = pytest.mark.usefixtures("scratch_folder")


def bell(side=33, std=1.6, down=0, across=0):
    i = np.arange(side) - side // 2
    return np.exp(-((i[:, None] - down) ** 2 + (i - across) ** 2) / (2 * std**2))


def bead(**place):
    rng = np.random.default_rng(0)
    return rng.poisson(3000 * bell(**place)) + rng.normal(100, 2, (33, 33))


def taken(kernel):
    np.save("k.npy", kernel)
    psf, said = read_kernel(Path("k.npy"))
    return (psf / psf.sum()).numpy(), ", ".join(said)


def psnr(x, clean):
    return 10 * np.log10(255**2 / max(np.mean((np.asarray(x, float) - clean) ** 2), 1e-9))


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (bead(), ["background of 100"]),
        (bead(down=4, across=-3), ["background of 100", "3 across and -4 down"]),
        (bell(down=-2), ["0 across and 2 down"]),
        (np.fft.ifftshift(bell()), ["corner"]),
        (np.fft.ifftshift(bead()), ["corner", "background"]),
        ((255 - 255 * bell()).round(), ["dark on white"]),
    ],
)
def test_a_kernel_is_taken_as_it_was_meant(kernel, words):
    psf, said = taken(kernel)
    assert_allclose(psf, bell() / bell().sum(), atol=0.004)  # Its peak is 0.062.
    assert all(word in said for word in words)


@pytest.mark.parametrize(
    "kernel",
    [
        *(bell(side, std) for side in (3, 7, 9, 15, 33) for std in (0.5, 1, 2, 3, 10)),
        *(1.0 * (bell(side, side / 2) > np.exp(-0.5)) for side in (5, 9, 21)),
        *(np.triu(np.ones((side, side))) for side in (6, 9, 25)),
        *(np.ones(shape) for shape in ((1, 1), (9, 9), (8, 8), (9, 1))),
        np.eye(9),
        np.pad(np.ones((4, 4)), 4),
        np.pad(bell(9) + 0.1, 2),
        (1 - 2 * np.log(bell(33, 3))) ** -2.5,
    ],
)
def test_a_proper_kernel_is_left_alone(kernel):
    psf, said = taken(kernel)
    assert_allclose(psf, kernel / kernel.sum())
    assert not said


@pytest.mark.parametrize("start", ["", "\ufeff"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("between", "point"),
    [(" ", "."), (",", "."), (", ", "."), (";", "."), ("\t", "."), (";", ","), ("\t", ",")],
)
def test_a_kernel_may_be_a_table(between, point, end, start):
    kernel = bell(5)[1:4]
    rows = (between.join(f"{x:.9e}".replace(".", point) for x in row) + end for row in kernel)
    Path("k.csv").write_bytes((start + "".join(rows)).encode())
    assert_allclose(read_kernel(Path("k.csv"))[0], kernel)


def test_a_kernel_that_cannot_serve_is_refused_with_its_cause(run):
    np.save("a.npy", bell())
    np.save("stack.npy", np.stack([bell()] * 33))
    for name, text in {"named.csv": "a,b\n1,2", "ragged.txt": "1 2\n3", "empty.txt": ""}.items():
        Path(name).write_text(text)
    for name, cause in [
        ("stack.npy", "a 3-D --psf are for a stack"),
        ("named.csv", "table of numbers"),
        ("ragged.txt", "table of numbers"),
        ("empty.txt", "positive sum"),
        ("missing.csv", "No such file"),
    ]:
        assert cause in run("a.npy", "b.npy", "--psf", name, status=1)


@pytest.mark.slow
def test_a_measured_bead_deblurs_as_the_true_kernel_does(run):
    clean = skimage.data.camera()[100:196, 200:296]
    blurred = scipy.ndimage.gaussian_filter(1.0 * skimage.data.camera(), 1.6)[100:196, 200:296]
    np.save("a.npy", blurred + np.random.default_rng(0).normal(0, 2, clean.shape))
    np.save("bead.npy", bead(down=3))
    assert "background" in run("a.npy", "bead out.npy", "--psf", "bead.npy")
    run("a.npy", "true.npy", "--gaussian", 1.6)
    assert psnr(np.load("bead out.npy"), clean) > psnr(np.load("true.npy"), clean) - 0.3


def scratch():
    canvas = Image.new("1", (160, 160))
    ImageDraw.Draw(canvas).line([(5, 20), (80, 90), (150, 70)], fill=1, width=5)
    return np.asarray(canvas)


def test_a_mask_may_be_a_jpeg_or_alpha_or_white_where_to_fill(run):
    keep = (255 * ~scratch()).astype("u1")
    picture = skimage.data.astronaut()[:160, :160]
    Image.fromarray(keep).save("m.jpg")
    Image.fromarray(np.dstack([picture, keep])).save("erased.png")
    Image.fromarray(np.dstack([0 * picture, 255 - keep])).save("painted.png")
    Image.fromarray(np.dstack([keep, np.full_like(keep, 255)])).save("opaque.png")
    Image.fromarray(255 - keep).save("white.png")
    for name in ("m.jpg", "erased.png", "opaque.png"):
        assert_array_equal(read_mask(Path(name), inverted=False)[0], ~scratch())
    Image.fromarray(picture).save("a.png")
    for name in ("painted.png", "white.png"):
        assert_array_equal(read_mask(Path(name), inverted=True)[0], ~scratch())
        assert "pass --invert-mask" in run("a.png", "b.png", "--mask", name, status=1)


def test_scattered_samples_and_greys_are_a_mask_as_they_stand():
    for mask in (1.0 * (np.random.default_rng(0).random((99, 99)) < 0.03), bell(99, 40)):
        np.save("m.npy", mask)
        assert_allclose(read_mask(Path("m.npy"), inverted=False)[0], mask)


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--network",)])
def test_a_small_mask_leaves_the_rest_as_no_mask_does(options, run):
    clean = skimage.data.gravel()[::2, ::2][:192, :192]
    hole = np.zeros(clean.shape, bool)
    hole[90:94, 90:94] = True
    Image.fromarray(clean).save("a.png")
    Image.fromarray(np.where(hole, 255, clean).astype("u1")).save("spotted.png")
    Image.fromarray(hole).save("m.png")
    run("a.png", "plain.png", *options)
    run("spotted.png", "masked.png", "--mask", "m.png", "--invert-mask", *options)
    plain, masked = (np.asarray(Image.open(name)) for name in ("plain.png", "masked.png"))
    assert psnr(masked[~hole], clean[~hole]) > min(psnr(plain[~hole], clean[~hole]), 45) - 1
    assert masked[hole].max() < 220
