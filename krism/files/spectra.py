"""Reading a spectrum from a spectrometer's export, a workbook or any table."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from krism.errors import InputError
from krism.files import numerals
from krism.files.columns import choose_columns, counts_rows
from krism.files.points import check_cells, read_points
from krism.files.sheets import Sheet
from krism.files.source import PathLike, option_hint, reading, split_options, warn
from krism.files.spectrum_formats import read_sheets
from krism.files.tables import Table, find_tables
from krism.files.wavelengths import (
    NM_PER_UNIT,
    OPTICAL_NM,
    RECIPROCAL_NM,
    in_nm,
    is_optical,
    names_wavelength,
    unit_in,
)

OPTIONS = ("column", "wavelength_column", "wavelength_unit", "decimal", "table", "encoding")
# Beyond this, wavelengths with no unit are as likely in angstroms as in nanometres.
_LONGEST_UNMARKED_NM = 3000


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
    """

    wavelengths_nm: np.ndarray
    values: np.ndarray
    label: str = ""
    column: int = 2
    notes: str = ""
    axis_unit: str = "nm"

    def __repr__(self) -> str:
        first_nm, last_nm = self.wavelengths_nm[[0, -1]]
        label = f" {self.label!r}" if self.label else ""
        return f"<Spectrum{label}, {len(self.values)} points, {first_nm:g}-{last_nm:g} nm>"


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
        column: The values' column, as a position counted from 1 or as part of its heading.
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
    file, written = split_options(path, dict.fromkeys(OPTIONS, str))
    given = (column, wavelength_column, wavelength_unit, decimal, table, encoding)
    written |= {k: value for k, value in zip(OPTIONS, given, strict=True) if value is not None}
    with reading(file):
        return parse_spectrum(file, **written)


def parse_spectrum(
    file: Path,
    column: str | int | None = None,
    wavelength_column: str | int | None = None,
    wavelength_unit: str | None = None,
    decimal: str | None = None,
    table: str | int | None = None,
    encoding: str | None = None,
) -> Spectrum:
    """The work of `read_spectrum`, for a caller that is inside `reading`."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    found = _choose_table(read_sheets(file, encoding), table)
    if column is None:
        check_cells(found)
    x, y = choose_columns(found, column, wavelength_column)
    wavelengths, values = read_points(found, x, y, decimal)
    unit = wavelength_unit or _unit(found, x, wavelengths)
    _check_length(found)
    wavelengths_nm = in_nm(wavelengths, unit)
    order = np.argsort(wavelengths_nm, kind="stable")
    return Spectrum(wavelengths_nm[order], values[order], found.names[y], y + 1, found.notes, unit)


def _choose_table(sheets: list[Sheet], wanted: str | int | None) -> Table:
    if not any(map(len, sheets)):
        raise InputError("the file is empty; export it again")
    tables = find_tables(sheets)
    if not tables:
        raise InputError(
            "no table of numbers found; a spectrum needs a column of wavelengths and a column of "
            "values, with at least two rows"
        )
    listing = ", ".join(f"{n} = {table}" for n, table in enumerate(tables[:12], 1))
    if wanted is not None:
        name = str(wanted).casefold()
        named = [table for table in tables if table.sheet.name.casefold() == name]
        tables = named or [table for n, table in enumerate(tables, 1) if str(n) == name]
    if len(tables) != 1:
        cause = "it holds several tables" if tables else f"it has no table {wanted!r}"
        raise InputError(f"{cause} ({listing}); choose with {option_hint('table', 1)}")
    return tables[0]


def _unit(table: Table, x: int, wavelengths: np.ndarray) -> str:
    header = table.header
    declared = re.search(r"\bx[ _-]?(?:axis)?[ _-]?(?:units?|mode)\W+(.*)", header, re.I)
    headed = unit_in(table.names[x])
    # A title such as "Fibre 600 um" may stand where a heading would.
    if headed in NM_PER_UNIT and not is_optical(in_nm(wavelengths, headed)):
        headed = headed if names_wavelength(table.names[x]) else None
    unit = (
        unit_in(numerals.unit_of(table.row(0)[x]))
        or headed
        or unit_in(declared[1] if declared else "")
    )
    span = f"column {x + 1} runs from {wavelengths.min():g} to {wavelengths.max():g}"
    # A Raman shift is in wavenumbers too, but counts from the laser's line.
    if unit in RECIPROCAL_NM and (wavelengths.min() <= 0 or re.search("(?i)raman", header)):
        unit = "other"
    if unit == "other" or (unit is None and counts_rows(wavelengths)):
        raise InputError(
            f"{span} and holds no wavelengths; export against wavelength, or if they are, say so "
            f"with {option_hint('wavelength_unit', 'nm')}"
        )
    middle = np.median(wavelengths)
    if unit is None and middle >= OPTICAL_NM[0] and wavelengths.min() < _LONGEST_UNMARKED_NM:
        unit = "nm"
    if unit is None or not is_optical(in_nm(wavelengths, unit)):
        likely = "um" if middle < OPTICAL_NM[0] else "angstrom" if unit is None else "nm"
        likely = "cm-1" if unit is None and wavelengths.min() > 10_000 else likely
        cause = f"which cannot be in {unit}" if unit else "and names no unit"
        raise InputError(f"{span}, {cause}; give it with {option_hint('wavelength_unit', likely)}")
    return unit


def _check_length(table: Table) -> None:
    declared = re.search(r"(?:Number of Pixels in [\w ]*Spectrum|#Length)\W+(\d+)", table.header)
    if declared and len(table.rows) < int(declared[1]):
        warn(
            f"its header announces {declared[1]} points but it has {len(table.rows)}; it may have "
            "been cut short"
        )
