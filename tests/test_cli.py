"""The command, on files as people have them."""

import signal
import struct
import sys
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
import torch
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, ImageOps

import torch_ogstv.functional as F
from torch_ogstv._cli import writers

CLEAN = skimage.data.astronaut()[60:140, 180:276] / 255
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
rng = np.random.default_rng(0)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("scratch_folder")]


def noisy(white=255, dtype=np.uint8, clean=CLEAN, sigma=0.06):
    pixels = white * (clean + sigma * rng.standard_normal(clean.shape))
    return (pixels if np.dtype(dtype).kind == "f" else pixels.round().clip(0, white)).astype(dtype)


def psnr(pixels, white=255, clean=CLEAN):
    return -10 * np.log10(np.mean((pixels / white - clean) ** 2))


def save(name, pixels):
    if name.lower().endswith(".npy"):
        with open(name, "wb") as file:
            np.save(file, pixels)
    elif name.lower().endswith(".png"):
        Path(name).write_bytes(imagecodecs.png_encode(pixels))
    else:
        tifffile.imwrite(name, pixels)


def load(name):
    suffix = Path(name).suffix.lower()
    if suffix == ".png":
        return imagecodecs.png_decode(Path(name).read_bytes())
    return {".npy": np.load, ".tif": tifffile.imread}.get(
        suffix, lambda x: np.asarray(Image.open(x))
    )(name)


@pytest.mark.parametrize("clean", [CLEAN, CLEAN[..., 1]], ids=["colour", "grey"])
@pytest.mark.parametrize(
    ("name", "white", "dtype"),
    [
        ("été à Paris.PNG", 255, "u1"),
        ("a.png", 65535, "u2"),
        ("a.png", 4095, "u2"),
        ("a.TIF", 65535, ">u2"),
        ("a.tif", 1e-3, "f4"),
        ("a.tif", 20_000, "i2"),
        ("a.NPY", 5e4, ">f8"),
        ("a.npy", 1, "f2"),
    ],
)
def test_denoises_and_keeps_depth_and_range(name, white, dtype, clean, run):
    save(name, pixels := noisy(white, dtype, clean))
    said = run(name, "out " + name)
    result = load("out " + name)
    assert (result.shape, result.dtype.name) == (pixels.shape, pixels.dtype.name)
    assert psnr(result.astype(float), white, clean) > psnr(pixels.astype(float), white, clean) + 3.5
    assert "(estimated), lam" in said
    assert ("in principal components" in said) == (clean.ndim == 3)
    assert "coupled" not in said


@pytest.mark.parametrize("target", ["b.png", "b.tif", "b.npy"])
@pytest.mark.parametrize("channels", [2, 4])
def test_alpha_passes_through(channels, target, run):
    save("a.png", pixels := rng.integers(65536, size=(20, 30, channels), dtype=np.uint16))
    run("a.png", target)
    assert_array_equal(load(target)[..., -1], pixels[..., -1])
    assert load(target)[..., 0].std() < pixels[..., 0].std() / 2


@pytest.mark.parametrize("source", ["a.png", "a.tif"])
@pytest.mark.parametrize("mode", ["P", "1"])
def test_palettes_and_bits_are_expanded(mode, source, run):
    (image := Image.fromarray(noisy()).convert(mode)).save(source)
    assert "8-bit" in run(source, "b.png", "--lam", 0)
    assert_array_equal(load("b.png"), image.convert("RGB" if mode == "P" else "L"))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.tif"])
def test_orientation_is_applied_once(source, orientation, run):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(noisy()).save(source, exif=exif)
    run(source, "b.png", "--lam", 0)
    with Image.open(source) as before, Image.open("b.png") as after:
        assert_array_equal(after, ImageOps.exif_transpose(before))
        assert after.getexif().get(0x0112, 1) == 1


@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.tif"])
@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.tif"])
def test_profile_and_resolution_are_kept(source, target, run):
    Image.fromarray(noisy()).save(source, icc_profile=ICC, dpi=(300, 300))
    run(source, target)
    with Image.open(target) as image:
        assert image.info["icc_profile"] == ICC
        assert tuple(map(float, image.info["dpi"])) == pytest.approx((300, 300), abs=0.1)


