"""Files written by another library than tvrecon reads them with, and checked by that one too."""

import io
import struct
import zlib
from pathlib import Path

import cv2
import numpy as np
import png
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from tests.support.commands import names_in, reported, tvrecon
from tests.support.data import blocks, outside_file, rms
from tvrecon import denoise

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def pixels(shape, dtype="u1"):
    values = blocks(shape).clip(0, 1)
    return (values if "f" in dtype else values * np.iinfo(dtype).max).astype(dtype)


def denoised(stored, **options):
    """What weight 0.1 should write, before rounding."""
    colour = {"channel_axis": -1, "channels": "rgb"} if stored.ndim == 3 else {}
    return denoise(stored, 0.1, **colour | options) * (
        1 if stored.dtype.kind == "f" else np.iinfo(stored.dtype).max
    )


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [
        *[("a.png", shape, dtype) for shape in [(9, 11), (9, 11, 3)] for dtype in ("u1", "u2")],
        *[("a.tif", (9, 11), dtype) for dtype in ("u1", "u2", "i2", "f4", "f8")],
        ("a.tif", (9, 11, 3), "u2"),
        ("a.bmp", (9, 11), "u1"),
        ("a.bmp", (9, 11, 3), "u1"),
        ("a.webp", (9, 11, 3), "u1"),
        ("a.pgm", (9, 11), "u2"),
        ("a.ppm", (9, 11, 3), "u1"),
    ],
)
def test_depth_is_kept_and_values_are_rounded(name, shape, dtype):
    stored = pixels(shape, dtype)
    bgr = (..., slice(None, None, -1 if len(shape) == 3 else 1))
    cv2.imwrite(name, stored[bgr])
    for weight, expected, allowed in [(0, stored, 0), (0.1, denoised(stored), 0.51)]:
        tvrecon("denoise", name, f"{weight}{name}", "--weight", weight)
        result = cv2.imread(f"{weight}{name}", cv2.IMREAD_UNCHANGED)[bgr]
        assert result.dtype == dtype
        assert np.abs(result - expected.astype(float)).max() <= allowed * ("f" not in dtype)


def test_half_precision_does_not_overflow_on_its_way_to_16_bits():
    np.save("a.npy", np.ones((4, 4), "f2"))
    tvrecon("denoise", "a.npy", "a.png", "--weight", 0.1)
    assert (cv2.imread("a.png", cv2.IMREAD_UNCHANGED) == 65535).all()


def test_values_beyond_the_range_are_clipped_and_the_loss_is_named():
    np.save("a.npy", np.array([[-0.5, 0.25], [1.5, 1.0]]))
    entry = reported("denoise", "a.npy", "a.png", "--weight", 0)["a.npy"]
    assert cv2.imread("a.png", cv2.IMREAD_UNCHANGED).tolist() == [[0, 16384], [65535, 65535]]
    assert "float64 to uint16" in entry["notes"][0] and "clipped" in entry["notes"][0]


@pytest.mark.parametrize("depth", [8, 16])
@pytest.mark.parametrize("mode", ["LA", "RGBA"])
def test_alpha_is_untouched(mode, depth):
    stored = pixels((9, 11, len(mode)), f"u{depth // 8}")
    png.from_array(stored.reshape(9, -1), f"{mode};{depth}").save("a.png")
    tvrecon("denoise", "a.png", "b.png", "--weight", 0.1)
    result = np.array(list(png.Reader("b.png").read()[2])).reshape(stored.shape)
    assert_array_equal(result[..., -1], stored[..., -1])
    expected = denoised(stored[..., :-1].squeeze(), valid=stored[..., -1] > 0)
    assert np.abs(result[..., :-1].squeeze() - expected).max() <= 0.51


@pytest.mark.parametrize(
    ("suffix", "options"), [("png", {}), ("png", {"transparency": 3}), ("bmp", {}), ("tif", {})]
)
def test_colours_are_denoised_and_never_palette_indices(suffix, options):
    Image.fromarray(pixels((12, 12, 3))).quantize(16).save(f"a.{suffix}", **options)
    tvrecon("denoise", f"a.{suffix}", f"b.{suffix}", "--weight", 0.1)
    before, after = (np.asarray(Image.open(f"{n}.{suffix}").convert("RGBA")) for n in "ab")
    assert (
        np.abs(after[..., :3] - denoised(before[..., :3], valid=before[..., 3] > 0)).max() <= 0.51
    )
    assert_array_equal(after[..., 3], before[..., 3])


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp"])
def test_one_bit_pictures(suffix):
    Image.fromarray(blocks((9, 11)) > 0.5).save(f"a.{suffix}")
    tvrecon("denoise", f"a.{suffix}", f"b.{suffix}", "--weight", 0)
    assert_array_equal(Image.open(f"b.{suffix}"), blocks((9, 11)) > 0.5)


