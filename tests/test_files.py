"""What the command keeps of a file, checked with the codecs' own readers."""

import signal
import subprocess
import sys
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageDraw, IptcImagePlugin, PngImagePlugin

from torch_ogstv._cli import restorer

from samples import rng

XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><dc:title>Caf\xc3\xa9</dc:title></x:xmpmeta>'
IPTC = b"\x1c\x02\x78\x00\x05Dunes"
GEO = [(33550, 12, 3, (60.0, 60.0, 0.0), True), (34735, 3, 8, (1, 1, 0, 1, 1024, 0, 1, 1), True)]

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("scratch_folder")]


def pixels(*shape, white=255, dtype=np.uint8):
    return (white * (0.5 + 0.05 * rng.standard_normal(shape))).astype(dtype)


# ---- Pages and bands


def test_each_page_keeps_its_size_type_and_resolution(run):
    pages = [
        pixels(20, 30),
        pixels(9, 7, 3, white=1, dtype="f4"),
        pixels(20, 30, white=9000, dtype="u2"),
    ]
    with tifffile.TiffWriter("a.tif", byteorder=">") as tiff:
        for index, page in enumerate(pages):
            turn = [(274, 3, 1, 6, True)] * (index == 2)
            tiff.write(page, resolution=(100 + index, 50), extratags=turn, metadata=None)
    run("a.tif", "b.tif", "--lam", 0)
    with tifffile.TiffFile("b.tif") as tiff:
        assert [page.resolution for page in tiff.pages] == [(100, 50), (101, 50), (50, 102)]
        for page, expected in zip(tiff.pages, [*pages[:2], np.rot90(pages[2], -1)], strict=True):
            assert_array_equal(page.asarray(), expected, strict=True)


def test_every_band_is_restored_but_alpha(run):
    extras = ["unspecified", "unassalpha", "unspecified"]
    tifffile.imwrite("a.tif", given := pixels(30, 40, 6), photometric="rgb", extrasamples=extras)
    run("a.tif", "b.tif")
    result = tifffile.imread("b.tif")
    assert (result.std((0, 1)) < given.std((0, 1)) / 2).tolist() == [True] * 4 + [False, True]
    assert_array_equal(result[..., 4], given[..., 4])


@pytest.mark.parametrize("compression", ["group3", "group4"])
def test_a_fax_is_whole(compression, run):
    form = np.zeros((60, 3000), bool)
    form[::7] = form[:, ::401] = True
    Image.fromarray(form).save("a.tif", compression=compression)
    run("a.tif", "b.png", "--lam", 0)
    assert_array_equal(Image.open("b.png"), 255 * form)


def test_ycbcr_is_converted_and_lab_is_named(run):
    image = Image.fromarray(pixels(20, 30, 3))
    image.convert("YCbCr").save("a.tif", compression="tiff_lzw")
    run("a.tif", "b.npy", "--lam", 0)
    assert np.abs(np.load("b.npy") - np.asarray(image, float)).max() <= 4
    image.convert("LAB").save("lab.tif")
    assert "CIELAB" in run("lab.tif", "c.tif", status=1)


def test_a_last_strip_that_is_too_long(run):
    given = pixels(12, 20)
    strips = (zlib.compress(given[top : top + 6].tobytes()) for top in (0, 6))
    tifffile.imwrite(
        "a.tif", strips, shape=(10, 20), dtype="u1", rowsperstrip=6, compression="zlib"
    )
    run("a.tif", "b.npy", "--lam", 0)
    assert_array_equal(np.load("b.npy"), given[:10])


def test_nothing_comes_from_sibling_files(run):
    ome = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{own}">'
        '<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" ID="Pixels:0" Type="uint8" SizeC="1" '
        'SizeT="1" SizeX="30" SizeY="20" SizeZ="2"><Channel ID="Channel:0"/>'
        '<TiffData FirstZ="0" IFD="0"><UUID FileName="a.tif">urn:uuid:a</UUID></TiffData>'
        '<TiffData FirstZ="1" IFD="0"><UUID FileName="b.tif">urn:uuid:b</UUID></TiffData>'
        "</Pixels></Image></OME>"
    )
    for name in "ab":
        tifffile.imwrite(
            f"{name}.tif", pixels(20, 30), description=ome.format(own=name), metadata=None
        )
    assert tifffile.imread("a.tif").shape == (2, 20, 30)
    assert "not kept: the OME description" in run("a.tif", "c.tif")
    assert tifffile.imread("c.tif").shape == (20, 30)


