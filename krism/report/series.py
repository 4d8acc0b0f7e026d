"""The page for a series in time, or for a scan."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from krism.cube import LowRankCube, White
from krism.errors import InputError
from krism.files.atomic import check_writable
from krism.files.series import CUBE_AXES
from krism.files.source import PathLike, reading
from krism.report import figures
from krism.report.comparison import Change, factorised
from krism.report.explorer import render_explorer
from krism.report.page import write_page

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")
Positions = Mapping[str, Sequence[float]]

# With more, the page has no room for each run's spectra.
MOST_RUNS = 48
_TRACED_BANDS = 4


def write_series_report(
    path: PathLike,
    cubes: Sequence[LowRankCube],
    positions: Positions | None = None,
    overwrite: bool = False,
    *,
    white: White = "auto",
    total: int | None = None,
) -> Path:
    """Write one HTML page with the first and last pictures, what changed, and a slider.

    Args:
        path: The page's file.
        cubes: The results in order, on the same pixels and bands. At most 48, evenly spaced, are
            shown.
        positions: For a scan, each cube's position by the motor's name. Each motor gets a slider.
        overwrite: Replace a file of that name.
        white: The white balance with which the explorer opens, as for `LowRankCube.rgb`.
        total: How many runs the series has, if `cubes` are only some of them.

    Returns:
        The page's path.
    """
    check_writable(path, overwrite)
    if len({(cube.shape, cube.units, cube.wavelengths_nm.tobytes()) for cube in cubes}) != 1:
        raise InputError("a series needs runs of one shape, wavelengths and units")
    if any(len(values) != len(cubes) for values in (positions or {}).values()):
        raise InputError(f"each motor needs {len(cubes)} positions, one for each cube")
    axes: dict[str, list[Any]] = {name: evenly(at) for name, at in (positions or {}).items()}
    total, cubes = total or len(cubes), evenly(cubes)
    shared = {
        key: value
        for key, value in cubes[0].provenance.items()
        if all(repr(cube.provenance.get(key)) == repr(value) for cube in cubes)
    }
    times = np.array([cube.provenance.get("time", np.nan) for cube in cubes])
    if not axes and np.isfinite(times).all():
        axes = {"Time (s)": (times - times[0]).round(2).tolist()}
    numbers = list(range(1, len(cubes) + 1))
    axes = axes or {"Run": numbers}
    along, places = next(iter(axes.items()))
    if len(axes) > 1 or isinstance(places[0], str):
        along, places = "Run", numbers
    # Motors alone cannot reach each of several runs at one position.
    if len(set(zip(*axes.values(), strict=True))) < len(cubes):
        axes["Run"] = numbers
    change = Change.of(cubes[-1].compare(cubes[0]))
    point = change.difference.row, change.difference.column
    page = render_explorer(
        "series.html",
        cubes,
        white,
        axes=[_slider(name, values) for name, values in axes.items()],
        provenance=shared,
        runs=cubes,
        total=total,
        positions=axes,
        change=replace(change, rgbs=change.rgbs[::-1]),
        curves=figures.figure_picture(_curves(cubes, along, np.array(places), point)),
        warnings=[f"run {n}: {w}" for n, cube in enumerate(cubes, 1) for w in cube.warnings],
    )
    return write_page(path, page, overwrite)


def evenly(items: Sequence[T]) -> list[T]:
    """As many as a page shows, from the first to the last."""
    chosen = np.linspace(0, len(items) - 1, min(len(items), MOST_RUNS))
    return [items[round(index)] for index in chosen]


def read_series_file(path: PathLike) -> tuple[list[LowRankCube], Positions, int] | None:
    """As many of a series file's cubes as a page shows, their positions, and the file's count.

    The file keeps no error bars. None if it holds something other than a series.
    """
    if (path := Path(path).expanduser()).suffix.lower() != ".nc":
        return None
    import xarray

    with reading(path), xarray.open_dataset(path, engine="h5netcdf", cache=False) as file:
        series = file.get("cube")
        if series is None or series.dims[-3:] != CUBE_AXES or "uid" not in series.coords:
            return None
        outer = series.dims[:-3]
        taken = [series[at] for at in np.ndindex(series.shape[:-3]) if series[at].uid != ""]
        # A scan's file lies in the order of its grid, which need not be that of time.
        shown = evenly(sorted(taken, key=lambda one: one.time.values))
        positions = {str(m): [one[m].item() for one in shown] for m in outer if m != "time"}
        return [_cube_of(one) for one in shown], positions, len(taken)


def _cube_of(one: "xarray.DataArray") -> LowRankCube:
    origin = {"uid": one.uid.item(), "time": one.time.values.astype("M8[us]").astype(int) / 1e6}
    # Format 2 stored no more than those two.
    origin |= json.loads(one.provenance.item()) if "provenance" in one.coords else {}
    doubts = tuple(filter(None, [one.warnings.item()]))
    details = {"units": one.units, "provenance": origin, "warnings": doubts}
    if np.isfinite(rmse := float(one.coords.get("estimated_rmse", np.nan))):
        details["estimated_rmse"] = rmse
    return factorised(one.values, one.wavelength.values, **details)


def _slider(name: str, values: Sequence[float]) -> dict[str, Any]:
    stops, places = np.unique(values, return_inverse=True)
    labels = [f"{stop:.6g}" if stops.dtype.kind in "iuf" else str(stop) for stop in stops]
    return {"name": name, "labels": labels, "places": places.tolist()}


def _curves(
    cubes: list[LowRankCube], along: str, places: np.ndarray, point: tuple[int, int]
) -> Figure:
    figure = figures.new_figure(13, 3.6)
    means, most, traces = figure.subplots(1, 3)
    nm, units = cubes[0].wavelengths_nm, cubes[0].units
    scale = ScalarMappable(Normalize(places.min(), places.max()), colormaps["viridis"])
    spectra = np.array([cube.spectrum(*point) for cube in cubes])
    for cube, spectrum, colour in zip(cubes, spectra, scale.to_rgba(places), strict=True):
        figures.draw_curve(means, nm, cube.mean_spectrum(), color=colour)
        figures.draw_curve(most, nm, spectrum, color=colour)
    figure.colorbar(scale, ax=most).set_label(along[:40], parse_math=False)
    for bands in np.array_split(np.arange(len(nm)), min(len(nm), _TRACED_BANDS)):
        label, trace = f"{nm[bands[0]]:.0f}–{nm[bands[-1]]:.0f} nm", spectra[:, bands].mean(axis=1)
        figures.draw_curve(traces, places, trace, marker=".", clip_on=False, label=label)
    figures.label_chart(means, "Mean spectra", units)
    figures.label_chart(most, "Where it changed most: row {}, column {}".format(*point), units)
    figures.label_chart(traces, "The same pixel, run by run", units, along[:40])
    return figure
