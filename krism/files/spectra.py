"""Spectra in files: reading one or several, writing them as CSV, and putting them on bands."""

import csv
import io
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from krism.colourimetry import band_widths_nm
from krism.errors import InputError
from krism.files.atomic import drafts_of
from krism.files.sheets import Sheet, unit_of
from krism.files.source import PathLike, listing, option_hint, reading, split_options, warn
from krism.files.spectrum_formats import FORMULA, read_sheets
from krism.files.tables import (
    Table,
    check_cells,
    choose_columns,
    counts_rows,
    declared_units,
    find_tables,
    read_points,
)
from krism.files.text import read_text
from krism.files.units import (
    NM_PER_UNIT,
    OPTICAL_NM,
    RECIPROCAL_NM,
    in_nm,
    is_optical,
    names_other_axis,
    names_wavelength,
    unit_in,
)

OPTIONS = dict.fromkeys(
    ("column", "wavelength_column", "wavelength_unit", "decimal", "table", "encoding"), str
)
# Beyond this, wavelengths with no unit are as likely in angstroms as in nanometres.
_LONGEST_UNMARKED_NM = 3000
# A unit is suggested only if it puts the whole axis in here.
_LIKELY_NM = (100.0, 30_000.0)
# A reflectance above this must be a percentage.
MOST_REFLECTANCE = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """A spectrum as a file holds it.

    Attributes:
        wavelengths_nm: The wavelengths, ascending, (points,).
        values: The value at each, in the file's own unit, (points,).
        label: The heading of the values' column, which may be empty.
        column: That column's position, counted from 1.
        notes: The file's text around the table.
        axis_unit: The unit in which the file gave its wavelengths.
        std: The values' standard deviations, if their heading is NAME and the file has NAME_std.
        in_percent: Whether the file says that the values are percentages.
        is_reflectance: Whether the file says that they are reflectance.
    """

    wavelengths_nm: np.ndarray
    values: np.ndarray
    label: str = ""
    column: int = 2
    notes: str = ""
    axis_unit: str = "nm"
    std: np.ndarray | None = None
    in_percent: bool = False
    is_reflectance: bool = False

    @property
    def fractions(self) -> np.ndarray:
        """The values, with percentages as shares of 1."""
        is_large = self.is_reflectance and np.median(self.values) > MOST_REFLECTANCE
        return self.values / 100 if self.in_percent or is_large else self.values

    def __repr__(self) -> str:
        first_nm, last_nm = self.wavelengths_nm[[0, -1]]
        label = f" {self.label!r}" if self.label else ""
        return f"<Spectrum{label}, {len(self.values)} points, {first_nm:g}-{last_nm:g} nm>"


SpectrumLike = np.ndarray | Sequence[float] | Spectrum | PathLike


def read_spectrum(
    path: PathLike,
    *,
    column: str | int | None = None,
    wavelength_column: str | int | None = None,
    wavelength_unit: str | None = None,
    decimal: str | None = None,
    table: str | int | None = None,
    encoding: str | None = None,
) -> Spectrum:
    """Read a spectrum from a text table, an .xlsx workbook, JCAMP-DX or IES TM-27 (.spdx).

    The options are for files that are ambiguous, and an error names the one that is needed. An
    option may also follow the path, as in ``lamp.csv::column=3``.

    Args:
        path: The file.
        column: The values' column, as its position counted from 1 or as part of its heading. A
            text such as "2" is a position only if no column has it as its heading.
        wavelength_column: The wavelengths' column, given in the same way.
        wavelength_unit: "nm", "um", "angstrom", "mm", "m", "cm-1", "eV" or "THz".
        decimal: The decimal mark, "." or ",".
        table: A sheet's name, or a table's number counted from 1.
        encoding: The text's encoding, such as "cp1252".

    Returns:
        The points in order of wavelength. Values stay in the file's unit, even where the axis
        was in wavenumbers; `read_certificate` converts them.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "filter.csv")
        ...     _ = file.write_text("Wavelength (um);T\\n0,4;0,25\\n0,7;0,5\\n")
        ...     read_spectrum(file)
        <Spectrum 'T', 2 points, 400-700 nm>
    """
    given = (column, wavelength_column, wavelength_unit, decimal, table, encoding)
    file, options = split_options(path, OPTIONS, **dict(zip(OPTIONS, given, strict=True)))
    with reading(file):
        return parse_spectra(file, options)[0]


def read_spectra(path: PathLike) -> dict[str, Spectrum]:
    """Read every spectrum in a file, by its heading. A lone one is named after the file.

    Args:
        path: Any file that `read_spectrum` reads, which its options may follow. A column NAME_std
            is the error of the column NAME, and no spectrum.
    """
    file, options = split_options(path, OPTIONS)
    with reading(file):
        spectra = parse_spectra(file, options, several=True)
    if len(spectra) == 1 and spectra[0].label != options.get("column"):
        return {file.stem: spectra[0]}
    return {spectrum.label: spectrum for spectrum in spectra}


