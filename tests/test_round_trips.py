"""Pixels come back as they went in, and metadata is either intact, or dropped and named."""

import io
import os
import stat
import struct
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from samples import rng

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("scratch_folder")]

RAMP = np.arange(256, dtype="u2") * 257
GEO = [(34735, 3, 8, (1, 1, 0, 1, 1024, 0, 1, 1), True)]
VIDEO = b"\0\0\0\x18ftypmp42\xff\xd9" + bytes(range(256))


def pixels(*shape, level=100, dtype="u1"):
    return (level + 10 * rng.standard_normal(shape)).round().astype(dtype)


def first_page(name):
    with tifffile.TiffFile(name) as tiff:
        page = tiff.pages[0]
        page.values = {tag.code: tag.value for tag in reversed(list(page.tags))}
        return page


def photons(mean, shape=(96, 96)):
    light = skimage.data.cell()[300 : 300 + shape[0], 350 : 350 + shape[1]]
    return rng.poisson(light / light.mean() * mean).astype("u2")


# ---- Shapes and channels


@pytest.mark.parametrize("planes", [3, 4])
def test_planes_that_tifffile_calls_colours(planes, run):
    tifffile.imwrite("a.tif", pixels(planes, 40, 50), photometric="rgb", planarconfig="separate")
    said = run("a.tif", "b.tif")
    assert tifffile.imread("b.tif").shape == (planes, 40, 50)
    assert tifffile.imread("b.tif").std((1, 2)).max() < 5
    assert ("read as 50x40 with 4 channels" in said) == (planes == 4)


@pytest.mark.parametrize("flat", [False, True], ids=["band", "alpha"])
@pytest.mark.parametrize("name", ["unmarked.tif", "geo.tif", "a.npy"])
def test_a_fourth_channel_in_doubt_is_alpha_if_it_is_flat(name, flat, run):
    given = pixels(40, 50, 4)
    if flat:
        given[..., 3] = 255 * np.tri(40, 50)
    np.save("a.npy", given)
    tifffile.imwrite("geo.tif", given, photometric="rgb", extratags=GEO)
    data = Path("geo.tif").read_bytes()
    for code in (338, 34735):  # They become unknown tags.
        data = data.replace(struct.pack("<HH", code, 3), struct.pack("<HH", code + 7000, 3), 1)
    Path("unmarked.tif").write_bytes(data)
    assert ("and alpha" in run(name, "b.tif")) == flat
    fourth = tifffile.imread("b.tif")[..., 3]
    assert np.array_equal(fourth, given[..., 3]) if flat else fourth.std() < 5
    assert (Image.open("b.tif").mode == "RGBA") == (flat or name == "geo.tif")


@pytest.mark.parametrize(
    ("shape", "reading"),
    [
        ((40, 50, 6), "50x40 with 6 channels"),
        ((40, 50, 2), "50x40 with 2 channels"),
        ((6, 40, 50), "6 frames of 50x40 with 1 channel"),
        ((90, 20, 16), "90 frames of 16x20"),
        ((2, 30, 30, 9), "2 frames of 30x30 with 9 channels"),
    ],
)
def test_an_array_says_how_it_was_read(shape, reading, run):
    np.save("a.npy", pixels(*shape))
    assert f"read as {reading}" in run("a.npy", "b.npy")
    assert np.load("b.npy").shape == shape
    assert np.load("b.npy").std() < 5


# ---- Values


