"""A stored time series: finding its runs, and stacking their cubes along time."""

from typing import TYPE_CHECKING

import numpy as np

from krism.cube import LowRankCube
from krism.errors import InputError
from plans.documents import StoredRun, runs_of
from plans.records import record

if TYPE_CHECKING:
    import xarray

# The block that is made dense at once.
SERIES_ROWS, SERIES_BANDS = 128, 64


def series_of(run: StoredRun) -> list[StoredRun]:
    """Every run of this one's series. One that was resumed gives way to the run that did so."""

    def series(member: StoredRun) -> str | None:
        return (member.metadata["start"]["krism"].get("series") or {}).get("uid")

    header = record.header_of(run)
    if series(run) is None or run.catalog is None:
        raise InputError(f"run {run.uid[:8]} is not part of a series; give a list of runs")
    others = runs_of(run.catalog, header["kind"], header["instrument"])
    members = [other for other in others if series(other) == series(run)]
    resumed = {member.metadata["start"]["krism"].get("resumes") for member in members}
    return [member for member in members if member.uid not in resumed]


def stacked(cubes: list[LowRankCube]) -> "xarray.DataArray":
    import dask.array
    import xarray

    if not cubes or not all("time" in cube.provenance for cube in cubes):
        raise InputError("a series needs one or more stored runs, or cubes that came from them")
    cubes.sort(key=lambda cube: cube.provenance["time"])
    kinds = {(cube.shape, cube.units, cube.wavelengths_nm.tobytes()) for cube in cubes}
    if len(kinds) > 1:
        raise InputError(
            "the runs differ in their shape, wavelengths or units; give like with like"
        )
    dense = [
        dask.array.blockwise(
            lambda images, spectra: np.tensordot(images, spectra, (0, 0)),
            "yxb",
            dask.array.from_array(cube.images, (-1, SERIES_ROWS, -1)),
            "kyx",
            dask.array.from_array(cube.singular_values[:, None] * cube.spectra, (-1, SERIES_BANDS)),
            "kb",
            concatenate=True,
            dtype=np.result_type(cube.images, cube.spectra, cube.singular_values),
        ).astype(np.float32)
        for cube in cubes
    ]
    times = [np.datetime64(round(1e6 * cube.provenance["time"]), "us") for cube in cubes]
    rows, columns, _ = cubes[0].shape
    return xarray.DataArray(
        dask.array.stack(dense),
        dims=("time", "row", "column", "wavelength"),
        coords={
            "time": np.array(times, "datetime64[ns]"),
            "uid": ("time", [cube.provenance["uid"] for cube in cubes]),
            "warnings": ("time", ["; ".join(cube.warnings) for cube in cubes]),
            "row": np.arange(rows),
            "column": np.arange(columns),
            "wavelength": ("wavelength", cubes[0].wavelengths_nm, {"units": "nm"}),
        },
        name="cube",
        attrs={"units": cubes[0].units},
    )
