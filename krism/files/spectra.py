"""Reading a spectrum from a spectrometer's export, a workbook or any table."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from krism.errors import InputError
from krism.files import numerals
from krism.files.columns import choose_columns, counts_rows
from krism.files.sheets import Row, Sheet, read_sheets
from krism.files.source import PathLike, option_hint, reading, split_options, warn
from krism.files.tables import Table, find_tables
from krism.files.wavelengths import (
    NM_PER_UNIT,
    OPTICAL_NM,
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
        header: The file's text above the table.
        axis_unit: The unit in which the file gave its wavelengths.
    """

    wavelengths_nm: np.ndarray
    values: np.ndarray
    label: str = ""
    column: int = 2
    header: str = ""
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
    """Read a text table or an .xlsx workbook. The options are for files that are ambiguous.

    column, wavelength_column: a position counted from 1, or part of a heading.
    wavelength_unit: "nm", "um", "angstrom", "mm" or "m".
    decimal: "." or ",".
    table: a sheet's name, or a table's number counted from 1.

    An option may also follow the path, as in ``lamp.csv::column=3``.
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
        _check_commas(found)
        _check_separators(found)
    x, y = choose_columns(found, column, wavelength_column)
    wavelengths, values = _read_points(found, x, y, decimal)
    unit = wavelength_unit or _unit(found, x, wavelengths)
    _check_length(found)
    wavelengths_nm = in_nm(wavelengths, unit)
    order = np.argsort(wavelengths_nm, kind="stable")
    header = "\n".join(row.text for row in found.above)
    return Spectrum(wavelengths_nm[order], values[order], found.names[y], y + 1, header, unit)


def _choose_table(sheets: list[Sheet], wanted: str | int | None) -> Table:
    if not any(sheet.rows for sheet in sheets):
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


def _check_commas(table: Table) -> None:
    """Refuse commas that part both the columns and the digits of a number."""
    if table.sheet.separator != ",":
        return
    widths = [len(row.cells) for row in table.rows]
    named = any(table.names.values()) and len(table.above[-1].cells) > 1
    expected = len(table.above[-1].cells) if named else min(w for w in widths if w > 1)
    for row in table.rows:
        digits = any(str(cell).isdigit() for cell in row.cells[:-1])
        if digits and any(map(numerals.is_number, row.cells[expected:])):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells where {expected} are expected, so "
                "commas seem to be inside its numbers too; save it with semicolons or tabs"
            )


def _check_separators(table: Table) -> None:
    """Refuse what is left when decimal commas were taken for separators, as in 178;23 401;471."""
    between = [c for c in range(min(table.names), max(table.names)) if c not in table.names]
    for column in between:
        if all(re.fullmatch(r"\d+\s+-?\d+", str(cell)) for cell in table.cells(column)):
            raise InputError(
                f"line {table.rows[0].line} has two numbers in one cell, so the file mixes "
                "separators; export it again"
            )


def _read_points(
    table: Table, x: int, y: int, decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    x_cells, y_cells = table.cells(x), table.cells(y)
    shared = numerals.proven_mark([cell for c in table.names for cell in table.cells(c)])
    x_mark = decimal or numerals.axis_mark(x_cells) or shared
    y_mark = decimal or numerals.proven_mark(y_cells) or x_mark
    y_mark = y_mark or numerals.assumed_mark(y_cells, table.sheet.separator)
    wavelengths = numerals.values_of(x_cells, x_mark or y_mark)
    values = numerals.values_of(y_cells, y_mark)
    usable = np.isfinite(wavelengths) & np.isfinite(values)
    rows = [row for row, good in zip(table.rows, usable, strict=True) if not good]
    rows += _damaged_neighbours(table, x, y, wavelengths[usable])
    for row in rows:
        for cell in (row[x], row[y]):
            if not (numerals.is_number(cell) or numerals.is_missing(cell)):
                raise InputError(
                    f"line {row.line}: {str(cell)[:40]!r} is not a number; correct it, or delete "
                    "the line"
                )
    if usable.sum() < 2:
        raise InputError("fewer than two lines have both a wavelength and a value; export it again")
    if lines := sorted(row.line for row in rows if (row[x], row[y]) != ("", "")):
        listing = ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")
        warn(f"left out {len(lines)} of its points for lack of a number (line {listing})")
    return wavelengths[usable], values[usable]


def _damaged_neighbours(table: Table, x: int, y: int, wavelengths: np.ndarray) -> list[Row]:
    """The lines next to the table that are points with a spoilt cell, and not header or footer."""
    if len(wavelengths) < 2:
        return []
    damaged = []
    for rows, (end, inner) in (
        (table.above[-1:], wavelengths[:2]),
        (table.below[:1], wavelengths[:-3:-1]),
    ):
        for row in rows:
            number = re.search(r"\d+([.,]\d+)?", str(row[x]))
            fits = number and abs(numerals.value_of(number[0]) - end) <= 2 * abs(inner - end)
            if numerals.is_number(row[y]) and (fits or numerals.is_missing(row[x])):
                damaged.append(row)
    return damaged


def _unit(table: Table, x: int, wavelengths: np.ndarray) -> str:
    header = "\n".join(row.text for row in table.above)
    declared = re.search(r"\bx[ _-]?(?:axis)?[ _-]?(?:units?|mode)\W+(.*)", header, re.I)
    headed = unit_in(table.names[x])
    # A title such as "Fibre 600 um" may stand where a heading would.
    if headed in NM_PER_UNIT and not is_optical(in_nm(wavelengths, headed)):
        headed = headed if names_wavelength(table.names[x]) else None
    unit = (
        unit_in(numerals.unit_of(table.rows[0][x]))
        or headed
        or unit_in(declared[1] if declared else "")
    )
    span = f"column {x + 1} runs from {wavelengths.min():g} to {wavelengths.max():g}"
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
        cause = f"which cannot be in {unit}" if unit else "and names no unit"
        raise InputError(f"{span}, {cause}; give it with {option_hint('wavelength_unit', likely)}")
    return unit


def _check_length(table: Table) -> None:
    header = "\n".join(row.text for row in table.above)
    declared = re.search(r"(?:Number of Pixels in [\w ]*Spectrum|#Length)\W+(\d+)", header)
    if declared and len(table.rows) < int(declared[1]):
        warn(
            f"its header announces {declared[1]} points but it has {len(table.rows)}; it may have "
            "been cut short"
        )
