import numpy as np
import pytest

import plans
from krism.errors import InputError
from plans.records.results import read_series
from profiles.catalog.runs import open_runs
from tests.catalog.acquisitions import acquisition, add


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
