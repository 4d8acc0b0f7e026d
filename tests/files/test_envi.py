import gzip

import numpy as np
import pytest
from spectral import envi

from krism import read_cube
from krism.errors import InputError, KrismWarning

pytestmark = pytest.mark.filterwarnings("error::krism.errors.KrismWarning")


@pytest.fixture
def write(tmp_path, data, nm):
    """A BIL cube. A field set to None is left out."""

    def write(name="a.img", raw=None, encoding="ascii", **changes):
        fields = {
            "description": "{two lines,\n bands = 1}",
            "samples": 19,
            "lines": 14,
            "bands": 12,
            "header_offset": 0,
            "data_type": 12,
            "interleave": "bil",
            "byte_order": 0,
            "wavelength_units": "Nanometers",
            "wavelength": listed(nm),
        } | changes
        lines = [
            f"{k.replace('_', ' ').title()}  = {v}" for k, v in fields.items() if v is not None
        ]
        text = "\r\n".join(["ENVI", "; samples = 1", *lines])
        (tmp_path / "a.hdr").write_bytes(text.encode(encoding))
        (tmp_path / name).write_bytes(bil(data) if raw is None else raw)
        return tmp_path / "a.hdr"

    return write


def listed(values):
    return "{\n" + ",\n".join(map(str, values)) + "}"


def bil(data, dtype="<u2"):
    return data.swapaxes(1, 2).astype(dtype).tobytes()


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("byte_order", [0, 1])
@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "f4", "f8", "u8"])
def test_what_spectral_python_writes(tmp_path, data, nm, interleave, byte_order, dtype):
    data, path = data.astype(dtype), tmp_path / "a.hdr"
    metadata = {"wavelength": nm.tolist()}
    envi.save_image(str(path), data, interleave=interleave, byteorder=byte_order, metadata=metadata)
    cube = read_cube(path)
    np.testing.assert_array_equal(cube.data, data, strict=True)
    np.testing.assert_array_equal(cube.wavelengths_nm, nm)


@pytest.mark.parametrize("name", ["a", "a.raw", "A.DAT", "a.anything"])
def test_the_data_file_may_have_any_extension(write, data, name):
    header = write(name, encoding="utf-16")
    header.with_suffix(".png").write_bytes(b"a preview")
    for path in (header, header.with_name(name), header.parent):
        np.testing.assert_array_equal(read_cube(path).data, data)


def test_two_possible_data_files_are_not_chosen_between(write, data):
    write("a.raw")
    header = write("a.dat")
    with pytest.raises(InputError, match=r"several files.*a\.dat, a\.raw"):
        read_cube(header)
    header.rename(header.with_name("a.raw.hdr"))
    np.testing.assert_array_equal(read_cube(header.with_name("a.raw.hdr")).data, data)


def test_offsets_compression_and_missing_keys(write, data):
    for changes in (
        {"raw": bytes(77) + bil(data), "header_offset": 77},
        {"raw": gzip.compress(bil(data)), "file_compression": 1},
        {"header_offset": None, "byte_order": None, "wavelength_units": None},
    ):
        np.testing.assert_array_equal(read_cube(write(**changes)).data, data)
    assert read_cube(write(wavelength=None)).wavelengths_nm is None
    assert read_cube(write(wavelength=listed(range(12)))).wavelengths_nm is None
    assert read_cube(write(data_ignore_value=-9999)).ignore_value == -9999


def test_what_is_inferred_from_the_data_draws_a_warning(write, data):
    for message, changes in {
        "big-endian": {"raw": bil(data, ">u2"), "byte_order": None},
        "no byte order": {"raw": bil(data, ">f4"), "byte_order": None, "data_type": 4},
        "only bil": {"interleave": None},
        "implies 14": {"lines": None},
        "rest was ignored": {"raw": bil(data) + bytes(100)},
    }.items():
        with pytest.warns(KrismWarning, match=message):
            np.testing.assert_array_equal(read_cube(write(**changes)).data, data)