def test_cmyk_and_white_at_zero(run):
    Image.fromarray(pixels := noisy()).convert("CMYK").save("a.tif")
    run("a.tif", "b.jpg", "--lam", 0)
    with Image.open("b.jpg") as image:
        assert image.mode == "CMYK"
        assert np.abs(np.asarray(image.convert("RGB")) - pixels.astype(float)).mean() < 3
    assert "CMYK" in run("a.tif", "b.png", "--lam", 0)
    assert_array_equal(load("b.png"), pixels)
    tifffile.imwrite("c.tif", pixels[..., 0], photometric="miniswhite")
    run("c.tif", "c.png", "--lam", 0)
    assert_array_equal(load("c.png"), 255 - pixels[..., 0])


def test_stacks(run):
    stack = np.stack([noisy(4095, "u2", CLEAN[..., 0]) for _ in range(6)]).reshape(3, 2, 80, 96)
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    assert "6 frames" in run("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.series[0].axes == "TCYX"
        assert psnr(tiff.asarray(), 4095, CLEAN[..., 0]) > 28
    assert "cannot hold a stack" in run("a.tif", "b.png", status=1)

    pages = [noisy(), noisy()[:9, :7], noisy()]
    Image.fromarray(pages[0]).save(
        "c.tif", save_all=True, append_images=map(Image.fromarray, pages[1:])
    )
    run("c.tif", "d.tif", "--lam", 0)
    with tifffile.TiffFile("d.tif") as tiff:
        assert all(np.array_equal(a.asarray(), b) for a, b in zip(tiff.pages, pages, strict=True))


def test_planar_layouts(run):
    planes = np.moveaxis(noisy(), -1, 0)
    tifffile.imwrite("a.tif", planes, photometric="rgb", planarconfig="separate")
    save("a.npy", planes)
    assert all("components" in run(f"a{suffix}", f"b{suffix}") for suffix in (".tif", ".npy"))
    assert load("b.tif").shape == planes.shape
    assert_array_equal(load("b.tif"), load("b.npy"))


@pytest.mark.parametrize(
    ("white", "dtype", "target", "top"), [(4095, "u2", "b.jpg", 255), (1, "f4", "b.png", 65535)]
)
def test_says_when_the_depth_cannot_be_kept(white, dtype, target, top, run):
    save("a.tif", noisy(white, dtype))
    assert f"cannot hold {np.dtype(dtype)}: 0 to {white} is scaled" in run("a.tif", target)
    assert psnr(load(target), top) > 28


@pytest.mark.parametrize("option", [("--box", 5), ("--gaussian", 1.5), ("--psf", "psf.npy")])
def test_deblurs(option, run):
    psf = np.ones((5, 5)) if option[0] == "--box" else np.triu(np.ones((6, 6)))
    if option[0] == "--gaussian":
        psf = scipy.ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.5)
    save("psf.npy", psf)
    save(
        "a.png",
        pixels := noisy(
            clean=scipy.ndimage.convolve(CLEAN, psf[..., None] / psf.sum()), sigma=0.005
        ),
    )
    run("a.png", "b.png", *option)
    assert psnr(load("b.png")) > psnr(pixels) + 3


def test_a_stated_blur_is_not_taken_as_exact(run):
    """Without noise, only the allowance for its error limits the ringing of a wrong blur."""
    save("a.npy", scipy.ndimage.gaussian_filter(CLEAN[..., 1], 1.5))
    run("a.npy", "b.npy", "--gaussian", 2)
    assert psnr(load("b.npy"), 1, CLEAN[..., 1]) > 22  # It is 18.8 dB with none.


