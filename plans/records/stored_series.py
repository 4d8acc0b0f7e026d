"""Cubes that belong together, as a series in time or a scan: finding them, and stacking them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from krism.cube import LowRankCube
from krism.errors import InputError
from krism.files.series import CUBE_AXES, series_coordinates
from plans.documents import StoredRun, runs_of

if TYPE_CHECKING:
    import xarray

# The block that is made dense at once.
SERIES_ROWS, SERIES_BANDS = 128, 64
# Setpoints that were computed in two ways may differ in their last bits.
POSITION_DIGITS = 12


def series_of(run: StoredRun) -> list[StoredRun]:
    """The cubes inside a scan's outer run, or else all of the series or scan that a cube is in."""
    groups = [(key, uid) for key in ("series", "scan") if (uid := _group(run, key))]
    key, uid = groups[0] if groups else ("scan", run.uid)
    if not (members := _members(run.catalog, key, uid)):
        raise InputError(
            f"{run.name} is not part of a series, nor a scan with cubes; give a list of runs"
        )
    return members


def cubes_within(run: StoredRun) -> list[StoredRun]:
    """The acquisitions that were taken inside this run, if it is a scan's outer run."""
    return [] if run.header else _members(run.catalog, "scan", run.uid)


def without_resumed(runs: list[StoredRun]) -> list[StoredRun]:
    """A run that was resumed gives way to the one among them that did so."""
    resumed = {run.header.get("resumes") for run in runs}
    return [run for run in runs if run.uid not in resumed]


def _members(catalog: Any, key: str, uid: str) -> list[StoredRun]:
    """Oldest first. One that was stopped before its first frame holds no cube."""
    runs = runs_of(catalog, "acquisition")
    members = without_resumed([run for run in runs if _group(run, key) == uid])
    return [run for run in reversed(members) if run.tally()["frames"]]


def _group(run: StoredRun, key: str) -> str | None:
    return (run.header.get(key) or {}).get("uid")


def _scan_of(one: LowRankCube | StoredRun) -> Mapping[str, Any]:
    return (one.provenance if isinstance(one, LowRankCube) else one.header).get("scan") or {}


def axes_of(
    members: Sequence[LowRankCube | StoredRun],
) -> tuple[dict[str, list[Any]], list[tuple[int, ...]]]:
    """The axes along which cubes, or their runs, lie.

    Returns:
        Each motor's positions by its name, in the order in which they were first visited, and each
        member's place among them. Unless all are of one scan, and each at a place of its own, there
        is no motor, and the places count along time.
    """
    scans = [_scan_of(member) for member in members]
    points = [scan.get("positions") or {} for scan in scans]
    in_time: list[tuple[int, ...]] = [(place,) for place in range(len(members))]
    kinds = {(scan.get("uid"), *point) for scan, point in zip(scans, points, strict=True)}
    if len(kinds) != 1 or not points[0] or {*points[0]} & {*CUBE_AXES, "cube"}:
        return {}, in_time
    columns = {motor: [_rounded(point[motor]) for point in points] for motor in points[0]}
    axes = {motor: list(dict.fromkeys(column)) for motor, column in columns.items()}
    along = [[axes[motor].index(value) for value in column] for motor, column in columns.items()]
    places = list(zip(*along, strict=True))
    return (axes, places) if len(set(places)) == len(places) else ({}, in_time)


def _rounded(position: Any) -> float | str:
    is_number = isinstance(position, int | float)
    return float(f"{position:.{POSITION_DIGITS}g}") if is_number else str(position)


def stacked(cubes: list[LowRankCube]) -> "xarray.DataArray":
    """One lazy array over time, or over a scan's motors. A place without a cube holds NaN."""
    import dask.array
    import xarray

    if not all(isinstance(cube, LowRankCube) for cube in cubes):
        raise InputError("a series holds only cubes; replay the run of a question by itself")
    if not cubes or not all("time" in cube.provenance for cube in cubes):
        raise InputError("a series needs one or more stored runs, or cubes that came from them")
    cubes = sorted(cubes, key=lambda cube: cube.provenance["time"])
    if len({(cube.shape, cube.units, cube.wavelengths_nm.tobytes()) for cube in cubes}) > 1:
        raise InputError(
            "the runs differ in their shape, wavelengths or units; give like with like"
        )
    axes, places = axes_of(cubes)
    outer, shape = tuple(axes) or ("time",), tuple(map(len, axes.values())) or (len(cubes),)
    found = dict(zip(places, cubes, strict=True))
    grid = [found.get(place) for place in np.ndindex(shape)]
    first = _lazy(cubes[0])
    blank = dask.array.full(first.shape, np.nan, chunks=first.chunks, dtype=first.dtype)
    dense = [blank if cube is None else _lazy(cube) for cube in grid]
    for length in reversed(shape):
        dense = [dask.array.stack(dense[at : at + length]) for at in range(0, len(dense), length)]
    own = series_coordinates(grid, tuple(axes))
    return xarray.DataArray(
        dense[0],
        dims=(*outer, *CUBE_AXES),
        coords={
            **axes,
            **{name: (outer, values.reshape(shape)) for name, values in own.items()},
            "row": np.arange(first.shape[0]),
            "column": np.arange(first.shape[1]),
            "wavelength": ("wavelength", cubes[0].wavelengths_nm, {"units": "nm"}),
        },
        name="cube",
        attrs={"units": cubes[0].units},
    )


def _lazy(cube: LowRankCube) -> Any:
    import dask.array

    return dask.array.blockwise(
        lambda images, spectra: np.tensordot(images, spectra, (0, 0)),
        "yxb",
        dask.array.from_array(cube.images, (-1, SERIES_ROWS, -1)),
        "kyx",
        dask.array.from_array(cube.singular_values[:, None] * cube.spectra, (-1, SERIES_BANDS)),
        "kb",
        concatenate=True,
        dtype=np.result_type(cube.images, cube.spectra, cube.singular_values),
    ).astype(np.float32)