def test_wavelengths_arrive_in_nanometres(write, nm):
    names = listed(f"Band {i} ({value} Nanometers)" for i, value in enumerate(nm))
    for changes in (
        {"wavelength": listed(nm / 1000), "wavelength_units": "Micrometers"},
        {"wavelength": listed(1e7 / nm), "wavelength_units": "Wavenumber"},
        {"wavelength": listed(nm).replace(".", ",")},
        {"wavelength": None, "band_names": names},
    ):
        np.testing.assert_allclose(read_cube(write(**changes)).wavelengths_nm, nm)
    for values, unit in ((nm / 1000, None), (nm / 1000, "nm"), (nm, "um")):
        with pytest.warns(KrismWarning, match="::wavelength_unit="):
            cube = read_cube(write(wavelength=listed(values), wavelength_units=unit))
        np.testing.assert_allclose(cube.wavelengths_nm, nm)


def test_bad_bands_and_reflectance_gains_are_applied(write, data):
    gains = listed([1e-4] * 12)
    cube = read_cube(
        write(bbl=listed(1.0 * (np.arange(12) != 3)), data_reflectance_gain_values=gains)
    )
    np.testing.assert_array_equal(cube.data, data)
    expected = np.where(np.arange(12) == 3, np.nan, data * 1e-4)
    np.testing.assert_allclose(cube.physical(), expected, rtol=1e-6)
    both = write(data_gain_values=listed([2] * 12), data_reflectance_gain_values=gains)
    with pytest.warns(KrismWarning, match="not its data reflectance gain values"):
        np.testing.assert_array_equal(read_cube(both).physical(), 2 * data)


def test_other_headers_are_refused_by_their_format(write):
    with pytest.raises(InputError, match="an ENVI spectral library"):
        read_cube(header := write(file_type="ENVI Spectral Library"))
    header.write_text("BYTEORDER I\nLAYOUT BIL\nNROWS 14\nNCOLS 19\nNBANDS 12\n")
    with pytest.raises(InputError, match="an ESRI header"):
        read_cube(header)


def test_an_open_question_names_its_option(write, data):
    noise = np.random.default_rng(0).permuted(data.ravel()).reshape(data.shape)
    for changes, option, expected in (
        ({"raw": bil(noise), "interleave": None}, "interleave=bil", noise),
        ({"data_type": None}, "data_type=12", data),
        ({"raw": bytes(512) + bil(data), "header_offset": None}, "header_offset=512", data),
        ({"wavelength": "{400, 500}"}, "wavelengths=none", data),
    ):
        with pytest.raises(InputError, match="::" + option.partition("=")[0]):
            read_cube(path := write(**changes))
        np.testing.assert_array_equal(read_cube(f"{path}::{option}").data, expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"raw": bytes(1000)}, "expected 6384 bytes, found 1000"),
        ({"data_type": 1}, "expected 3192 bytes, found 6384"),
        ({"lines": 10**9, "file_compression": 1}, "over the limit of 4 GiB"),
        ({"lines": -3}, "whole number"),
        ({"lines": None, "samples": None}, "no lines or samples"),
        ({"data_type": 6}, "not real numbers"),
        ({"wavelength": "{400, 410,"}, "ends inside the list"),
        ({"name": "b.img"}, "data file is missing"),
    ],
)
def test_a_faulty_cube_is_refused(write, changes, message):
    with pytest.raises(InputError, match=message):
        read_cube(write(**changes))


@pytest.mark.parametrize(
    ("name", "shape", "index", "value"),
    [
        ("corn-kernel-hyperspectral.hdr", (31, 43, 580), (15, 14, 145), 747),
        ("obory_dark.hdr", (32, 32, 81), (16, 10, 20), 1333),
    ],
)
def test_instruments_files(shared_data, name, shape, index, value):
    cube = read_cube(shared_data / "files" / name)
    assert (cube.data.shape, cube.data[index]) == (shape, value)
    assert len(cube.wavelengths_nm) == shape[2]