@pytest.mark.parametrize(
    ("values", "least"), [([0, 255], 30), (range(256), 25)], ids=["salt", "random"]
)
def test_removes_impulses(values, least, run):
    hit = rng.random(CLEAN.shape) < 0.25
    save("a.png", np.where(hit, rng.choice(values, CLEAN.shape), noisy(sigma=0)).astype(np.uint8))
    run("a.png", "b.png", "--impulse")
    assert psnr(load("b.png")) > least


@pytest.mark.parametrize("share", [0.3, 0.6])
@pytest.mark.parametrize(
    "clean",
    [skimage.data.camera()[:200, 150:350], skimage.data.astronaut()[:200, 150:350]],
    ids=["grey", "colour"],
)
def test_salt_and_pepper_goes_as_it_would_with_a_mask(clean, share, run):
    draws = rng.random(clean.shape)
    save("a.png", pixels := np.where(draws < share, 255 * (draws < share / 2), clean).astype("u1"))
    run("a.png", "b.png", "--impulse")
    y = torch.tensor(np.atleast_3d(pixels)).movedim(-1, 0).float()
    seen = (y > 0) & (y < 255)
    masked = torch.where(seen, y, F.ogstv2d(y, 0.08, mask=seen, couple_channels=True))
    expected = psnr(masked.movedim(0, -1).squeeze().round().numpy(), clean=clean / 255)
    assert psnr(load("b.png"), clean=clean / 255) > expected - 0.4


def test_fills_in_masks_and_nan(run):
    seen = rng.random(CLEAN.shape[:2]) < 0.6
    Image.fromarray(seen).save("mask.png")
    save("a.png", noisy(sigma=0) * seen[..., None])
    save("a.npy", np.where(seen[..., None], CLEAN, np.nan))
    assert "filled in" in run("a.png", "b.png", "--mask", "mask.png")
    assert "filled in" in run("a.npy", "b.npy")
    assert min(psnr(load("b.png")), psnr(load("b.npy"), 1)) > 29
    save("small.png", noisy()[:5])
    assert "the mask is 96x80, but the image is 96x5" in run(
        "small.png", "c.png", "--mask", "mask.png", status=1
    )


def test_network_and_group_size(run):
    save("a.png", noisy())
    scores = []
    for options in (("--group-size", 1), ("--sigma", 0.06), ("--network",)):
        run("a.png", "b.png", "--overwrite", "--device", "cpu", *options)
        scores.append(psnr(load("b.png")))
    assert scores[0] != scores[1]
    assert 29 < min(scores[:2]) <= max(scores[:2]) < scores[2] - 0.5


@pytest.mark.parametrize("clean", [CLEAN, CLEAN[..., 1]], ids=["colour", "grey"])
@pytest.mark.parametrize(
    "job", ["psf", "gaussian", "box", "mask", "salt", "random impulses", "box and salt"]
)
def test_the_network_beats_total_variation_at_each_job(job, clean, run):
    psf = (
        np.eye(7) / 7 if job == "psf" else np.ones((3, 3)) / 9 if "box" in job else np.ones((1, 1))
    )
    if job == "gaussian":
        psf = scipy.ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.2)
    blurred = scipy.ndimage.convolve(clean, psf.reshape(*psf.shape, *[1] * (clean.ndim - 2)))
    pixels = noisy(clean=blurred, sigma=0.02 * (psf.size > 1))
    hit = rng.random(clean.shape[:2]) < 0.25
    if job == "mask" or "salt" in job or "impulses" in job:
        pixels[hit] = rng.choice(256 if "impulses" in job else [0, 255], pixels[hit].shape)
    save("a.png", pixels)
    save("psf.npy", psf)
    save("mask.npy", 1.0 * ~hit)
    flags = {"psf": ["--psf", "psf.npy"], "gaussian": ["--gaussian", 1.2], "box": ["--box", 3]}
    flags |= {"mask": ["--mask", "mask.npy"], "salt": ["--impulse"], "impulses": ["--impulse"]}
    options = [option for word in job.split() for option in flags.get(word, [])]
    run("a.png", "tv.png", *options)
    assert "OGSNet" in run("a.png", "net.png", "--network", *options)
    assert psnr(load("net.png"), clean=clean) > psnr(load("tv.png"), clean=clean)


