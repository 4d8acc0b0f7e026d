"""What each format version stored still opens, whole.

A version's fixtures are a catalog's folder as a zip, and its run as `krism pack` wrote it. From
format 2 on, a folder adds a calibration, a run that used it, a series and exports. They come from
`make_fixture.py`, and are never made again once that version is released.
"""

import io
import json
import shutil
from contextlib import closing

import numpy as np
import pytest
import xarray

import krism
import plans
from krism.metrics import fit_gain
from plans.calibration_records import newest_calibration
from plans.documents import documents_of
from plans.records import record
from profiles import open_catalog
from profiles.catalog.packing import unpack
from profiles.catalog.runs import open_runs
from profiles.catalog.writer import RunStore
from profiles.profile import load_profile
from sim_iocs.bench import OpticalBench
from tests.compatibility.make_fixture import CHECKSUMS, EXPORTS, HERE, frames_checksum

FRAMES_CRC = {int(version): crc for version, crc in json.loads(CHECKSUMS.read_text()).items()}
CALIBRATED = [version for version in FRAMES_CRC if version > 1]


def fixture(version, name):
    return HERE / f"format-{version}" / f"{name}.krism"


def psnr_db(cube, profile=HERE / "tiny.toml"):
    truth = OpticalBench(load_profile(profile).design).scene.cube()
    return krism.psnr(truth, cube, gain=fit_gain(truth, cube))


def test_the_current_format_has_a_fixture():
    assert record.FORMAT_VERSION in FRAMES_CRC


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["folder", "pack"])
@pytest.mark.parametrize("version", FRAMES_CRC)
def test_a_stored_run_opens_and_replays(version, kind, tmp_path, krism_command):
    location = HERE / f"format-{version}.krism"
    if kind == "folder":
        location = tmp_path
        shutil.unpack_archive(HERE / f"format-{version}-catalog.zip", location)
    assert krism_command("verify", "--catalog", location)[0] == 0
    with open_catalog(location) as catalog:
        assert frames_checksum(catalog[-1]) == FRAMES_CRC[version]
        cube = plans.replay(catalog[-1])
        primary = catalog[-1].primary.read()
    means = primary["camera_image"].values.mean(axis=(1, 2))
    assert means == pytest.approx(primary["camera_mean_counts"].values)
    assert cube.provenance["sample"] == cube.provenance["metadata"]["sample"] == "fixture"
    assert psnr_db(cube) > 22


def stored_leaves(archive):
    """Every value in a stored calibration, whatever its name."""
    with np.load(io.BytesIO(archive)) as members:
        arrays = dict(members)
    header = json.loads(arrays.pop("header").tobytes())
    numbers = {name: value for name, value in header.items() if isinstance(value, float)}
    return numbers | {name: array.astype(float).tobytes() for name, array in arrays.items()}


@pytest.mark.parametrize("version", CALIBRATED)
def test_a_calibration_stays_in_force_and_loses_nothing(version, tmp_path):
    open_runs(tmp_path, create=True).close()
    shutil.unpack_archive(HERE / f"format-{version}" / "calibration.tar.xz", tmp_path)
    with open_runs(tmp_path) as runs, open_runs(fixture(version, "calibrated")) as packed:
        in_force = newest_calibration(runs, runs[-1].metadata["start"]["krism"]["instrument"])
        assert in_force.uid == packed[-1].metadata["start"]["krism"]["calibration_uid"]
        assert plans.refit(runs[-1]).passed
        released = stored_leaves(record.attachment_of(packed[-1], "calibration"))
    today = stored_leaves(in_force.calibration.to_bytes()).values()
    assert len(released) > 60
    assert not [name for name, value in released.items() if value not in today]


@pytest.mark.filterwarnings("ignore:in the calibration's")
@pytest.mark.parametrize("version", CALIBRATED)
def test_a_calibrated_run_on_realistic_parts_replays(version, tmp_path):
    with open_runs(fixture(version, "calibrated")) as runs:
        cube, listed = plans.replay(runs[-1]), tuple(runs[-1].tally().values())
    profile = tmp_path / "realistic.toml"
    profile.write_text((HERE / profile.name).read_text().replace("lamp.csv", ""))
    assert all(text.startswith("in the calibration's") for text in cube.warnings)
    assert (cube.provenance["frames"], cube.provenance["exposure_seconds"]) == listed
    # Each format's release made 30.0 dB of its own run.
    assert psnr_db(cube, profile) > 29.5


def test_an_unfinished_run_of_format_2_replays_whole_and_says_why_it_cannot_go_on(
    tmp_path, krism_command
):
    with open_runs(fixture(2, "series-1")) as packed, open_runs(tmp_path, create=True) as runs:
        frames = 0
        with closing(RunStore(runs)) as store:
            for name, document in documents_of(packed[-1]):
                store(name, document)
                tags = document.get("data", {})
                if (frames := frames + ("tag_group" in tags and not tags["tag_retake"])) == 6:
                    break
    status, printed, errors = krism_command("replay", "last", "--catalog", tmp_path, "--json")
    assert (status, json.loads(printed)["frames"]) == (0, 6) and "unfinished" in errors
    bench = ("--profile", HERE / "tiny.toml")
    status, _, errors = krism_command("resume", "last", "--catalog", tmp_path, *bench)
    assert status == 1 and "resume it with the release that took it" in errors


@pytest.fixture(scope="module", params=CALIBRATED)
def exports(request, tmp_path_factory):
    """The format's version, and the folder of what it exported from its series."""
    folder = tmp_path_factory.mktemp("exports")
    shutil.unpack_archive(HERE / f"format-{request.param}" / "exports.tar.xz", folder)
    return request.param, folder / "exports"


def test_a_series_replays_to_what_was_exported(exports, tmp_path):
    version, folder = exports
    with open_runs(tmp_path, create=True) as runs:
        uids = [unpack(fixture(version, f"series-{number}"), runs)[0] for number in (1, 2)]
        series = plans.read_series(runs[-1])
    with xarray.open_dataset(folder / "series.nc", engine="h5netcdf") as exported:
        assert list(series.uid.values) == list(exported.uid.values) == uids
        for now, then in zip(series.values, exported["cube"].values, strict=True):
            assert psnr_db(now) > psnr_db(then) - 0.5


@pytest.mark.parametrize("suffix", EXPORTS)
def test_an_exported_result_opens(exports, suffix):
    folder = exports[1]
    with np.load(folder / "cube.npz") as plain:
        values, wavelengths_nm = plain["cube"], plain["wavelengths_nm"]
    read = krism.read_cube(folder / f"cube{suffix}")
    np.testing.assert_allclose(read.data, values, atol=1e-6 * values.max())
    np.testing.assert_allclose(read.wavelengths_nm, wavelengths_nm, atol=1e-3)
    if suffix not in (".hdr", ".tif"):
        result = krism.read_result(folder / f"cube{suffix}")
        np.testing.assert_allclose(result.to_array(), values, atol=1e-5 * values.max())
        assert result.provenance["metadata"]["sample"] == "fixture"
        assert float(result.provenance["metadata"]["celsius"]) == 21.5
        assert result.estimated_rmse > 0 and result.spectrum_std(16, 20).min() > 0
