"""NIfTI, MRC and FITS, written and read back by their own libraries."""

import gzip
import io
import struct
import sys
import warnings
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from tests.io.support import levels, notes_of, refusal_of
from tests.io.test_dicom import write_slice
from tests.support.commands import names_in, reported
from tests.support.data import rms
from tvrecon import denoise
from tvrecon.io.formats import read_picture

SERIES = levels((2, 5, 8, 9), "f4")  # TZYX
EXPECTED = denoise(SERIES, 0.1, batch_axis=0, spacing=(4, 2, 1))
AFFINE = np.array([[0, -1, 0, 30], [0.5, 0, 0, -7], [0, 0, 2, 5], [0, 0, 0, 1]])


def unzipped(path):
    data = Path(path).read_bytes()
    return gzip.decompress(data) if str(path).endswith(".gz") else data


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_has_its_voxel_size_used_and_its_header_kept(kind, name):
    image = kind(SERIES.T, AFFINE)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"run 2"))
    image.to_filename(name)
    assert notes_of(name, f"b{name}", weight=0.1) == ""
    assert unzipped(f"b{name}")[: -SERIES.nbytes] == unzipped(name)[: -SERIES.nbytes]
    assert rms(nibabel.load(f"b{name}").get_fdata().T, EXPECTED) < 1e-3
    assert "extensions, orientation" in notes_of(name, "b.tif")


def test_nifti_keeps_its_scaling_or_has_it_applied():
    header = nibabel.Nifti1Header(endianness=">")
    header.set_data_dtype("i2")
    nibabel.Nifti1Image(SERIES.T * 50 + 900, AFFINE, header).to_filename("a.nii")
    before = nibabel.load("a.nii")
    notes_of("a.nii", "b.nii", "--tol", 1e-4, weight=0.1)
    after, slope = nibabel.load("b.nii"), before.dataobj.slope
    assert (after.dataobj.slope, after.get_data_dtype()) == (slope, ">i2") and slope != 1
    options = {"batch_axis": 0, "spacing": (4, 2, 1), "tol": 1e-3}
    physical = denoise(before.get_fdata().T, 0.1 * 32767 * slope, **options)
    assert rms(after.get_fdata().T, physical) < 0.01
    notes_of("a.nii", "c.nii.gz", "--dtype", "float32")
    assert_allclose(nibabel.load("c.nii.gz").get_fdata(), before.get_fdata(), 1e-6)
    assert "physical units" in notes_of("a.nii", "c.tif")
    assert_allclose(tifffile.imread("c.tif"), before.get_fdata().T, 1e-6)


def test_what_nifti_holds_that_is_no_image():
    nibabel.Nifti1Image(SERIES.astype("c8"), AFFINE).to_filename("a.nii")
    assert "complex" in refusal_of("a.nii", "b.nii")
    atlas = nibabel.Nifti1Image(levels((4, 4, 4)), AFFINE)
    atlas.header.set_intent("label")
    atlas.to_filename("a.nii")
    assert "labels" in refusal_of("a.nii", "b.nii")


@pytest.mark.parametrize("name", ["a.mrc", "a.map.gz"])
def test_mrc_has_its_voxel_size_used_and_its_statistics_made_anew(name):
    with mrcfile.new(name, SERIES, compression="gzip" if "gz" in name else None) as file:
        file.voxel_size, file.header.origin = (1.5, 3, 6), (1, 2, 3)
        file.set_extended_header(np.frombuffer(b"tilt" * 8, "V1"))
        file.header.exttyp = b"SERI"
    assert notes_of(name, f"b{name}") == "" and unzipped(f"b{name}") == unzipped(name)
    notes_of(name, f"b{name}", weight=0.1)
    assert mrcfile.validate(f"b{name}", io.StringIO())
    with mrcfile.open(f"b{name}") as file:
        assert rms(file.data, EXPECTED) < 1e-3 and file.header.origin.item() == (1, 2, 3)
        assert file.extended_header.tobytes() == b"tilt" * 8


@pytest.mark.parametrize(
    ("name", "group", "axes"),
    [("a.mrc", 1, "ZYX"), ("a.mrc", 0, "TYX"), ("a.mrcs", 1, "TYX"), ("a.rec", 0, "ZYX")],
)
def test_an_mrc_stack_of_images_is_no_volume(name, group, axes):
    with mrcfile.new(name, SERIES[0].astype(">f4")) as file:
        file.header.ispg = group
    picture = read_picture(Path(name))
    assert picture.axes == axes and np.array_equal(picture.pixels, SERIES[0])


