"""TIFF stacks, and folders with a picture for each band."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from krism import read_cube
from krism.errors import InputError, KrismWarning

pytestmark = pytest.mark.filterwarnings("error::krism.errors.KrismWarning")


def page_by_page(path, stack, nm):
    with tifffile.TiffWriter(path) as file:
        file.write(np.zeros((4, 5, 3), np.uint8), subfiletype=1)
        for band, value in zip(stack, nm, strict=True):
            file.write(band, description=f"{value} nm", metadata=None)


def by_pillow(path, stack, nm):
    first, *rest = map(Image.fromarray, stack)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


def by_gdal(path, stack, nm):
    items = "".join(f'<Item name="wavelength" sample="{i}">{v}</Item>' for i, v in enumerate(nm))
    tag = (42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>")
    tifffile.imwrite(
        path,
        stack,
        planarconfig="separate",
        photometric="minisblack",
        extratags=[tag],
        metadata=None,
    )


LABELLED = {
    "pages": page_by_page,
    "GDAL": by_gdal,
    "ImageJ": lambda path, stack, nm: tifffile.imwrite(
        path, stack, imagej=True, metadata={"Labels": [f"b {value}nm" for value in nm]}
    ),
    "OME": lambda path, stack, nm: tifffile.imwrite(
        path,
        stack,
        ome=True,
        metadata={"axes": "CYX", "Channel": {"EmissionWavelength": nm.tolist()}},
    ),
    "bands last": lambda path, stack, nm: tifffile.imwrite(
        path, np.moveaxis(stack, 0, 2), metadata={"wavelengths": nm.tolist()}
    ),
}
UNLABELLED = {
    "Pillow, LZW": by_pillow,
    "plain": lambda path, stack, nm: tifffile.imwrite(path, stack),
    "big": lambda path, stack, nm: tifffile.imwrite(path, stack, bigtiff=True, byteorder=">"),
    "appended": lambda path, stack, nm: [tifffile.imwrite(path, b, append=True) for b in stack],
    "one page": lambda path, stack, nm: tifffile.imwrite(path, stack, imagej=True, truncate=True),
    "samples": lambda path, stack, nm: tifffile.imwrite(
        path, np.moveaxis(stack, 0, 2), planarconfig="contig", photometric="minisblack"
    ),
}


@pytest.mark.parametrize("kind", [*LABELLED, *UNLABELLED])
def test_a_tiff_stack_reads_whole_or_is_called_truncated(tmp_path, data, nm, kind):
    path = tmp_path / "a.tif"
    (LABELLED | UNLABELLED)[kind](path, np.moveaxis(data, 2, 0), nm)
    cube = read_cube(path)
    np.testing.assert_array_equal(cube.data, data, strict=True)
    np.testing.assert_array_equal(cube.wavelengths_nm, nm if kind in LABELLED else None)
    with pytest.raises(InputError, match="over the limit"):
        read_cube(path, max_bytes=data.nbytes - 1)
    half = path.stat().st_size // 2
    path.write_bytes(path.read_bytes()[:half])
    with pytest.raises(InputError, match=rf"truncated: expected \d+ bytes, found {half}"):
        read_cube(path)


def test_an_unclear_tiff_is_refused(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.zeros((20, 20, 7), np.uint8))
    with pytest.raises(InputError, match="::band_axis="):
        read_cube(path)
    assert read_cube(path, band_axis=2).data.shape == (20, 20, 7)
    tifffile.imwrite(path, np.zeros((5, 9, 8), np.uint8), append=True)
    with pytest.raises(InputError, match="several stacks"):
        read_cube(path)
    assert read_cube(path, variable=2).data.shape == (9, 8, 5)
    tifffile.imwrite(path, np.zeros((2, 5, 9, 8), np.uint8))
    with pytest.raises(InputError, match="not one cube"):
        read_cube(path)


def write_bands(folder, data, names):
    folder.mkdir(parents=True, exist_ok=True)
    for band, name in enumerate(names):
        Image.fromarray(data[:, :, band]).save(folder / name)


def test_a_cave_folder_as_it_is_unpacked(tmp_path):
    data = np.random.default_rng(0).integers(0, 2**16, (6, 9, 31), dtype=np.uint16)
    inner = tmp_path / "toy_ms" / "toy_ms"
    write_bands(inner, data, [f"toy_ms_{n:02}.png" for n in range(1, 32)])
    Image.new("RGB", (9, 6), "red").save(inner / "toy_RGB.bmp")
    for litter in ("Thumbs.db", "._toy_ms_01.png"):
        (inner / litter).write_bytes(b"litter")
    cube = read_cube(tmp_path / "toy_ms")
    np.testing.assert_array_equal(cube.data, data, strict=True)
    np.testing.assert_array_equal(cube.wavelengths_nm, np.arange(400, 701, 10))


@pytest.mark.parametrize(
    ("form", "numbers", "has_wavelengths"),
    [
        ("scene2_band{}.png", range(1, 13), False),
        ("IMG_{:04}.tif", range(400, 412), False),
        ("{}.PNG", range(950, 1070, 10), True),
        ("f_{}nm.tiff", np.arange(994.5, 1006), True),
    ],
)
def test_bands_follow_the_numbers_in_their_names(tmp_path, data, form, numbers, has_wavelengths):
    write_bands(tmp_path, data, map(form.format, numbers))
    cube = read_cube(tmp_path)
    np.testing.assert_array_equal(cube.data, data)
    np.testing.assert_array_equal(cube.wavelengths_nm, numbers if has_wavelengths else None)


def test_grey_stored_as_16_bit_colour_keeps_its_depth(tmp_path, data):
    for band in range(12):
        (tmp_path / f"{band}.png").write_bytes(
            imagecodecs.png_encode(data[:, :, [band] * 3].copy())
        )
    np.testing.assert_array_equal(read_cube(tmp_path).data, data)


def test_a_faulty_folder_names_the_picture(tmp_path, data):
    with pytest.raises(InputError, match="no numbered pictures"):
        read_cube(tmp_path)
    write_bands(tmp_path, data, [f"b{n}.png" for n in range(12)])
    whole = (odd := tmp_path / "b5.png").read_bytes()
    odd.write_bytes(whole[:100])
    with pytest.raises(InputError, match=r"b5\.png is damaged or cut short"):
        read_cube(tmp_path)
    for picture, message in (
        (Image.new("L", (19, 14)), r"b5\.png is 14x19 uint8 but"),
        (Image.new("RGB", (19, 14), "red"), "must be grey"),
    ):
        picture.save(odd)
        with pytest.raises(InputError, match=message):
            read_cube(tmp_path)
    odd.unlink()
    with pytest.warns(KrismWarning, match="band 5 is missing"):
        read_cube(tmp_path)
    write_bands(tmp_path, data, [f"dark{n}.png" for n in range(12)])
    with pytest.raises(InputError, match="::variable="):
        read_cube(tmp_path)
    np.testing.assert_array_equal(read_cube(tmp_path, variable="dark").data, data)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(("driver", "name"), [("GTiff", "a.tif"), ("ENVI", "a.img")])
@pytest.mark.parametrize(("kind", "mark"), [("int16", -9999), ("float32", np.finfo("f4").min)])
def test_gdals_scale_offset_and_no_data(tmp_path, data, driver, name, kind, mark):
    import rasterio

    stored, scales = data.astype(kind), np.linspace(0.001, 0.002, 12)
    stored[0, 0] = mark
    with rasterio.open(tmp_path / name, "w", driver, 19, 14, 12, dtype=kind, nodata=mark) as file:
        file.write(np.moveaxis(stored, 2, 0))
        file.scales, file.offsets = scales, [0.1] * 12
    cube, expected = read_cube(tmp_path / name), data * scales + 0.1
    expected[0, 0] = np.nan
    np.testing.assert_array_equal(cube.data, stored)
    assert cube.ignore_value == pytest.approx(mark)
    np.testing.assert_allclose(cube.physical(), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_what_gdal_writes_beside_a_file_is_applied(tmp_path, data, nm):
    import rasterio

    path, stored = tmp_path / "a.tif", data.astype("int16")
    stored[0, 0] = -9999
    options = {"dtype": "int16", "nodata": -9999, "profile": "BASELINE"}
    with rasterio.open(path, "w", "GTiff", 19, 14, 12, **options) as file:
        file.write(np.moveaxis(stored, 2, 0))
        file.scales = [1e-4] * 12
        for band, value in enumerate(nm, 1):
            file.update_tags(band, wavelength=value / 1000, wavelength_units="Micrometers")
    cube = read_cube(path)
    np.testing.assert_allclose(cube.wavelengths_nm, nm)
    np.testing.assert_allclose(cube.physical(), np.where(stored < 0, np.nan, data / 1e4), rtol=1e-6)
    sidecar = tmp_path / "a.tif.aux.xml"
    sidecar.write_bytes(sidecar.read_bytes()[:200])
    with pytest.warns(KrismWarning, match="aux.xml is damaged"):
        assert read_cube(path).scale == 1


def test_imagejs_calibration_is_applied(tmp_path, data):
    line = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(data, 2, 0), imagej=True, metadata=line)
    np.testing.assert_array_equal(read_cube(tmp_path / "a.tif").physical(), data - 32768.0)
