"""NPY, NPZ, MATLAB and HDF5: files of named arrays."""

import h5py
import numpy as np
import pytest
import xarray
from scipy.io import savemat

from krism import read_cube
from krism.errors import InputError, KrismWarning

pytestmark = pytest.mark.filterwarnings("error::krism.errors.KrismWarning")


def save_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update({f"scan/{name}": array for name, array in arrays.items()})


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": savemat,
    "v7.mat": lambda path, arrays: savemat(path, arrays, do_compression=True),
    "struct.mat": lambda path, arrays: savemat(path, {"scan": {"note": "text", "inner": arrays}}),
    "v73.mat": save_matlab_73,
    "a.h5": save_hdf5,
}


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def save(**arrays):
        WRITERS[request.param](tmp_path / request.param, arrays)
        return tmp_path / request.param

    return save


def test_values_and_their_order_are_kept_as_stored(save, data, nm):
    data = data - 900.0
    data[:, :, 3] = np.nan
    nm[[4, 5]] = nm[[5, 4]]
    cube = read_cube(save(rad=data, bands=nm, rgb=data[:, :, :3], mask=data[:, :, 0]))
    np.testing.assert_array_equal(cube.data, data, strict=True)
    np.testing.assert_array_equal(cube.wavelengths_nm, nm)


def test_several_cubes_need_a_name(save, data):
    path = save(dark=0 * data, scene=data, bands=np.arange(5, 17))
    with pytest.raises(InputError, match=r"dark 14x19x12.*::variable="):
        read_cube(path)
    cube = read_cube(path, variable="scene")
    np.testing.assert_array_equal(cube.data, data)
    assert cube.wavelengths_nm is None
    with pytest.raises(InputError, match=r"no one array 'Y'; choose from .*scene"):
        read_cube(f"{path}::variable=Y")


def test_the_wavelengths_show_which_axis_has_the_bands(save, data, nm):
    for axis in range(3):
        cube = read_cube(save(x=np.moveaxis(data, 2, axis), wavelength_um=nm / 1000))
        np.testing.assert_array_equal(cube.data, data)
        np.testing.assert_array_equal(cube.wavelengths_nm, nm)
    with pytest.raises(InputError, match="12 bands but 5 wavelengths"):
        read_cube(save(x=data, wavelengths=nm[:5]))


def test_the_data_shows_that_the_bands_come_first(tmp_path):
    random = np.random.default_rng(0)
    spectra = 1 + 0.3 * np.sin(np.arange(31) / 9 + np.arange(3)[:, None])
    cube = random.random((48, 64, 3)) @ spectra
    np.save(tmp_path / "last.npy", cube)
    np.save(tmp_path / "first.npy", np.moveaxis(cube, 2, 0))
    np.save(tmp_path / "bars.npy", np.broadcast_to(cube[:1], cube.shape))
    assert read_cube(tmp_path / "last.npy").data.shape == cube.shape
    assert read_cube(tmp_path / "bars.npy").data.shape == cube.shape
    with pytest.raises(InputError, match="::band_axis="):
        read_cube(tmp_path / "first.npy")


@pytest.mark.parametrize("name", ["wvls2b", "wavlength", "spectral_axis"])
def test_wavelengths_are_found_under_any_name(tmp_path, data, nm, name):
    savemat(
        tmp_path / "a.mat", {"ref": data, name: nm, "y": 500.0 + np.arange(14), "kept": range(12)}
    )
    np.testing.assert_array_equal(read_cube(tmp_path / "a.mat").wavelengths_nm, nm)


def test_packed_netcdf_gives_what_xarray_does(tmp_path, data):
    values = data / 1000
    values[0, 0] = np.nan
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 0.1, "_FillValue": -9999}
    array = xarray.DataArray(values, dims=("y", "x", "channel"), name="r")
    array.transpose("channel", ...).to_netcdf(tmp_path / "a.nc", encoding={"r": packing})
    cube = read_cube(tmp_path / "a.nc")
    assert (cube.ignore_value, cube.data[0, 0, 0], cube.data.dtype) == (-9999, -9999, np.int16)
    np.testing.assert_allclose(cube.physical(), values, atol=1e-6)


