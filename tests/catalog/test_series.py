import json
import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray

import plans
from krism import LowRankCube
from krism.errors import InputError
from plans import read_series
from plans.records.results import Acquisition
from plans.records.stored_series import axes_of
from profiles.catalog.runs import open_runs
from tests.catalog.acquisitions import acquisition, add
from tests.catalog.synthetic import store


@pytest.mark.slow
def test_a_series_opens_as_one_array_with_a_time_axis(tmp_path):
    for number, series in enumerate(["a", "b", "a", None], 1):
        header = {"series": series and {"uid": series}}
        add(tmp_path, acquisition(number, header, time=60.0 * number, lens={"f": 2.8}))
    with open_runs(tmp_path) as runs:
        series, cubes = read_series(runs[3]), [plans.replay(runs[number]) for number in (1, 3)]
        with pytest.raises(InputError, match="not part of a series"):
            read_series(runs[4])
    assert series.dims == ("time", "row", "column", "wavelength") and series.chunks
    assert list(series.time.values) == [np.datetime64(f"1970-01-01T00:0{m}") for m in (1, 3)]
    dense = np.array([cube.to_array() for cube in cubes])
    np.testing.assert_allclose(series.values, dense, atol=1e-5 * dense.max())
    assert read_series(cubes[::-1]).identical(series)
    assert cubes[0].provenance["metadata"]["lens"] == {"f": 2.8}


# A snaking grid that was stopped before its last point.
POINTS = [(1.0, 0.3), (1.0, 0.1 + 0.1), (1.0, 0.1), (0.0, 0.1), (0.0, 0.6 / 3)]
RECIPE = ("--estimator", "ritz")


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    """A catalog whose run 1 is a scan, and whose runs 2 to 6 are its cubes."""
    with open_runs(tmp_path_factory.mktemp("scan"), create=True) as runs:
        outer = store(runs, krism=None, scan_id=1, plan_name="grid_scan")
        for number, point in enumerate(POINTS, 2):
            scan = {"uid": outer, "positions": dict(zip("yx", point, strict=True))}
            given = {"time": 60.0 * number, "celsius": f"2{number}.10", "notes": "wet"}
            add(runs.folder, acquisition(number, {"scan": scan}, **given))
        yield runs


@pytest.fixture
def without_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)


def opened(path):
    return xarray.load_dataset(path, engine="h5netcdf")["cube"]


def test_a_scan_has_a_dimension_for_each_motor(scanned, krism_command, tmp_path, without_dask):
    scan = read_series(scanned[1], estimator="ritz")
    assert scan.dims == ("y", "x", "row", "column", "wavelength") and scan.chunks
    assert (list(scan.y.values), list(scan.x.values)) == ([1, 0], [0.3, 0.2, 0.1])
    np.testing.assert_equal(scan.celsius.values, [[22.1, 23.1, 24.1], [np.nan, 26.1, 25.1]])
    one = scan.sel(y=0, x=0.1)
    assert [one[key].item() for key in ("uid", "celsius_text", "sample", "notes")] == [
        *(scanned[5].uid, "25.10", "fixture", "wet")
    ]
    dense = plans.replay(scanned[5], estimator="ritz").to_array()
    np.testing.assert_allclose(one.values, dense, atol=1e-5 * dense.max())
    assert scan.sel(y=0, x=0.3).isnull().all()

    scan.to_netcdf(tmp_path / "by-xarray.nc")
    xarray.testing.assert_equal(opened(tmp_path / "by-xarray.nc"), scan)
    for name in ("1", "1..6"):
        out = ("--out", tmp_path / f"{name}.nc")
        assert krism_command("replay", name, *RECIPE, *out, "--catalog", scanned.folder)[0] == 0
        xarray.testing.assert_allclose(opened(out[1]), scan, atol=1e-5 * dense.max())


def test_cubes_lie_along_time_unless_each_has_its_own_place_in_one_scan():
    def axes(*scans):
        ones = np.ones((1, 2, 2)), np.ones((1, 2)), [500, 600]
        origins = [{"scan": {"uid": uid, "positions": at}} for uid, at in scans]
        return axes_of([replace(LowRankCube.from_factors(*ones), provenance=o) for o in origins])

    assert axes(("a", {"f": "532"}), ("a", {"f": "none"})) == ({"f": ["532", "none"]}, [(0,), (1,)])
    assert not axes(("a", {"x": 1}), ("b", {"x": 2}))[0]
    assert not axes(("a", {"x": 1}), ("a", {"x": 1}))[0]
    assert not axes(("a", {}), ("a", {}))[0]


def test_several_runs_give_a_file_each_without_dask(scanned, krism_command, tmp_path, without_dask):
    flags = (*RECIPE, "--catalog", scanned.folder, "--json", "--out", tmp_path / "{scan_id}.nc")
    status, out, _ = krism_command("replay", "2..3", "last", *flags)
    assert status == 0 and len(json.loads(out)["runs"]) == 3
    assert {path.name for path in tmp_path.iterdir()} == {"2.nc", "3.nc", "6.nc"}


def test_what_is_finished_at_an_interruption_is_written(krism_command, tmp_path, monkeypatch):
    uids = [add(tmp_path, acquisition(number, time=60.0 * number)) for number in (1, 2, 3)]
    read = Acquisition.stored_in

    def until_the_third(run, **options):
        if run.uid == uids[2]:
            raise KeyboardInterrupt
        return read(run, **options)

    monkeypatch.setattr(Acquisition, "stored_in", until_the_third)
    flags = (*RECIPE, "--catalog", tmp_path, "--out", tmp_path / "series.nc")
    status, out, _ = krism_command("replay", 3, 2, 1, *flags)
    assert status == 130 and "series of 2 cubes is written" in out
    assert list(opened(tmp_path / "series.nc").uid.values) == uids[:2]


def test_the_run_of_a_question_is_kept_out_of_a_series(krism_command, tmp_path):
    add(tmp_path, acquisition(1))
    uid = add(tmp_path, acquisition(2, {"method": "classify"}))
    flags = ("--catalog", tmp_path, "--out", tmp_path / "series.nc")
    status, out, err = krism_command("replay", "1..2", *flags)
    assert (status, out) == (1, "") and f"run {uid[:8]} is a run of classify" in err
