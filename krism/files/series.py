"""Many cubes in one NetCDF file: a series in time, or a scan over motors' positions."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from krism.errors import InputError
from krism.files.atomic import drafts_of
from krism.files.export import FORMAT_VERSION, netcdf_file, write_rows
from krism.files.source import PathLike

if TYPE_CHECKING:
    from krism.cube import LowRankCube

CUBE_AXES = ("row", "column", "wavelength")
_CHUNK_VALUES = 2**18
_NO_TIME = np.iinfo(np.int64).min
_BLANK = {"warnings": "not measured", "provenance": "{}", "error_measured": 0}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.I | re.ASCII)


def series_coordinates(
    cubes: Sequence[LowRankCube | None], taken: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """What tells the cubes apart, as an array (cubes,) by name.

    Args:
        cubes: The cubes, with None at a place of a scan that has none.
        taken: The names of the motors that are axes already.
    """
    return _coordinates([_BLANK if cube is None else _record(cube) for cube in cubes], taken)


def _record(cube: LowRankCube) -> dict[str, Any]:
    return {**cube.attributes(), "warnings": "; ".join(cube.warnings)}


def _coordinates(records: list[dict[str, Any]], taken: Sequence[str]) -> dict[str, np.ndarray]:
    origins = [json.loads(record["provenance"]) for record in records]
    micros = [round(1e6 * o["time"]) if "time" in o else _NO_TIME for o in origins]
    found = {
        "time": np.array(micros, "datetime64[us]").astype("datetime64[ns]"),
        "uid": np.array([origin.get("uid", "") for origin in origins]),
        **{name: np.array([r[name] for r in records]) for name in ("warnings", "provenance")},
        "estimated_rmse": np.array([record.get("estimated_rmse", np.nan) for record in records]),
        "error_measured": np.array([record["error_measured"] for record in records], np.int8),
    }
    given = [
        {key: o[key] for key in ("sample", "notes") if key in o} | (o.get("metadata") or {})
        for o in origins
    ]

    def add(key: str, values: np.ndarray) -> None:
        # NetCDF's names hold no slash, and its list of coordinates is parted by spaces.
        name = re.sub(r"\W", "_", key) or "_"
        while name in (*found, *taken, *CUBE_AXES, "cube"):
            name = f"metadata_{name}"
        found[name] = values

    positions = [(origin.get("scan") or {}).get("positions") or {} for origin in origins]
    motors = [{k: at for k, at in one.items() if k not in taken} for one in positions]
    for key, values in (*_columns(motors), *_columns(given)):
        texts = [_text(value) for value in values]
        numeric = any(texts) and all(_NUMBER.fullmatch(text) for text in texts if text)
        if numeric and key not in ("sample", "notes"):
            add(key, np.array([float(text or "nan") for text in texts]))
            if any(isinstance(value, str) for value in values):
                add(f"{key}_text", np.array(texts))
        else:
            add(key, np.array(texts))
    return {name: values for name, values in found.items() if name not in taken}


def _columns(rows: list[dict[str, Any]]) -> list[tuple[str, list[Any]]]:
    keys = dict.fromkeys(key for row in rows for key in row)
    return [(key, [row.get(key) for row in rows]) for key in keys]


def _text(value: Any) -> str:
    return "" if value is None else value if isinstance(value, str) else json.dumps(value)


class Series:
    """A file that `series_file` has open. `len` counts the cubes in it."""

    def __init__(self, file: Any, check: Callable[[], None], axes: Mapping[str, Any]) -> None:
        self._file, self._check, self._axes = file, check, axes
        self._outer = tuple(axes) or ("time",)
        self._records: dict[tuple[int, ...], dict[str, Any]] = {}
        self._kind: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return len(self._records)

    def add(self, cube: LowRankCube, place: tuple[int, ...] | None = None) -> None:
        """Write a cube: after the last one, or in a scan at this `place` along the axes."""
        kind = (cube.shape, cube.units, cube.wavelengths_nm.tobytes())
        if not self._kind:
            self._begin(cube)
            self._kind = kind
        if kind != self._kind:
            raise InputError(
                "the runs differ in their shape, wavelengths or units; give like with like"
            )
        if place is None:
            place = (len(self),)
            self._file.resize_dimension("time", len(self) + 1)
        write_rows(self._file["cube"], cube, self._check, *place)
        self._records[place] = _record(cube)

    def _begin(self, cube: LowRankCube) -> None:
        file, (rows, columns, bands) = self._file, cube.shape
        own = (np.arange(rows), np.arange(columns), cube.wavelengths_nm)
        if not self._axes:
            file.dimensions["time"] = None
        for name, values in {**self._axes, **dict(zip(CUBE_AXES, own, strict=True))}.items():
            file.dimensions[name] = len(values)
            self._put(name, (name,), np.asarray(values))
        file["wavelength"].attrs["units"] = "nm"
        block = int(np.clip(_CHUNK_VALUES // (columns * bands), 1, rows)), columns, bands
        axes, chunks = self._outer + CUBE_AXES, (1,) * len(self._outer) + block
        dense = file.create_variable("cube", axes, "<f4", chunks=chunks, fillvalue=np.nan)
        dense.attrs["units"] = cube.units
        file.attrs["format_version"] = FORMAT_VERSION

    def _end(self) -> None:
        shape = tuple(map(len, self._axes.values())) or (len(self),)
        if not self._axes:
            # A cube may have been cut off by Ctrl-C.
            self._file.resize_dimension("time", len(self))
        records = [self._records.get(place, _BLANK) for place in np.ndindex(shape)]
        found = _coordinates(records, tuple(self._axes))
        for name, values in found.items():
            self._put(name, self._outer, values.reshape(shape))
        self._file["cube"].attrs["coordinates"] = " ".join(n for n in found if n not in self._outer)

    def _put(self, name: str, axes: tuple[str, ...], values: np.ndarray) -> None:
        import h5py

        if values.dtype.kind == "U":
            # HDF5's text can hold neither NUL nor half of a surrogate pair.
            texts = [t.replace("\0", "\\0").encode(errors="backslashreplace") for t in values.flat]
            variable = self._file.create_variable(name, axes, h5py.string_dtype())
            variable[...] = np.array(texts, object).reshape(values.shape)
        elif values.dtype.kind == "M":
            micros = values.astype("datetime64[us]").view(np.int64)
            variable = self._file.create_variable(name, axes, data=micros, fillvalue=_NO_TIME)
            variable.attrs["units"] = "microseconds since 1970-01-01"
        else:
            self._file.create_variable(name, axes, data=values)


class _NoCubeError(Exception):
    pass


@contextmanager
def series_file(
    path: PathLike, overwrite: bool = False, axes: Mapping[str, Any] | None = None
) -> Iterator[Series]:
    """A file to add cubes to, none of which is kept in memory. It appears when the block ends.

    Args:
        path: The NetCDF file. It is not made if no cube is added.
        overwrite: Replace a file that exists.
        axes: For a scan, each motor's positions by its name. By default the one axis is time.
    """
    with (
        suppress(_NoCubeError),
        drafts_of(path, overwrite=overwrite) as (draft,),
        netcdf_file(draft) as (file, check),
    ):
        yield (series := Series(file, check, axes or {}))
        if not len(series):
            raise _NoCubeError
        series._end()