def test_a_stack_of_square_pictures_is_not_taken_for_rows(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((8, 32, 32)))
    with pytest.raises(InputError, match="::band_axis="):
        read_cube(tmp_path / "a.npy")
    assert read_cube(tmp_path / "a.npy", band_axis=0).data.shape == (32, 32, 8)
    np.save(tmp_path / "a.npy", np.zeros((8, 30, 32)))
    with pytest.warns(KrismWarning, match="taken to be the last"):
        assert read_cube(tmp_path / "a.npy").data.shape == (8, 30, 32)


@pytest.mark.parametrize("writer", [savemat, save_matlab_73])
def test_bands_by_pixels(tmp_path, data, writer):
    path, by_columns = tmp_path / "a.mat", data.reshape(-1, 12, order="F")
    for matrix in (by_columns.T, by_columns):
        writer(path, {"Y": matrix, "nRow": 14.0, "nCol": 19.0, "SlectBands": np.arange(4, 16)})
        np.testing.assert_array_equal(read_cube(path).data, data)
    writer(path, {"Y": by_columns.T})
    with pytest.raises(InputError, match="::shape="):
        read_cube(path)
    np.testing.assert_array_equal(read_cube(f"{path}::shape=14x19").data, data)
    writer(path, {"Y": data.reshape(-1, 12).T, "H": 14, "W": 19})
    with pytest.raises(InputError, match="::pixel_order=rows"):
        read_cube(path)
    np.testing.assert_array_equal(read_cube(path, pixel_order="rows").data, data)


def test_netcdf_names_its_band_axis(tmp_path, data, nm):
    data = data[:12, :12]
    axis = {"wavelength": ("wavelength", nm / 1000, {"units": "micrometer"})}
    array = xarray.DataArray(np.moveaxis(data, 2, 0), axis, ("wavelength", "y", "x"))
    array.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    cube = read_cube(tmp_path / "a.nc")
    np.testing.assert_array_equal(cube.data, data)
    np.testing.assert_array_equal(cube.wavelengths_nm, nm)


def test_npy_in_any_memory_layout(tmp_path, data):
    np.save(tmp_path / "a.npy", np.asfortranarray(data.astype(">u2"))[None])
    np.testing.assert_array_equal(read_cube(tmp_path / "a.npy").data, data, strict=True)


def test_a_truncated_file_is_reported_with_its_size(save, data):
    path = save(cube=data)
    half = path.stat().st_size // 2
    path.write_bytes(path.read_bytes()[:half])
    with pytest.raises(InputError, match=rf"truncated(: expected \d+ bytes, found| at) {half}"):
        read_cube(path)


def test_the_limit_counts_unpacked_bytes(save):
    with pytest.raises(InputError, match=r"over the limit.*::max_bytes="):
        read_cube(save(cube=np.zeros((50, 50, 50))), max_bytes=10**5)


def test_a_header_alone_cannot_claim_memory(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5, 31)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("cube", header["shape"], "f8", chunks=(8, 8, 8))
    for name in ("a.npy", "a.h5"):
        with pytest.raises(InputError, match="over the limit of 4 GiB"):
            read_cube(tmp_path / name)


def test_pickled_objects_are_never_loaded(tmp_path, data):
    class Witness:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.save(tmp_path / "a.npy", np.array([Witness()]))
    with pytest.raises(InputError, match="never loaded"):
        read_cube(tmp_path / "a.npy")
    np.savez(tmp_path / "a.npz", x=data, wavelengths=np.array([Witness()]))
    np.testing.assert_array_equal(read_cube(tmp_path / "a.npz").data, data)
    assert not (tmp_path / "unpickled").exists()


def test_other_files_are_refused(tmp_path):
    for content, message in {
        b"": "empty",
        b"400,1\n": "not a cube",
        b"\x93NUMPY": "damaged",
    }.items():
        (tmp_path / "a.npy").write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_cube(tmp_path / "a.npy")
    with pytest.raises(InputError, match="no such file"):
        read_cube(tmp_path / "absent.mat")
    with pytest.raises(InputError, match="is no option"):
        read_cube(f"{tmp_path}/a.npy::colour=red")


def test_jasper_ridge(shared_data):
    expected = np.load(shared_data / "cubes" / "jasper_ridge.npz")["cube"]
    cube = read_cube(shared_data / "files" / "JasperRidge2_R198.mat")
    np.testing.assert_array_equal(cube.data, expected)
    assert repr(cube) == "<StoredCube 100x100x198 uint16, no wavelengths>"