def camera_file(name):
    exif = Image.Exif()
    exif.update({274: 6, 271: "Maker"})
    exif.get_ifd(34665)[36867] = "2020:01:02 03:04:05"
    exif.get_ifd(34853)[1] = "N"
    picture = Image.fromarray(pixels((16, 24, 3)))
    picture.save(name, exif=exif.tobytes(), icc_profile=PROFILE, dpi=(300, 300), quality=98)


@pytest.mark.parametrize("target", ["jpg", "png", "tif", "webp", "bmp", "ppm"])
@pytest.mark.parametrize("source", ["jpg", "png", "webp"])
def test_a_turned_photograph_is_displayed_as_before(source, target):
    camera_file(f"a.{source}")
    notes = reported("denoise", f"a.{source}", f"b.{target}", "--weight", 0)[f"a.{source}"]["notes"]
    result = Image.open(f"b.{target}")
    if target in ("bmp", "ppm"):
        assert "EXIF" in notes[0] and "ICC" in notes[0]
    else:
        exif = result.getexif()
        assert (exif[271], exif.get_ifd(34853)[1], notes[1:]) == ("Maker", "N", [])
        assert exif.get_ifd(34665)[36867] == "2020:01:02 03:04:05"
        assert result.info["icc_profile"] == PROFILE
    if "webp" not in (source, target) and target != "ppm":
        assert result.info["dpi"] == pytest.approx((300, 300), abs=0.1)
    before, after = (ImageOps.exif_transpose(im) for im in (Image.open(f"a.{source}"), result))
    assert before.size == after.size == (16, 24)
    # What the lossy formats do to pure noise. A wrong turn would be near 100.
    assert rms(np.asarray(before, float), after) <= {"webp": 25, "jpg": 5}.get(target, 0)


def test_exif_goes_from_tiff_to_tiff_and_back_to_jpeg():
    camera_file("a.jpg")
    for source, target in [("a.jpg", "b.tif"), ("b.tif", "c.tif"), ("c.tif", "d.jpg")]:
        tvrecon("denoise", source, target, "--weight", 0)
    exif = Image.open("d.jpg").getexif()
    assert (exif[274], exif.get_ifd(34665)[36867]) == (6, "2020:01:02 03:04:05")


def test_jpeg_is_written_well_without_chroma_subsampling():
    cv2.imwrite("a.jpg", pixels((32, 32, 3)), [cv2.IMWRITE_JPEG_QUALITY, 40])
    tvrecon("denoise", "a.jpg", "b.jpg", "--weight", 0.01)
    result = Image.open("b.jpg")
    assert [layer[1:3] for layer in result.layer] == [(1, 1)] * 3
    assert max(result.quantization[0]) <= 12


def test_cmyk_stays_cmyk():
    Image.fromarray(pixels((16, 16, 3))).convert("CMYK").save("a.jpg", quality=98)
    tvrecon("denoise", "a.jpg", "b.jpg", "--weight", 0)
    assert rms(np.asarray(Image.open("a.jpg"), float), Image.open("b.jpg")) < 4


def test_a_cameras_second_picture_is_not_a_frame():
    main = Image.fromarray(pixels((32, 32, 3)))
    main.save("a.jpg", "MPO", save_all=True, append_images=[main.resize((8, 8))])
    entry = reported("denoise", "a.jpg", "b.jpg", "--weight", 0.1)["a.jpg"]
    assert entry["status"] == "done" and "main picture" in entry["notes"][0]
    assert Image.open("b.jpg").size == (32, 32)


def test_png_text_is_kept():
    text = PngImagePlugin.PngInfo()
    text.add_text("Author", "Zoë")
    Image.fromarray(pixels((8, 8))).save("a.png", pnginfo=text)
    tvrecon("denoise", "a.png", "b.png", "--weight", 0.1)
    assert Image.open("b.png").text == {"Author": "Zoë"}