def test_the_network_beats_the_default_on_blotchy_noise_and_fills_gaps(run):
    clean = scipy.ndimage.zoom(skimage.data.astronaut()[20:148, 150:278] / 255, (2, 2, 1))
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal(clean.shape), (1, 1, 0.7))
    pixels = clean + 0.03 * noise / noise.std()
    pixels[100:103, 100:103] = np.nan
    save("a.npy", pixels)
    run("a.npy", "default.npy")
    run("a.npy", "network.npy", "--network")
    default, network = (psnr(load(f"{name}.npy"), 1, clean) for name in ("default", "network"))
    assert network > default + 0.3


@pytest.mark.parametrize("contrast", [0.1, 0.2, 1])
def test_a_dim_photograph_goes_through_the_colour_network(contrast, run):
    clean = 0.4 + contrast * (skimage.data.coffee()[:192, 200:392] / 255 - 0.4)
    grain = scipy.ndimage.gaussian_filter(rng.standard_normal(clean.shape), (0.7, 0.7, 0))
    save("a.npy", clean + 0.1 * grain / grain.std())
    assert "OGSNet rgb" in run("a.npy", "b.npy", "--network")


def test_a_warning_goes_into_the_line_in_the_commands_terms(run):
    mosaic = skimage.data.camera()[:128, 200:328] * np.tile([[0.5, 1], [1, 0.6]], (64, 64))
    save("a.npy", mosaic + 2 * rng.standard_normal(mosaic.shape))
    for options in ((), ("--network",)):
        (line,) = run("a.npy", "b.npy", "--overwrite", *options).splitlines()
        assert (line.count("is periodic"), line.count("pass --sigma")) == (1, 1)


@pytest.mark.parametrize("kind", ["dyes", "one dye", "copies"])
def test_channels_that_are_not_a_photograph_go_through_the_grey_network(kind, run):
    first, second = (noisy(1, "f4", plane) for plane in (CLEAN[..., 1], CLEAN[::-1, ::-1, 0]))
    planes = {"dyes": [second, first, first[::-1]], "one dye": [0 * first, first, 0 * first]}
    save("a.npy", np.stack(planes.get(kind, [first] * 3), -1))
    save("plane.npy", first)
    run("a.npy", "b.npy", "--network")
    run("plane.npy", "c.npy", "--network")
    assert_array_equal(load("b.npy")[..., 1], load("c.npy"))


@pytest.mark.parametrize(
    "options",
    [(), ("--impulse",), ("--box", 3), ("--network",), ("--network", "--box", 3, "--impulse")],
)
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (9, 9)])
def test_tiny_and_flat_images(shape, options, run):
    save("a.png", pixels := np.full(shape, 77, np.uint8))
    run("a.png", "b.png", *options)
    assert_array_equal(load("b.png"), pixels)


def test_windows_leave_no_seams(run, monkeypatch):
    save("a.npy", noisy(1, "f4", skimage.data.camera()[:300, :420] / 255))
    run("a.npy", "whole.npy")
    monkeypatch.setattr("torch_ogstv._problems.pieces.SIDE", 200)
    run("a.npy", "pieces.npy")
    assert 0 < np.abs(load("whole.npy") - load("pieces.npy")).max() < 0.5 / 255


@pytest.mark.parametrize("keep", [0.02, 0.5, 0.97])
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.npy"])
def test_truncated_files(name, keep, run):
    if name == "a.npy":
        save(name, noisy())
    else:
        pages = (
            {"save_all": True, "append_images": [Image.fromarray(noisy())]}
            if name == "a.tif"
            else {}
        )
        Image.fromarray(noisy()).save(name, **pages)
    Path(name).write_bytes((data := Path(name).read_bytes())[: int(keep * len(data))])
    (line,) = run(name, "b.tif", status=1).splitlines()
    assert f"{name}: truncated or damaged" in line
    assert [path.name for path in Path().iterdir()] == [name]


