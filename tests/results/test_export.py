import csv
import errno
import json
import locale
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import spectral
import tifffile
import xarray
from hypothesis import example, given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.io import loadmat

from krism import LowRankCube, read_cube, read_spectrum
from krism.errors import InputError, KrismError
from krism.files.atomic import drafts_of
from krism.files.export import check_destination
from krism.files.results import read_result
from krism.files.spectra import read_spectra

pytestmark = pytest.mark.filterwarnings("error::krism.errors.KrismWarning")

CUBE_SUFFIXES = [
    ".npz",
    ".hdr",
    ".bil",
    ".bip",
    ".nc",
    ".h5",
    ".mat",
    ".TIF",
    ".geo.tif",
    ".geo.nc",
]


@pytest.mark.parametrize("suffix", CUBE_SUFFIXES)
@pytest.mark.parametrize(
    "shape", [(15, 23, 31), (5, 5, 5), (3, 4, 3), (1, 7, 4), (6, 1, 4), (4, 3, 1), (1, 1, 1)]
)
@pytest.mark.slow
def test_every_cube_reads_back_equal(cube, tmp_path, monkeypatch, suffix, shape):
    monkeypatch.setattr("krism.cube.low_rank._BLOCK_VALUES", 1500)
    rows, columns, bands = shape
    cube = replace(
        cube,
        images=cube.images[:, :rows, :columns],
        spectra=cube.spectra[:, :bands],
        wavelengths_nm=cube.wavelengths_nm[:bands],
        error_images=cube.error_images[:, :rows, :columns],
        error_spectra=cube.error_spectra[:, :bands],
        unexplained=cube.unexplained[:rows, :columns],
    )
    stored = read_cube(cube.save(tmp_path / f"a{suffix}"))
    np.testing.assert_array_equal(stored.data, cube.to_array(), strict=True)
    np.testing.assert_array_equal(stored.wavelengths_nm, cube.wavelengths_nm)


def test_each_format_opens_in_its_usual_library(cube, tmp_path):
    envi = spectral.open_image(str(cube.save(tmp_path / "a.hdr")))
    assert envi.bands.centers == cube.wavelengths_nm.tolist()
    with (
        xarray.open_dataset(cube.save(tmp_path / "a.nc")) as netcdf,
        h5py.File(cube.save(tmp_path / "a.h5")) as hdf5,
        np.load(cube.save(tmp_path / "a.npz")) as npz,
    ):
        matlab = loadmat(cube.save(tmp_path / "a.mat"))
        tiff = np.moveaxis(tifffile.imread(cube.save(tmp_path / "a.tif")), 0, 2)
        for dense in (
            envi.asarray(),
            tiff,
            *(file["cube"] for file in (netcdf, hdf5, npz, matlab)),
        ):
            np.testing.assert_array_equal(dense, cube.to_array())
        np.testing.assert_array_equal(matlab["images"], cube.images)
        assert netcdf.wavelength.units == "nm"
        assert json.loads(netcdf.provenance)["sample"] == cube.provenance["sample"]
    with Image.open(cube.save(tmp_path / "a.png")) as png:
        np.testing.assert_allclose(np.asarray(png), 255 * cube.rgb(), atol=0.5)


@pytest.mark.parametrize("suffix", [".npz", ".nc", ".h5", ".mat"])
def test_the_whole_result_comes_back(cube, tmp_path, suffix):
    again = read_result(cube.save(tmp_path / f"a{suffix}"))
    assert repr(again) == repr(cube)
    assert again.provenance == cube.provenance
    for name in ("images", "singular_values", "spectra", "wavelengths_nm", "component_snr_db"):
        np.testing.assert_array_equal(getattr(again, name), getattr(cube, name))
    np.testing.assert_array_equal(again.band_std(500), cube.band_std(500))
    np.testing.assert_array_equal(again.unexplained, cube.unexplained, strict=True)
    assert again.error_measured is True
    np.testing.assert_equal(vars(again.held_out), vars(cube.held_out))
    assert read_result(cube.truncated(1).save(tmp_path / f"b{suffix}")).images.shape == (1, 15, 23)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("name", "tag"),
    [("a.geo.tif", "wavelength"), ("a.img", "wavelength"), ("a.geo.nc", "NETCDF_DIM_wavelength")],
)
def test_gdal_reads_the_bands_upright_with_their_wavelengths(cube, tmp_path, name, tag):
    import rasterio

    cube.save(tmp_path / name)
    with rasterio.open(tmp_path / name) as raster:
        np.testing.assert_array_equal(np.moveaxis(raster.read(), 0, 2), cube.to_array())
        wavelengths_nm = [float(raster.tags(band)[tag]) for band in raster.indexes]
        if name == "a.geo.tif":
            assert json.loads(raster.tags()["krism_provenance"]) == cube.provenance
    np.testing.assert_allclose(wavelengths_nm, cube.wavelengths_nm)