# ---- Values


@pytest.mark.parametrize(("dtype", "nodata"), [("f4", "-3.4e+38"), ("f4", "nan"), ("i2", "-9999")])
def test_nodata_is_masked_and_kept(dtype, nodata, run):
    given = pixels(30, 40, dtype=dtype)
    given[5:12, :20] = float(nodata)
    tifffile.imwrite("a.tif", given, extratags=[*GEO, (42113, 2, 0, nodata, True)])
    assert "nodata kept" in run("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        result = tiff.asarray()
        tags = tiff.pages[0].tags
        assert [tags[code].value for code in (33550, 34735)] == [tag[3] for tag in GEO]
        assert_array_equal(np.dtype(dtype).type(float(tags[42113].value)), given[5, 0])
    assert_array_equal(result[5:12, :20], given[5:12, :20])
    assert np.abs(result[12:] - 127).max() < 20
    assert "the nodata value, the GeoTIFF tags" in run("a.tif", "b.png")


def test_a_mask_page_is_not_a_frame(run):
    given, valid = pixels(30, 40), np.ones((30, 40), bool)
    given[:9] = valid[:9] = 0
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(given, metadata=None)
        tiff.write(valid, photometric="mask", subfiletype=4, metadata=None)
    assert "frames" not in run("a.tif", "b.tif")
    result = tifffile.imread("b.tif", key=0)
    assert (result[:9].max(), result[9:].min() > 110) == (0, True)
    assert_array_equal(tifffile.imread("b.tif", key=1), valid)


def test_lam_zero_leaves_the_finite_pixels_alone(run):
    np.save("a.npy", given := np.array([[1.41, 1.23, np.nan], [0.32, -0.23, -1.88]]))
    run("a.npy", "b.npy", "--lam", 0)
    assert_array_equal(np.load("b.npy")[np.isfinite(given)], given[np.isfinite(given)])


def test_white_comes_from_the_depth(run):
    tifffile.imwrite("a.tif", given := pixels(20, 30, white=16383, dtype="u2"), bitspersample=14)
    for target in ("b.jpg", "b.png", "b.tif"):
        run("a.tif", target, "--lam", 0)
    assert np.mean(Image.open("b.jpg")) == pytest.approx(127, abs=3)
    assert np.mean(Image.open("b.png")) == pytest.approx(32767, rel=0.02)
    assert_array_equal(tifffile.imread("b.tif"), given)


def test_dim_sixteen_bits_are_not_taken_for_twelve(run):
    i, j = np.mgrid[-16:16, -16:16]
    star = 100 + 3500 * np.exp(-(i**2 + j**2) / (2 * 1.65**2)) + 5 * rng.standard_normal(i.shape)
    tifffile.imwrite("a.tif", star.astype("u2"))
    run("a.tif", "b.tif", "--gaussian", 1.5)
    assert tifffile.imread("b.tif").max() > 15_000
    np.save("a.npy", star.astype("u2") / 65535)
    for suffix in (".tif", ".npy"):
        run("a" + suffix, "c" + suffix, "--sigma", 0.001)
    assert np.abs(tifffile.imread("c.tif") - 65535 * np.load("c.npy")).max() < 1


def test_premultiplied_alpha_is_undone_for_png(run):
    given = np.full((8, 9, 4), (50, 25, 0, 51), np.uint8)
    tifffile.imwrite("a.tif", given, photometric="rgb", extrasamples=["assocalpha"])
    run("a.tif", "b.png")
    assert Image.open("b.png").getpixel((0, 0)) == (250, 125, 0, 51)


# ---- Metadata


def test_ome_stays_ome(run):
    metadata = {"axes": "ZCYX", "PhysicalSizeX": 0.2, "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite("a.ome.tif", pixels(3, 2, 20, 30), metadata=metadata)
    assert "not kept" not in run("a.ome.tif", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", "ZCYX")
        assert all(x in tiff.ome_metadata for x in ('PhysicalSizeX="0.2"', "DAPI"))
        assert tiff.asarray().std() < 6


def test_imagej_keeps_its_tables_labels_and_micrometres(run):
    table = np.tile(np.arange(256, dtype="u2") * 256, (3, 1)) * np.array([[0], [1], [0]], "u2")
    metadata = {"axes": "ZYX", "Labels": ["top", "bottom"], "unit": "xxm"}
    tifffile.imwrite("a.tif", pixels(2, 20, 30), imagej=True, colormap=table, metadata=metadata)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes().replace(b"xxm", "µm".encode()))
    run("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        assert (tiff.series[0].shape, tiff.series[0].dataoffset is not None) == ((2, 20, 30), True)
        assert (tiff.imagej_metadata["Labels"], tiff.imagej_metadata["unit"]) == (
            metadata["Labels"],
            "µm",
        )
        assert_array_equal(tiff.pages[0].colormap, table)


@pytest.mark.parametrize("middle", ["b.jpg", "b.png", "b.tif"])
def test_xmp_iptc_and_text_are_kept_or_named(middle, run):
    tags = [(700, 1, len(XMP), XMP, True), (33723, 7, len(IPTC), IPTC, True)]
    tifffile.imwrite(
        "a.tif", pixels(20, 30), description="Dunes at dawn", metadata=None, extratags=tags
    )
    said = run("a.tif", middle)
    run(middle, "c.jpg")
    with Image.open("c.jpg") as image:
        assert image.info["xmp"] == XMP
        assert b"Dunes at dawn" in image.info["comment"]
        iptc = IptcImagePlugin.getiptcinfo(image)
    assert iptc == (None if middle == "b.png" else {(2, 120): b"Dunes"})
    assert ("not kept: IPTC" in said) == (middle == "b.png")


def test_text_chunks_before_and_after_the_pixels(run):
    info = PngImagePlugin.PngInfo()
    info.add_text("parameters", "a cat, 50 steps", zip=True)
    info.add_itxt("Title", "猫")
    info.add(b"bKGD", b"\0\0")
    Image.fromarray(pixels(20, 30)).save("a.png", pnginfo=info)
    data = Path("a.png").read_bytes()
    with open("a.png", "wb") as file:
        file.write(data[:-12])
        PngImagePlugin.putchunk(file, b"tEXt", b"Late\0yes")
        file.write(data[-12:])
    assert "not kept: the bKGD chunk" in run("a.png", "b.png")
    assert Image.open("b.png").text == {
        "parameters": "a cat, 50 steps",
        "Title": "猫",
        "Late": "yes",
    }
    assert "text" in run("a.png", "b.npy").split("not kept")[1]


# ---- Other formats


@pytest.mark.parametrize(
    ("name", "channels"), [("a.bmp", 3), ("a.webp", 4), ("a.ppm", 3), ("a.pgm", 1)]
)
def test_read_only_formats(name, channels, run):
    Image.fromarray(given := pixels(20, 30, channels).squeeze()).save(name, lossless=True)
    run(name, "out/", "--lam", 0)
    assert_array_equal(Image.open("out/a.png"), given)


@pytest.mark.parametrize("channels", [1, 3])
def test_deep_pnm(channels, run):
    given = pixels(20, 30, channels, white=65535, dtype=">u2").squeeze()
    Path("a.pnm").write_bytes(b"P%d 30 20 65535\n" % (5 + channels // 3) + given.tobytes())
    run("a.pnm", "b.png", "--lam", 0)
    assert_array_equal(imagecodecs.png_decode(Path("b.png").read_bytes()), given)


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("IM0001", bytes(128) + b"DICM", "DICOM; convert"),
        ("a.dat", b"SIMPLE  =  T", "FITS; convert"),
        ("a.map", bytes(208) + b"MAP ", "MRC; convert"),
        ("a.h5", b"\x89HDF", "HDF5; convert"),
        ("a.czi", b"ZISRAW", "own; export"),
        ("a.nii.gz", b"\x1f\x8b", "NIfTI; convert"),
        ("a.jpg", b"\0\0\0\x18ftypheic", "HEIF; convert"),
        ("a.NEF", b"MM\0*", "camera raw; convert"),
    ],
)
def test_refused_by_name(name, start, words, run):
    Path(name).write_bytes(start)
    assert words in run(name, "b.tif", status=1)


# ---- Paths, and failing early


def test_a_stray_pdf_is_skipped_and_names_do_not_collide(run):
    Path("in").mkdir()
    Path("in/paper.pdf").write_bytes(b"%PDF")
    for name in ("in/a.png", "in/a.bmp"):
        Image.fromarray(pixels(9, 9)).save(name)
    assert "paper.pdf: skipped" in run("in", "out")
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.bmp.png", "a.png"]


@pytest.mark.parametrize(
    "target", ["a.npy/b.png", "b" * 300 + ".png", "c" * 300 + "/b.png", "b.jpg"], ids=len
)
def test_what_cannot_be_written_fails_before_the_work(target, run, monkeypatch):
    np.save("a.npy", pixels(1, 70_000))
    monkeypatch.setattr(restorer.Restorer, "restore", lambda *_: pytest.fail("The work began."))
    assert len(run("a.npy", target, status=1).splitlines()) == 1
    assert [path.name for path in Path().iterdir()] == ["a.npy"]


def test_a_long_input_name(run):
    assert "too long" in run("a" * 300, "b.png", status=1)


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_ctrl_c_during_the_imports_is_quiet():
    command = [sys.executable, "-X", "importtime", "-m", "torch_ogstv", "restore", "a", "b"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "torch._" in line)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130


# ---- Options that must do no harm


def test_impulse_keeps_text_and_lines(run):
    page = Image.new("L", (260, 120), 255)
    pen = ImageDraw.Draw(page)
    pen.fontmode = "1"
    pen.multiline_text((4, 4), "The quick brown fox jumps over a lazy dog\n" * 6)
    pen.line((0, 110, 260, 110))
    clean = np.asarray(page)
    dust = rng.random(clean.shape) < 0.004
    Image.fromarray(np.where(dust, 0, clean).astype("u1")).save("a.png")
    run("a.png", "b.png", "--impulse")
    dark = np.asarray(Image.open("b.png")) < 128
    assert dark[clean == 0].mean() > 0.97
    assert dark[110].all()
    assert dark[dust & (clean > 0)].mean() < 0.35


@pytest.mark.parametrize("share", [0.03, 0.1, 0.3])
@pytest.mark.parametrize(("drawing", "gain"), [("text", 0), ("horse", 14)])
def test_salt_and_pepper_on_a_drawing(drawing, gain, share, run):
    page = Image.new("L", (260, 120), 255)
    pen = ImageDraw.Draw(page)
    pen.fontmode = "1"
    pen.multiline_text((4, 4), "The quick brown fox jumps over a lazy dog\n" * 8)
    clean = np.asarray(page, float) if drawing == "text" else 255.0 * skimage.data.horse()
    draws = rng.random(clean.shape)
    given = np.where(draws < share, 255 * (draws < share / 2), clean)
    Image.fromarray(given.astype("u1")).save("a.png")
    run("a.png", "b.png", "--impulse")
    before, after = (np.mean((x - clean) ** 2) for x in (given, np.asarray(Image.open("b.png"))))
    assert 10 * np.log10(before / after) > gain


def test_a_blur_that_is_overstated_does_not_ring(run):
    Image.fromarray(page := skimage.data.page()).save("a.png")
    assert "weakened" in run("a.png", "b.png", "--gaussian", 1.5)
    result = np.asarray(Image.open("b.png"), float)
    assert np.corrcoef(result.ravel(), page.ravel())[0, 1] > 0.98


@pytest.mark.parametrize("room", [0.3, 0.999])
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif", "a.npy"])
def test_a_full_disk_leaves_the_original_as_it_was(name, room, run):
    resource = pytest.importorskip("resource")
    Image.fromarray(skimage.data.astronaut()[:128, :128]).save("source.png")
    run("source.png", name, "--lam", 0.01)
    run(name, "whole" + name, "--lam", 0.01)
    before, limits = Path(name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    size = int(room * Path("whole" + name).stat().st_size)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        message = run(name, name, "--lam", 0.01, "--overwrite", status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write" in message
    assert Path(name).read_bytes() == before
    assert {path.name for path in Path().iterdir()} == {"source.png", name, "whole" + name}
