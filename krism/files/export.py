"""Writing a result in the format that a file name asks for."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from krism.cube.factors import Factors
from krism.errors import InputError
from krism.files import gdal_writers, writers
from krism.files.atomic import check_writable, drafts_of
from krism.files.source import PathLike

_FORMATS: dict[str, tuple[Callable[..., None], tuple[str, ...]]] = {
    "geotiff": (gdal_writers.write_geotiff, (".geo.tif", ".geo.tiff", ".gtif", ".gtiff")),
    "netcdf-raster": (gdal_writers.write_raster_netcdf, (".geo.nc",)),
    "npz": (writers.write_npz, (".npz",)),
    "envi": (writers.write_envi, (".hdr", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip")),
    "netcdf": (writers.write_netcdf, (".nc", ".nc4")),
    "hdf5": (writers.write_netcdf, (".h5", ".hdf5")),
    "matlab": (writers.write_matlab, (".mat",)),
    "tiff": (writers.write_tiff, (".tif", ".tiff")),
    "png": (writers.write_png, (".png",)),
    "csv": (writers.write_csv, (".csv",)),
}


def check_destination(
    path: PathLike, overwrite: bool = False, *, format: str | None = None
) -> Path:
    """Raise what `export` would about this path, so that a command can refuse before it works."""
    path = Path(path).expanduser()
    for file in reversed(_files_of(path, _format_of(path, format))):
        check_writable(file, overwrite)
    return path


def export(
    cube: Factors,
    path: PathLike,
    *,
    format: str | None = None,
    overwrite: bool = False,
    points: writers.Points | None = None,
) -> Path:
    """Write a result, whole or not at all, and return the file to open.

    format: a key of `_FORMATS`. By default the suffix tells.
    points: for CSV, the pixels whose spectra to write: (row, column) pairs, or a dict of them
        by name. By default it holds the mean spectrum and the spectral singular vectors.
    """
    path = check_destination(path, overwrite, format=format)
    format = _format_of(path, format)
    options: dict[str, Any] = {}
    if points is not None:
        if format != "csv":
            raise InputError(f"only CSV takes points; leave them out, or end {path} with .csv")
        options["points"] = points
    if format == "envi" and path.suffix.lower() in (".bil", ".bip"):
        options["interleave"] = path.suffix.lower()[1:]
    files = _files_of(path, format)
    if format == "csv":
        described = any(cube.provenance.get(key) for key in ("metadata", "sample", "notes"))
        # An older description must not be left beside a new table.
        files = files if described or files[0].exists() else files[1:]
    with drafts_of(*files, overwrite=overwrite) as drafts:
        if format == "csv" and len(files) > 1:
            writers.write_csv_description(cube, drafts[0], path.name)
            drafts = drafts[1:]
        _FORMATS[format][0](cube, *drafts, **options)
    return files[-1]


def _format_of(path: Path, format: str | None) -> str:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name, such as result.npz")
    if format is not None:
        if format not in _FORMATS:
            raise InputError(f"{format!r} is no format; choose from {', '.join(_FORMATS)}")
        return format
    for name, (_, suffixes) in _FORMATS.items():
        if path.name.lower().endswith(suffixes):
            return name
    known = ", ".join(suffixes[0] for _, suffixes in _FORMATS.values())
    raise InputError(f"{path} names no format; end it with one of {known}")


def _files_of(path: Path, format: str) -> tuple[Path, ...]:
    """ENVI's header comes last, so that it never describes data that is not there yet."""
    if format == "csv":
        return (path.with_name(f"{path.name}-metadata.json"), path)
    if format != "envi":
        return (path,)
    if path.suffix.lower() == ".hdr":
        return (path.with_suffix(".img"), path)
    return (path, path.with_suffix(".hdr"))