def provenance_in(path):
    """As another program than KRISM finds it."""
    import rasterio

    name = path.name
    if name.endswith((".img", ".geo.tif")):
        with rasterio.open(path) as raster:
            tags = raster.tags() | raster.tags(ns="ENVI")
        parts = [json.loads(tags[key]) for key in tags if "provenance_part" in key]
        return json.loads("".join(parts) or tags["krism_provenance"])
    if name.endswith(".tif"):
        with tifffile.TiffFile(path) as file:
            return json.loads(json.loads(file.imagej_metadata["Info"])["provenance"])
    if name.endswith(".png"):
        with Image.open(path) as png:
            return json.loads(png.text["provenance"])
    if name.endswith(".csv"):
        return json.loads(Path(f"{path}-metadata.json").read_text())["notes"][0]["provenance"]
    if name.endswith(".geo.nc"):
        with xarray.open_dataset(path) as netcdf:
            return json.loads(netcdf.provenance)
    return read_result(path).provenance


TEXT = st.text(list("={},;\"'\\<&>%#\n\r\t\0 a1ä葉Ё🌿\u2028"), max_size=12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(TEXT, TEXT, TEXT)
@example("gain=2", "lot", "Blätter {wet}, 5 µm")
@example("a=b, " * 900, "bands", "1")
def test_users_text_comes_back_from_every_export(cube, notes, key, value):
    provenance = {"notes": notes, "metadata": {"notes": notes, key: value}}
    cube = replace(cube, provenance=provenance, warnings=(notes,))
    with tempfile.TemporaryDirectory() as folder:
        for suffix in (
            ".npz",
            ".nc",
            ".mat",
            ".img",
            ".tif",
            ".geo.tif",
            ".geo.nc",
            ".png",
            ".csv",
        ):
            cube.save(path := Path(folder, f"a{suffix}"))
            assert provenance_in(path) == provenance, suffix
        assert read_result(Path(folder, "a.mat")).warnings == (notes,)
        header = Path(folder, "a.hdr")
        assert read_cube(header).data.shape == spectral.open_image(str(header)).shape == cube.shape


def test_an_envi_header_shows_plain_text_as_typed(cube, tmp_path):
    cube = replace(cube, provenance={"metadata": {"sample": "Blätter, wet", "notes": "gain=2"}})
    fields = spectral.open_image(str(cube.save(tmp_path / "a.hdr"))).metadata
    assert fields["krism metadata sample"].encode(locale.getencoding()).decode() == "Blätter, wet"
    assert json.loads(fields["krism metadata notes"]) == "gain=2"
    assert json.loads(",".join(fields["krism provenance"]).join("{}")) == cube.provenance


def test_only_a_known_result_comes_back(cube, tmp_path, monkeypatch):
    np.savez(tmp_path / "other.npz", cube=cube.to_array())
    with pytest.raises(InputError, match="holds no factors"):
        read_result(tmp_path / "other.npz")
    monkeypatch.setattr("krism.files.export.FORMAT_VERSION", 99)
    with pytest.raises(InputError, match="upgrade"):
        read_result(cube.save(tmp_path / "later.npz"))


def test_csv_holds_spectra_and_keeps_names_as_text(cube, tmp_path):
    mean = read_spectrum(cube.save(tmp_path / "a.csv"), column="mean")
    np.testing.assert_array_equal(mean.values, cube.mean_spectrum())
    path = cube.save(tmp_path / "b.csv", points={"=1+1": (1, 2), 'Blätter, "wet"': (3, 4)})
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert next(csv.reader(file)) == ["wavelength_nm", "'=1+1", 'Blätter, "wet"']
    np.testing.assert_array_equal(read_spectrum(path, column="wet").values, cube.spectrum(3, 4))
    assert list(read_spectra(path)) == ["=1+1", 'Blätter, "wet"']


def test_a_csv_export_says_that_it_is_reflectance(cube, tmp_path):
    plain = replace(cube, provenance={}, warnings=())
    for units in ("reflectance", "relative radiance"):
        path = replace(plain, units=units).save(tmp_path / "a.csv", points=[(1, 2)], overwrite=True)
        assert read_spectrum(path).is_reflectance == (units == "reflectance")


@pytest.mark.parametrize(
    ("name", "taken"), [("a.npz", "a.npz"), ("a.hdr", "a.img"), ("a.img", "a.hdr")]
)
def test_nothing_is_overwritten_unless_asked(cube, tmp_path, name, taken):
    (tmp_path / taken).write_text("precious")
    for attempt in (check_destination, cube.save):
        with pytest.raises(InputError, match=f"{taken} exists"):
            attempt(tmp_path / name)
    assert [(f.name, f.read_text()) for f in tmp_path.iterdir()] == [(taken, "precious")]
    assert read_cube(cube.save(tmp_path / name, overwrite=True)).data.shape == cube.shape
    assert {file.name for file in tmp_path.iterdir()} == {name, taken}


def test_a_bad_destination_is_refused(tmp_path):
    for path, message in (
        ("a.xyz", "names no format"),
        ("no/a.npz", "no folder"),
        (".", "is a folder"),
    ):
        with pytest.raises(InputError, match=message):
            check_destination(tmp_path / path)
    assert check_destination(tmp_path / "a.xyz", format="npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [*CUBE_SUFFIXES, ".png", ".csv"])
@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, ""), KeyboardInterrupt()])
@pytest.mark.slow
def test_a_failed_export_leaves_the_old_files_and_no_others(cube, tmp_path, suffix, failure):
    class Failing(LowRankCube):
        @property
        def weighted_spectra(self):
            raise failure

    cube.save(tmp_path / f"a{suffix}")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(KrismError if isinstance(failure, OSError) else KeyboardInterrupt):
        Failing(**vars(cube)).save(tmp_path / f"a{suffix}", overwrite=True)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_pair_of_files_is_replaced_together_or_not_at_all(tmp_path):
    first, second = tmp_path / "a", tmp_path / "b"
    first.write_text("old")
    with pytest.raises(InputError, match="is a folder"), drafts_of(first, second, overwrite=True):
        second.mkdir()
    assert first.read_text() == "old"
    assert sorted(tmp_path.iterdir()) == [first, second]