def test_lerc_keeps_its_nan(run):
    given = pixels(64, 64, dtype="f4")
    valid = np.tri(64, dtype=bool)
    strips = iter([imagecodecs.lerc_encode(given, masks=valid)])
    tags = [(42113, 2, 0, "nan", True)]
    options = {"compression": "lerc", "rowsperstrip": 64, "extratags": tags}
    tifffile.imwrite("a.tif", strips, shape=given.shape, dtype="f4", **options)
    assert "not kept: the LERC compression" in run("a.tif", "b.tif", "--lam", 0)
    assert_array_equal(tifffile.imread("b.tif"), np.where(valid, given, np.nan))


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("top", [200, 1000, 4095])
def test_a_pnm_keeps_its_values(top, channels, plain, run):
    given = pixels(20, 30, channels, level=top / 2, dtype=">u2" if top > 255 else "u1").squeeze()
    body = " ".join(map(str, given.flat)).encode() if plain else given.tobytes()
    Path("a.pnm").write_bytes(b"P%d 30 20 %d\n" % (5 + channels // 3 - 3 * plain, top) + body)
    run("a.pnm", "b.tif", "--lam", 0)
    assert_array_equal(tifffile.imread("b.tif"), given)
    assert f"0 to {top} is scaled" in run("a.pnm", "b.png", "--lam", 0)


@pytest.mark.parametrize(
    ("dtype", "table"),
    [("u1", np.tile(RAMP, (3, 1))), ("u2", rng.integers(65536, size=(3, 65536), dtype="u2"))],
    ids=["grey", "16 bits"],
)
def test_a_palette_that_shows_measurements_stays_one(dtype, table, run):
    given = pixels(20, 30, dtype=dtype)
    tifffile.imwrite("a.tif", given, photometric="palette", colormap=table)
    run("a.tif", "b.tif", "--lam", 0)
    assert_array_equal(tifffile.imread("b.tif"), given, strict=True)
    assert_array_equal(first_page("b.tif").values[320], table)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.bmp"])
def test_a_shuffled_grey_palette_becomes_one_channel(name, run):
    image = Image.fromarray(indices := pixels(20, 30)).convert("P")
    image.putpalette(np.repeat(greys := rng.permutation(256).astype("u1"), 3).tobytes())
    image.save(name)
    run(name, "b.npy", "--lam", 0)
    assert_array_equal(np.load("b.npy"), greys[indices], strict=True)


def test_a_deep_palette_keeps_its_depth(run):
    table = rng.integers(65536, size=(3, 256), dtype="u2")
    tifffile.imwrite("a.tif", indices := pixels(20, 30), photometric="palette", colormap=table)
    assert "16-bit" in run("a.tif", "b.npy", "--lam", 0)
    assert_array_equal(np.load("b.npy"), table.T[indices], strict=True)


# ---- Types


@pytest.mark.parametrize("target", ["b.tif", "b.npy", "b.png"])
def test_rounding_that_would_lose_the_light(target, run):
    tifffile.imwrite("a.tif", given := photons(0.2))
    said = run("a.tif", target)
    if target == "b.png":
        assert "rounding undoes" in said
        return
    result = (tifffile.imread if target == "b.tif" else np.load)(target)
    assert ("written as float32" in said, result.dtype) == (True, np.float32)
    assert result.sum() == pytest.approx(given.sum(), rel=0.01)
    assert "rounding undoes" in run("a.tif", "c.tif", "--dtype", "uint16")


def test_one_dim_frame_widens_a_whole_stack(run):
    stack = np.stack([photons(300), photons(0.2), photons(300)])
    tifffile.imwrite("a.ome.tif", stack, metadata={"axes": "TYX"})
    run("a.ome.tif", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert 'Type="float"' in tiff.ome_metadata
        assert tiff.asarray().sum((1, 2)) == pytest.approx(stack.sum((1, 2)), rel=0.01)


def test_dtype_keeps_the_values_or_says_what_it_clips(run):
    np.save("a.npy", given := pixels(30, 40, level=250, dtype="f4"))
    run("a.npy", "b.png", "--dtype", "uint16", "--lam", 0)
    assert_array_equal(Image.open("b.png"), given)
    assert "clipped to uint8" in run("a.npy", "c.npy", "--dtype", "uint8", "--lam", 0)
    assert_array_equal(np.load("c.npy"), given.clip(0, 255).astype("u1"), strict=True)
    run("b.png", "d.npy", "--dtype", "float64")
    assert 0 < np.abs(np.load("d.npy") - 250).mean() < 3
    assert "cannot hold float32" in run("a.npy", "e.png", "--dtype", "float32", status=1)
    tifffile.imwrite("f.tif", given, extratags=[(42113, 2, 0, "-9999", True)])
    assert "nodata" in run("f.tif", "g.tif", "--dtype", "uint16", status=1)


# ---- Metadata


@pytest.mark.parametrize("metadata", [None, {}])
def test_a_stack_keeps_its_description_table_and_storage(metadata, run):
    table = [(320, 3, 768, np.tile(RAMP, 3), True)]
    storage = {"compression": "zlib", "predictor": True, "tile": (16, 32)}
    options = {"description": "exposure=20ms", "metadata": metadata, "extratags": table}
    tifffile.imwrite("a.tif", given := pixels(5, 40, 50, dtype="u2"), **options, **storage)
    assert "not kept" not in run("a.tif", "b.tif", "--lam", 0)
    assert_array_equal(tifffile.imread("b.tif"), given)
    before, after = (first_page(name).values for name in ("a.tif", "b.tif"))
    for code in (259, 270, 317, 320, 322, 323):
        assert_array_equal(after[code], before[code])


def test_private_tags_that_could_go_stale_are_named(run):
    given = pixels(20, 30)
    tags = [
        (37724, 7, given.size + 1, given.tobytes() + b"\1", True),
        (33560, 4, 1, 8, True),
        (65000, 7, 12, b"voltage=5 kV", True),
        (65001, 12, 1, 0.25, True),
    ]
    tifffile.imwrite("a.tif", given, extratags=tags)
    assert run("a.tif", "b.tif").partition("not kept")[2].count("the tag") == 2
    kept = {code: value for code, value in first_page("b.tif").values.items() if code > 32767}
    assert kept == {65000: b"voltage=5 kV", 65001: 0.25}


def exif_block(order, orientation, thumbnail=b""):
    """With a resolution as text, which is against the standard, and a maker note far behind."""
    entries = [(0x112, 3, 1, struct.pack(order + "HH", orientation, 0)), (0x11A, 2, 3, b"72\0\0")]
    head = (b"II" if order == "<" else b"MM") + struct.pack(order + "HIH", 42, 8, len(entries))
    head += b"".join(struct.pack(order + "HHI4s", *entry) for entry in entries)
    head += struct.pack(order + "I", 60 * bool(thumbnail))
    second = struct.pack(order + "HHHIIHHIII", 2, 0x201, 4, 1, 120, 0x202, 4, 1, len(thumbnail), 0)
    return b"Exif\0\0" + (head.ljust(60, b"\0") + second + b"EF50mm").ljust(120, b"\0") + thumbnail


@pytest.mark.parametrize("target", ["b.jpg", "b.png"])
@pytest.mark.parametrize("order", "<>")
def test_exif_changes_in_its_orientation_alone(order, target, run):
    Image.fromarray(pixels(20, 30, 3)).save("a.jpg", exif=exif_block(order, 6))
    assert "not kept" not in run("a.jpg", target)
    with Image.open(target) as image:
        assert (image.size, image.info["exif"]) == ((20, 30), exif_block(order, 1))


@pytest.mark.parametrize("orientation", [3, 6, 8])
def test_exif_states_the_dimensions_of_the_upright_picture(orientation, run):
    tags = Image.Exif()
    tags.update({0x112: orientation, 0x100: 30, 0x101: 20, 0x11A: 300.0, 0x11B: 150.0})
    tags[0x8769] = {0xA002: 30, 0xA003: 20}
    Image.fromarray(pixels(20, 30, 3)).save("a.jpg", exif=tags)
    run("a.jpg", "b.jpg", "--lam", 0)
    with Image.open("b.jpg") as image:
        tags, details = image.getexif(), image.getexif().get_ifd(0x8769)
        assert (tags[0x100], tags[0x101]) == (details[0xA002], details[0xA003]) == image.size
        assert (tags[0x11A], tags[0x11B]) == ((300, 150) if orientation == 3 else (150, 300))


def test_a_thumbnail_and_damaged_exif_are_named(run):
    Image.fromarray(pixels(20, 30)).save("a.jpg", exif=exif_block("<", 1, b"the old picture"))
    assert "not kept: the thumbnail" in run("a.jpg", "b.jpg")
    assert b"the old picture" not in Path("b.jpg").read_bytes()
    Image.fromarray(pixels(20, 30)).save("c.png", exif=exif_block("<", 1)[:24])
    assert "not kept: the damaged EXIF" in run("c.png", "d.png")


@pytest.mark.parametrize("progressive", [False, True])
def test_a_motion_photo_keeps_its_video_or_loses_its_index_too(progressive, run):
    xmp = b'<x:xmpmeta GCamera:MicroVideoOffset="%d"/>' % len(VIDEO)
    Image.fromarray(pixels(40, 50, 3)).save(
        file := io.BytesIO(), "JPEG", xmp=xmp, progressive=progressive
    )
    Path("a.jpg").write_bytes(file.getvalue() + VIDEO)
    assert "not kept" not in run("a.jpg", "b.jpg")
    assert Path("b.jpg").read_bytes().endswith(b"\xff\xd9" + VIDEO)
    assert Image.open("b.jpg").info["xmp"] == xmp
    assert "not kept: the video" in run("a.jpg", "b.png")
    assert "xmp" not in Image.open("b.png").info


# ---- Habits


def test_several_inputs_go_into_a_folder(run):
    Path("in").mkdir()
    for name in ("a.png", "b.png", "c.png", "in/a.png"):
        Image.fromarray(pixels(9, 9)).save(name)
    run("a.png", "b.png", "one")
    run("[bc].png", "in", "two")
    assert [sorted(os.listdir(x)) for x in ("one", "two")] == [
        ["a.png", "b.png"],
        ["a.png", "b.png", "c.png"],
    ]
    assert "give a folder" in run("a.png", "b.png", "c.png", "--overwrite", status=1)
    assert "give a folder" in run("a.png", "b.png", "new.png", status=1)
    assert "both become" in run("a.png", "in", "three", "--overwrite", status=1)


def test_a_tiff_by_any_name_stays_a_tiff(run):
    Path("in").mkdir()
    for name in ("a.lsm", "a.stk", "b.ome.tf8", "IM0001"):
        tifffile.imwrite(f"in/{name}", pixels(5, 9, 9))
    Path("in/BMI.txt").write_text("BMI of the patients")
    assert "BMI.txt: skipped" in run("in", "out")
    assert sorted(os.listdir("out")) == ["IM0001.tif", "a.lsm.tif", "a.stk.tif", "b.ome.tif"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs modes and links")
def test_modes_and_links_are_kept(run):
    for name, mode in (("a.png", 0o600), ("b.png", 0o664)):
        Image.fromarray(pixels(9, 9)).save(name)
        os.chmod(name, mode)
    os.symlink("b.png", "link.png")
    run("a.png", "new.png")
    run("a.png", "link.png", "--overwrite")
    assert [stat.S_IMODE(os.stat(name).st_mode) for name in ("new.png", "b.png")] == [0o600, 0o664]
    assert Path("link.png").is_symlink()
    assert Path("b.png").read_bytes() == Path("new.png").read_bytes()


def test_a_whole_file_is_not_called_damaged(run):
    deep = imagecodecs.jpeg8_encode(pixels(20, 30, level=1000, dtype="u2"), bitspersample=12)
    Path("a.jpg").write_bytes(deep)
    assert "unsupported JPEG: its samples have 12 bits" in run("a.jpg", "b.tif", status=1)
    tifffile.imwrite("a.tif", pixels(20, 30))
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        tiff.pages[0].tags["Compression"].overwrite(tifffile.COMPRESSION.JBIG)
    assert "unsupported TIFF: its compression is JBIG" in run("a.tif", "b.tif", status=1)