def test_other_refusals(run):
    save("a.png", noisy())
    Path("text.png").write_text("not a picture")
    np.save("objects.npy", np.array([[{}]]))
    header = b"IHDR" + struct.pack(">IIBBBBB", 50_000, 50_000, 8, 0, 0, 0, 0)
    data = Path("a.png").read_bytes()
    Path("huge.png").write_bytes(
        data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]
    )
    for args, cause in [
        (("missing.png", "b.png"), "No such file"),
        (("text.png", "b.png"), "unsupported format"),
        (("objects.npy", "b.npy"), "unpickled"),
        (("huge.png", "b.png"), "50000x50000 is over the limit of 500 megapixels"),
        (("a.png", "b.gif"), "unsupported output format"),
        (("a.png", "a.png"), "--overwrite"),
        (("a.png", "a.png/b.png"), "cannot write"),
        (("a.png", "b.png", "--device", "cuda:99"), "not available"),
        (("a.png", "b.png", "--psf", "missing.npy"), "missing.npy"),
    ]:
        (line,) = run(*args, status=1).splitlines()
        assert cause in line
    assert Path("a.png").read_bytes() == data
    assert not Path("b.png").exists()


def test_a_failed_write_leaves_the_old_file(run, monkeypatch):
    def fill_the_disk(file, picture):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    save("a.npy", noisy())
    Path("b.npy").write_text("old")
    monkeypatch.setitem(writers.WRITERS, ".npy", fill_the_disk)
    assert "No space" in run("a.npy", "b.npy", "--overwrite", status=1)
    assert Path("b.npy").read_text() == "old"
    assert len(list(Path().iterdir())) == 2


def test_a_folder_goes_on_past_a_bad_file(run):
    Path("in").mkdir()
    assert "no images" in run("in", "out", status=1)
    for name in ("in/a.png", "in/c.TIF"):
        save(name, noisy())
    for name in ("in/b.jpg", "in/notes.txt"):
        Path(name).write_text("text")
    complaints = run("in", "out", status=1)
    assert "b.jpg: unsupported" in complaints
    assert "3/3" not in complaints  # A progress bar is for a terminal.
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.png", "c.TIF"]


@pytest.mark.parametrize(
    ("failure", "cause"),
    [
        (lambda: torch.empty(1 << 60, dtype=torch.uint8), "out of memory"),
        (lambda: np.empty(1 << 60, np.uint8), "out of memory"),
        (lambda: [][0], "IndexError"),
    ],
)
def test_a_folder_goes_on_past_any_failure(failure, cause, run, monkeypatch):
    monkeypatch.setattr(F, "denoise", lambda y, *_, **__: y if len(y) == 3 else failure())
    Path("in").mkdir()
    save("in/a.png", noisy(clean=CLEAN[..., 1]))
    save("in/b.png", noisy())
    (line,) = run("in", "out", status=1).splitlines()
    assert f"a.png: {cause}" in line
    assert [path.name for path in Path("out").iterdir()] == ["b.png"]


def test_being_terminated_leaves_nothing_behind(run, monkeypatch):
    monkeypatch.setattr(F, "denoise", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    save("a.png", noisy())
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        run("a.png", "out/")
    assert not list(Path("out").iterdir())
    assert signal.getsignal(signal.SIGTERM) == handler


def test_a_note_advises_no_argument_that_the_command_lacks(run, monkeypatch):
    monkeypatch.setattr(F, "ogstv2d", lambda y, *_, **__: F.tv2d(y, 0.1, iters=1, tol=1e-6))
    save("a.png", noisy())
    said = run("a.png", "b.png", "--lam", 0.1)
    assert "did not reach" in said
    assert "pass" not in said


def test_a_missing_extra_names_its_command(run, monkeypatch):
    monkeypatch.delitem(sys.modules, "torch_ogstv._cli.batch", raising=False)
    monkeypatch.setitem(sys.modules, "tqdm", None)
    assert 'pip install "torch-ogstv[cli]"' in run("a.png", "b.png", status=1)