@pytest.mark.parametrize(
    ("target", "samples"),
    [*[(name, 4) for name in ("tif", "webp", "bmp", "npy", "jp2")], ("tif", 2), ("jp2", 2)],
)
def test_alpha_survives_a_conversion_there_and_back(target, samples):
    Image.fromarray(pixels((9, 11, samples))).save("a.png")
    tvrecon("denoise", "a.png", f"b.{target}", "--weight", 0)
    tvrecon("denoise", f"b.{target}", "c.png", "--weight", 0)
    assert_array_equal(Image.open("c.png"), pixels((9, 11, samples)))


def test_a_conversion_says_what_it_loses():
    cv2.imwrite("a.png", pixels((9, 11, 4), "u2"))
    said = tvrecon("denoise", "a.png", "a.jpg", "--weight", 0).stderr
    assert "uint16 to uint8" in said and "alpha channel was dropped" in said


def test_what_is_not_supported_is_named_and_not_reduced():
    Path("in").mkdir()
    frames = [Image.new("RGB", (8, 8), colour) for colour in ("red", "blue")]
    for name in ("a.gif", "b.png", "c.webp"):
        frames[0].save(f"in/{name}", save_all=True, append_images=frames[1:])
    frames[0].save("in/d.NEF", "TIFF")
    frames[0].save("in/e.jpg", "GIF")
    np.save("in/f.npy", np.array([{}]), allow_pickle=True)
    frames[0].save("in/good.png")
    said = tvrecon("denoise", "in", "out").stderr
    assert "6 unsupported" in said and names_in("out") == ["good.png"]
    assert all(f"{name}: unsupported" in said for name in names_in("in")[:-1])


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp", "webp", "ppm", "npy"])
def test_a_cut_file_is_never_taken_for_whole(suffix):
    image = pixels((64, 64, 3))
    np.save("whole", image) if suffix == "npy" else cv2.imwrite(f"whole.{suffix}", image)
    content = Path(f"whole.{suffix}").read_bytes()
    Path("in").mkdir()
    for size in (0, 5, 30, len(content) // 2, len(content) - 40):
        Path(f"in/{size}.{suffix}").write_bytes(content[:size])
    entries = reported("denoise", "in", "out", "--weight", 0, status=1).values()
    assert [entry["status"] for entry in entries] == ["failed"] * 5 and not names_in("out")
    assert all("export it" in entry["message"].lower() for entry in entries)


def test_a_header_that_promises_too_much_is_refused_before_decoding():
    file = io.BytesIO()
    Image.new("L", (1, 1)).save(file, "PNG")
    header = b"IHDR" + struct.pack(">2I", 900_000, 900_000) + file.getvalue()[24:29]
    checksum = zlib.crc32(header).to_bytes(4)
    Path("a.png").write_bytes(file.getvalue()[:12] + header + checksum + file.getvalue()[33:])
    said = tvrecon("denoise", "a.png", "b.png", status=1).stderr
    assert "900000 x 900000" in said and "TiB" in said and "--memory" in said


@pytest.mark.parametrize("name", ["HappyFish.jpg", "barbara.bmp", "house.tif"])
def test_real_files_that_trip_readers(name):
    source = outside_file(f"awkward/{name}")
    assert reported("denoise", source, name)[name]["converged"]
    tvrecon("denoise", source, "same.png", "--weight", 0)
    before, same, after = (cv2.imread(str(path)) for path in (source, "same.png", name))
    assert_array_equal(same, before)
    assert rms(before.astype(float), after) < 6


def test_a_narrow_noisy_png(rng):
    pixels = rng.integers(0, 256, (2000, 2), np.uint8)
    Image.fromarray(pixels).save("a.png")
    tvrecon("denoise", "a.png", "b.png", "--weight", 0)
    assert np.array_equal(Image.open("b.png"), pixels)


@pytest.mark.parametrize("target", ["b.tif", "b.bmp"])
def test_malformed_exif_does_not_cost_the_image(target):
    Image.new("L", (8, 6), 9).save("a.png", exif=b"Exif\0\0nonsense here")
    tvrecon("denoise", "a.png", target)
    assert np.array_equal(Image.open(target), np.full((6, 8), 9))


def test_a_huge_text_chunk_does_not_cost_the_exif():
    text, exif = PngImagePlugin.PngInfo(), Image.Exif()
    text.add_text("Comment", "x" * 2**21, zip=True)
    exif[274] = 6
    Image.new("L", (8, 6)).save("a.png", exif=exif, pnginfo=text)
    tvrecon("denoise", "a.png", "b.jpg")
    assert Image.open("b.jpg").getexif()[274] == 6