def write_spectra(
    path: PathLike,
    wavelengths_nm: np.ndarray,
    spectra: Mapping[str, np.ndarray],
    *,
    stds: Mapping[str, np.ndarray] | None = None,
    units: str = "",
    notes: Mapping[str, object] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write named spectra as the CSV file that `read_spectra` reads, whole or not at all.

    Args:
        path: The file.
        wavelengths_nm: (bands,).
        spectra: Each spectrum's values, (bands,), by its name.
        stds: The standard deviations of any of them, by the same names.
        units: The values' unit, such as "reflectance".
        notes: Further lines for the top of the file, such as the run's uid under "run".
        overwrite: Replace a file that exists.
    """
    columns = {}
    for name, values in spectra.items():
        if not name or f"{name}_std" in spectra:
            raise InputError(f"{name and f'{name}_std'!r} cannot name a spectrum; choose another")
        columns[name] = values
        if stds and name in stds:
            columns[f"{name}_std"] = stds[name]
    path, lines = Path(path).expanduser(), {"units": units, **(notes or {})}
    with drafts_of(path, overwrite=overwrite) as (draft,):
        draft.write_bytes(spectra_csv(wavelengths_nm, [*columns], [*columns.values()], lines))
    return path


def spectra_csv(
    wavelengths_nm: np.ndarray,
    names: Sequence[str],
    columns: Sequence[np.ndarray],
    notes: Mapping[str, object] | None = None,
) -> bytes:
    writer = csv.writer(text := io.StringIO())
    writer.writerows([" ".join(f"# {key}: {note}".split())] for key, note in (notes or {}).items())
    writer.writerow(["wavelength_nm", *(re.sub(f"^(?={FORMULA})", "'", name) for name in names)])
    writer.writerows(np.column_stack([wavelengths_nm, *columns]).tolist())
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    return text.getvalue().encode(encoding, "backslashreplace")


def description_beside(table: Path) -> Path:
    """Where a cube's CSV export has its description."""
    return table.with_name(f"{table.name}-metadata.json")


def parse_spectra(file: Path, options: Mapping[str, Any], several: bool = False) -> list[Spectrum]:
    """The work of `read_spectrum` and `read_spectra`, for a caller that is inside `reading`."""
    column, wavelength_column, wavelength_unit, decimal, table, encoding = map(options.get, OPTIONS)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    found = _choose_table(read_sheets(file, encoding), table)
    if column is None:
        check_cells(found)
    _check_length(found)
    units = declared_units(found.header)
    if units is None and found.sheet.headings and description_beside(file).is_file():
        notes = json.loads(read_text(description_beside(file))).get("notes") or [{}]
        units = notes[0].get("units") if isinstance(notes[0], dict) else None
    spectra = []
    for x, y in choose_columns(found, column, wavelength_column, several):
        points = read_points(found, x, y, decimal)
        if not np.ptp(points[0]):
            raise InputError(f"its wavelengths are all alike ({points[0, 0]:g}); export it again")
        unit = wavelength_unit or _unit(found, x, points[0])
        points[0] = in_nm(points[0], unit)
        nm, values, *std = points[:, np.argsort(points[0], kind="stable")]
        # In KRISM's own files a heading is a user's name, and only the units count.
        said = units if units is not None and found.sheet.headings else f"{found.names[y]} {units}"
        said += unit_of(found.row(0)[y])
        spectrum = Spectrum(nm, values, found.names[y], y + 1, found.notes, unit, *std)
        in_percent = bool(re.search(r"(?i)(?<!\d)(?<!\d )%|percent", said))
        is_reflectance = bool(re.search(r"(?i)reflect(anc|iv|\.)|% ?R\b", said))
        spectra.append(replace(spectrum, in_percent=in_percent, is_reflectance=is_reflectance))
    return spectra


def _choose_table(sheets: list[Sheet], wanted: str | int | None) -> Table:
    if not any(map(len, sheets)):
        raise InputError("the file is empty; export it again")
    tables = find_tables(sheets)
    if not tables:
        raise InputError(
            "no table of numbers found; a spectrum needs a column of wavelengths and a column of "
            "values, with at least two rows"
        )
    every = listing([f"{n} = {table}" for n, table in enumerate(tables, 1)], 12)
    if wanted is not None:
        name = str(wanted).casefold()
        named = [table for table in tables if table.sheet.name.casefold() == name]
        tables = named or [table for n, table in enumerate(tables, 1) if str(n) == name]
    if len(tables) != 1:
        cause = "it holds several tables" if tables else f"it has no table {wanted!r}"
        raise InputError(f"{cause} ({every}); choose with {option_hint('table', 1)}")
    return tables[0]


def _unit(table: Table, x: int, wavelengths: np.ndarray) -> str:
    header = table.header
    declared = re.search(r"\bx[ _-]?(?:axis)?[ _-]?(?:units?|mode)[^\w\n]+(\w.*)", header, re.I)
    stated = declared[1] if declared else ""
    headed = unit_in(table.names[x])
    # A title such as "Fibre 600 um" may stand where a heading would.
    if headed in NM_PER_UNIT and not is_optical(in_nm(wavelengths, headed)):
        headed = headed if names_wavelength(table.names[x]) else None
    unit = unit_in(unit_of(table.row(0)[x])) or headed or unit_in(stated)
    named = stated or table.names[x]
    span = f"column {x + 1} {named[:40]!r}".removesuffix(" ''")
    span += f" runs from {wavelengths.min():g} to {wavelengths.max():g}"
    # A Raman shift is in wavenumbers too, but counts from the laser's line.
    if unit in RECIPROCAL_NM and (wavelengths.min() <= 0 or re.search("(?i)raman", header)):
        unit = "other"
    is_other = names_other_axis(named) or (stated and not names_wavelength(stated))
    if unit == "other" or (unit is None and (is_other or counts_rows(wavelengths))):
        raise InputError(f"{span} and holds no wavelengths; export it against wavelength")
    low, high = np.percentile(wavelengths, [10, 90])
    if unit is None and low >= OPTICAL_NM[0] and 0 <= wavelengths.min() < _LONGEST_UNMARKED_NM:
        unit = "nm"
    if unit is None or not is_optical(in_nm(wavelengths, unit)):
        cause = f"which cannot be in {unit}" if unit else "and names no unit"
        usual = ["cm-1"] if unit is None and low > 10_000 else ["nm"] if unit else []
        for likely in [*usual, "um", "angstrom", "m"] if wavelengths.min() > 0 else []:
            ends_nm = in_nm(np.array([low, high]), likely)
            if _LIKELY_NM[0] <= ends_nm.min() and ends_nm.max() <= _LIKELY_NM[1]:
                hint = option_hint("wavelength_unit", likely)
                raise InputError(f"{span}, {cause}; give it with {hint}")
        raise InputError(f"{span}, which is light in no usual unit; export it against wavelength")
    return unit


def _check_length(table: Table) -> None:
    declared = re.search(r"(?:Number of Pixels in [\w ]*Spectrum|#Length)\W+(\d+)", table.header)
    if declared and len(table.rows) < int(declared[1]):
        warn(
            f"its header announces {declared[1]} points but it has {len(table.rows)}; it may have "
            "been cut short"
        )


def on_bands(given: SpectrumLike, wavelengths_nm: np.ndarray) -> np.ndarray:
    """A spectrum as one value for each band."""
    spectrum, nm = as_spectrum(given, wavelengths_nm), wavelengths_nm
    if np.array_equal(spectrum.wavelengths_nm, nm):
        return spectrum.values
    (first_nm, last_nm), widths_nm = spectrum.wavelengths_nm[[0, -1]], band_widths_nm(nm)
    if (nm + widths_nm / 2 < first_nm).any() or (nm - widths_nm / 2 > last_nm).any():
        raise InputError(
            f"the spectrum covers {first_nm:g}-{last_nm:g} nm and the bands {nm.min():g}-"
            f"{nm.max():g} nm; give a wider one, or crop the cube with "
            f"wavelengths_nm=({first_nm:g}, {last_nm:g})"
        )
    return band_means(spectrum, nm, widths_nm)


def as_spectrum(given: SpectrumLike, wavelengths_nm: np.ndarray) -> Spectrum:
    if isinstance(given, Spectrum):
        return given
    if isinstance(given, str | os.PathLike):
        return read_spectrum(given)
    values = np.asarray(given, dtype=float)
    if values.shape != wavelengths_nm.shape or not np.isfinite(values).all():
        raise InputError(
            f"a spectrum must be {len(wavelengths_nm)} finite numbers, one for each band, or a "
            f"file; this has the shape {values.shape}"
        )
    return Spectrum(wavelengths_nm, values)


def band_means(spectrum: Spectrum, centres_nm: np.ndarray, widths_nm: np.ndarray) -> np.ndarray:
    """The mean over each band where the spectrum is finer, so that no narrow line is missed."""
    nm, values = spectrum.wavelengths_nm, spectrum.values
    resampled = np.interp(centres_nm, nm, values)
    edges_nm = np.clip([centres_nm - widths_nm / 2, centres_nm + widths_nm / 2], nm[0], nm[-1])
    for band, (low_nm, high_nm) in enumerate(edges_nm.T):
        inside = nm[(nm > low_nm) & (nm < high_nm)]
        if len(inside) > 1:
            knots_nm = np.concatenate([[low_nm], inside, [high_nm]])
            area = np.trapezoid(np.interp(knots_nm, nm, values), knots_nm)
            resampled[band] = area / (high_nm - low_nm)
    return resampled
