from dataclasses import replace

import numpy as np
import pytest
import xarray

from krism import LowRankCube
from krism.errors import InputError
from krism.files.series import series_coordinates, series_file

NOTES = 'Blätter {wet}, gain=2\n"again"'


@pytest.fixture
def cubes(nm):
    random = np.random.default_rng(0)
    return [
        LowRankCube.from_factors(
            random.random((2, 4, 5)),
            random.random((2, 12)),
            nm,
            provenance={
                "uid": f"run{n}",
                "scan": {"positions": {"x": n / 2}},
                "time": 1.7e9 + n / 4,
                "metadata": {"notes": NOTES, "v": f"1.{n}0", "T/K": 290 + n, "row": "B"},
            },
        )
        for n in range(3)
    ]


def test_a_series_holds_each_cube_with_its_own_metadata(cubes, tmp_path):
    with series_file(tmp_path / "a.nc") as series:
        for cube in cubes:
            series.add(cube)
        with pytest.raises(InputError, match="like with like"):
            series.add(cubes[0].bin(2))
    with xarray.open_dataarray(tmp_path / "a.nc") as found:
        np.testing.assert_array_equal(found, [cube.to_array() for cube in cubes])
        assert found.dims == ("time", "row", "column", "wavelength")
        assert found.time[1] == np.datetime64("2023-11-14T22:13:20.25")
        assert found.x.values.tolist() == [0, 0.5, 1]
        assert found.v.values.tolist() == [1.0, 1.1, 1.2]
        assert found.v_text.values.tolist() == ["1.00", "1.10", "1.20"]
        assert (found.notes[2], found.T_K[2], found.metadata_row[2]) == (NOTES, 292, "B")
        for name, values in series_coordinates(cubes).items():
            np.testing.assert_array_equal(found[name], values)


def test_a_scan_has_an_axis_for_each_motor_and_nan_where_it_stopped(cubes, tmp_path):
    cubes[1] = replace(cubes[1], warnings=("the lamp drifted",))
    with series_file(tmp_path / "a.nc", axes={"x": [0.5, 1.5], "v": [7, 8]}) as series:
        for cube, place in zip(cubes, [(0, 0), (0, 1), (1, 1)], strict=True):
            series.add(cube, place)
    with xarray.open_dataarray(tmp_path / "a.nc") as found:
        second, missing = found.sel(x=0.5, v=8), found.sel(x=1.5, v=7)
        np.testing.assert_array_equal(second, cubes[1].to_array())
        assert (second.warnings, second.metadata_v) == ("the lamp drifted", 1.1)
        assert missing.isnull().all()
        assert missing.time.isnull()


def test_no_cube_makes_no_file(tmp_path):
    with series_file(tmp_path / "a.nc"):
        pass
    assert not list(tmp_path.iterdir())