def test_mrc_with_turned_axes_and_imods_unsigned_bytes():
    with mrcfile.new("a.mrc", levels((5, 8, 9)).view("i1")) as file:
        file.voxel_size = 1e4, 2e4, 3e4
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
    data = Path("a.mrc").read_bytes()
    Path("a.mrc").write_bytes(data[:152] + b"IMOD" + data[156:])
    picture = read_picture(Path("a.mrc"))
    assert picture.spacing == pytest.approx({"X": 3, "Y": 1, "Z": 2})
    assert_array_equal(picture.pixels, levels((5, 8, 9)))


def test_each_image_of_a_fits_file_is_denoised_and_the_rest_copied():
    steps = fits.Header({"CDELT1": -0.5, "CDELT2": 1, "CDELT3": 2})
    counts = levels((8, 9), "u2")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    units = [fits.PrimaryHDU(SERIES, steps), table, fits.ImageHDU(counts, name="SCI")]
    fits.HDUList([*units, fits.ImageHDU(counts, name="ERR")]).writeto("a.fits", checksum=True)
    notes_of("a.fits", "b.fits")
    assert unzipped("b.fits") == unzipped("a.fits")
    assert "ERR" in notes_of("a.fits", "b.fits.gz", weight=0.1)
    with warnings.catch_warnings(action="error"), fits.open("b.fits.gz", checksum=True) as result:
        assert rms(result[0].data, EXPECTED) < 1e-3 and result[0].header["CDELT1"] == -0.5
        assert np.abs(result["SCI"].data - 65535 * denoise(counts, 0.1)).max() <= 0.51
        assert result[1].data["flux"].tolist() == [1, 2]
        assert_array_equal(result["ERR"].data, counts)
    assert "tables" in notes_of("a.fits", "b.tif")


def test_a_spectral_axis_is_not_measured_against_the_sky():
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CTYPE3": "FREQ", "CDELT3": 1e6}
    fits.writeto("a.fits", SERIES[0], fits.Header(cards | {"CD1_2": 2e-4, "CD2_1": -1e-4}))
    assert read_picture(Path("a.fits")).spacing == {"X": 1e-4, "Y": 2e-4}


def test_fits_keeps_its_scaling_and_blanks():
    unit = fits.PrimaryHDU(levels((8, 9), "i2"))
    unit.data[0] = -32768
    unit.header.update(BSCALE=0.5, BZERO=10, BLANK=-32768)
    unit.writeto("a.fits")
    before = fits.getdata("a.fits")
    notes_of("a.fits", "b.fits", weight=0.01)
    assert fits.getheader("b.fits") == fits.getheader("a.fits")
    assert_array_equal(np.isnan(fits.getdata("b.fits")), np.isnan(before))
    notes_of("a.fits", "c.fits", "--dtype", "float32")
    assert_array_equal(fits.getdata("c.fits"), before)


@pytest.mark.parametrize("dtype", ["u2", "i2"])
def test_a_compressed_fits_image(dtype):
    counts = levels((8, 9), dtype)
    fits.CompImageHDU(counts, fits.Header({"OBJECT": "M31"})).writeto("a.fits")
    assert "without compression" in notes_of("a.fits", "b.fits", weight=0.1)
    with fits.open("b.fits") as result:
        result.verify("exception")
        assert result[1].header["OBJECT"] == "M31"
        assert np.abs(result[1].data - np.iinfo(dtype).max * denoise(counts, 0.1)).max() <= 0.51


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "f4"])
@pytest.mark.parametrize("suffix", ["nii", "mrc", "fits"])
def test_a_volume_goes_there_and_back_with_its_voxel_size(suffix, dtype):
    volume, sizes = levels((5, 8, 9), dtype), {"Z": 2.0, "Y": 0.5, "X": 0.25}
    metadata = {"axes": "ZYX"} | {f"PhysicalSize{axis}": size for axis, size in sizes.items()}
    tifffile.imwrite("a.ome.tif", volume, metadata=metadata)
    assert "size" not in notes_of("a.ome.tif", f"b.{suffix}") + notes_of(f"b.{suffix}", "c.tif")
    load = {
        "nii": lambda p: nibabel.load(p).get_fdata().T,
        "mrc": mrcfile.read,
        "fits": fits.getdata,
    }
    assert_array_equal(load[suffix](f"b.{suffix}"), volume)
    assert_array_equal(tifffile.imread("c.tif"), volume)
    assert read_picture(Path("c.tif")).spacing == pytest.approx(sizes)