FULL_DISK = """
import resource, sys
import numpy as np
from krism import KrismError, LowRankCube
from krism.files.series import series_file

def series(path):
    with series_file(path) as file:
        file.add(cube), file.add(cube)

random = np.random.default_rng(0)
cube = LowRankCube.from_factors(random.random((3, 60, 60)), random.random((3, 40)), range(400, 440))
for limit in (100, 4000, 300_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for save, suffix in [(series, ".nc"), *((cube.save, suffix) for suffix in sys.argv[1:])]:
        try:
            save("a" + suffix)
        except KrismError as error:
            print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
def test_a_full_disk_gives_one_line_in_every_format(tmp_path):
    command = [sys.executable, "-B", "-c", FULL_DISK, *CUBE_SUFFIXES]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert ended.stdout.splitlines() == 3 * [
        f"cannot write a{'.hdr' if '.bi' in suffix else suffix}: File too large; write elsewhere"
        for suffix in (".nc", *CUBE_SUFFIXES)
    ]
    assert not list(tmp_path.iterdir())


def test_a_killed_writers_draft_is_swept_and_a_live_one_is_not(cube, tmp_path):
    with drafts_of(tmp_path / "live") as (live,):
        killed = live.with_name(live.name.replace("live", "killed"))
        killed.write_text("half")
        cube.save(tmp_path / "a.npz")
        assert live.exists()
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.npz", "live"]