def installed_samples():
    folders = {Path(nibabel.__file__).parent: "*.nii*", Path(fits.__file__).parent: "*.fits"}
    return [path for folder, ends in folders.items() for path in sorted(folder.rglob(ends))]


def test_the_libraries_own_samples_come_back_byte_for_byte():
    Path("in").mkdir()
    for path in installed_samples():
        Path("in", path.name).write_bytes(path.read_bytes())
    entries = reported("denoise", "in", "out", "--weight", 0).values()
    finished = [entry for entry in entries if entry["status"] == "done"]
    assert len(finished) >= 15
    assert all(unzipped(entry["output"]) == unzipped(entry["input"]) for entry in finished)
    assert all("no image" in entry["message"] for entry in entries if entry not in finished)


def write_sample(name):
    image = levels((64, 64, 3))
    match Path(name).name.partition(".")[2]:
        case "nii" | "nii.gz":
            nibabel.Nifti1Image(image, AFFINE).to_filename(name)
        case "mrc":
            mrcfile.write(name, image)
        case "fits":
            fits.writeto(name, image[..., :1].T.repeat(45, 0))
        case "dcm":
            write_slice(name, levels((64, 64), "i2"), 0)
        case "heic":
            pillow_heif.from_pillow(Image.fromarray(image)).save(name)
        case "pbm" | "pfm" as suffix:
            Image.fromarray(image[..., 0]).convert("1" if suffix == "pbm" else "F").save(name)
        case _:
            Image.fromarray(image).save(name)
    return Path(name).read_bytes()


NEW = ["nii", "nii.gz", "mrc", "fits", "dcm", "heic", "avif", "jp2", "j2k", "pbm", "pfm"]


@pytest.mark.parametrize("suffix", NEW)
def test_a_cut_file_is_refused_and_the_rest_is_done(suffix):
    Path("in").mkdir()
    content = write_sample(f"in/whole.{suffix}")
    for size in (0, 5, 30, 400, len(content) // 2, len(content) - 40):
        Path(f"in/{size}.{suffix}").write_bytes(content[:size])
    entries = reported("denoise", "in", "out", "--weight", 0, status=1)
    assert entries.pop(f"whole.{suffix}")["status"] == "done" and len(names_in("out")) == 1
    for entry in entries.values():
        assert "export it again" in entry["message"].lower()


def enlarged(content, suffix):
    """With a header that promises far more."""
    huge = 30000
    patches = {
        "nii": (struct.pack("<3h", 64, 64, 3), struct.pack("<3h", huge, huge, huge)),
        "mrc": (struct.pack("<3i", 3, 64, 64), struct.pack("<3i", huge, huge, huge)),
        "fits": (b"      64", b" 3000000"),
        "dcm": (b"US\2\0\x40\0", b"US\2\0\xff\xff"),
        "pbm": (b"64 64", b"9000000 9000000"),
    }
    boxes = struct.pack(">2I", 64, 64), struct.pack(">2I", 900000, 900000)
    old, new = patches.get(suffix.removesuffix(".gz").replace("pfm", "pbm"), boxes)
    assert old in content
    return content.replace(old, new)


@pytest.mark.parametrize("suffix", NEW)
def test_a_header_that_promises_too_much_is_refused_and_the_rest_is_done(suffix):
    Path("in").mkdir()
    write_sample(f"in/whole.{suffix}")
    content = enlarged(unzipped(f"in/whole.{suffix}"), suffix)
    Path(f"in/huge.{suffix}").write_bytes(gzip.compress(content) if "gz" in suffix else content)
    entries = reported("denoise", "in", "out", "--weight", 0, "--memory", "1G", status=1)
    assert names_in("out") == [f"whole.{suffix}"]
    assert "header" in entries[f"huge.{suffix}"]["message"]


@pytest.mark.parametrize(
    ("suffix", "module"),
    [
        ("nii", "nibabel"),
        ("mrc", "mrcfile"),
        ("fits", "astropy.io.fits"),
        ("dcm", "pydicom"),
        ("heic", "pillow_heif"),
    ],
)
def test_the_missing_extra_is_named(suffix, module, monkeypatch):
    write_sample(f"a.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    assert 'pip install ".[formats]"' in refusal_of(f"a.{suffix}", f"b.{suffix}")
