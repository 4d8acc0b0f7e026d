"""Reading two columns of a table as points, with no part of any number lost."""

import re

import numpy as np

from krism.errors import InputError
from krism.files import numerals
from krism.files.sheets import Row
from krism.files.source import option_hint, warn
from krism.files.tables import Table

_DECLARED_FILL = re.compile(
    r"(?:missing|no[ _]?data|fill|ignore)[ _]?(?:value)?\"?\s*[=: ]\s*(-\d+\.?\d*|9{3,}\.?\d*)",
    re.I,
)
_POWER_APART = re.compile(r"[x×*·] ?10.*|[eE] ?[-+]? ?\d+|10 ?(\^|\*\*|-).*|\^.*|\([-+]\d+\)")
_NEARLY_A_NUMBER = re.compile(r"[-+<>~]?\d+[.,]\d++(?![.,:/]\d)")
_PREFIXED = re.compile(r"[pnuμmkMG]?(W\b.*|mol.*|m)?")


def check_cells(table: Table) -> None:
    """Refuse a table whose separators have cut its numbers."""
    sheet = table.sheet
    if sheet.separator == ",":
        _check_commas(table)
    # Passing over a column of numbers that cannot be read could leave a wrong one to be chosen.
    for column in set(range(min(len(table.row(0).cells), 50))) - set(table.columns):
        cells = [str(table.row(index)[column]) for index in (0, len(table.rows) // 2, -1)]
        # This is what is left when decimal commas were taken for separators: 178;23 401;471.
        if all(re.fullmatch(r"\d+\s+-?\d+", cell) for cell in cells):
            raise InputError(
                f"line {table.row(0).line} has two numbers in one cell, so the file mixes "
                "separators; export it again"
            )
        if len(set(cells)) > 1 and all(_NEARLY_A_NUMBER.match(cell) for cell in cells):
            raise InputError(
                f"line {table.row(0).line}: {cells[0][:40]!r} is not a number; write each as in "
                f"1.4e-6, or choose another with {option_hint('column', table.columns[-1] + 1)}"
            )


def _check_commas(table: Table) -> None:
    widths = table.sheet.widths[table.rows]
    named = any(table.names.values()) and len(table.above[-1].cells) > 1
    expected = len(table.above[-1].cells) if named else widths[widths > 1].min()
    for row in map(table.row, np.flatnonzero(widths > expected).tolist()):
        digits = any(str(cell).lstrip("-").isdigit() for cell in row.cells[:-1])
        if digits and any(map(numerals.is_number, row.cells[expected:])):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells where {expected} are expected, so "
                "commas seem to be inside its numbers too; save it with semicolons or tabs"
            )


def read_points(table: Table, x: int, y: int, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of two columns, without the rows in which either is missing."""
    for column in (x, y):
        _check_whole(table, column)
    xs, ys = table.numbers(x), table.numbers(y)
    marks = {table.numbers(c).proven_mark() for c in table.columns} - {None}
    x_mark = decimal or xs.axis_mark() or (marks.pop() if len(marks) == 1 else None)
    y_mark = decimal or ys.proven_mark() or x_mark or ys.assumed_mark(table.sheet.separator)
    wavelengths, values = xs.values(x_mark or y_mark), ys.values(y_mark)
    fills = [float(number) for number in _DECLARED_FILL.findall(table.header)]
    usable = np.isfinite(wavelengths) & np.isfinite(values)
    usable &= ~numerals.is_fill(wavelengths, fills) & ~numerals.is_fill(values, fills)
    rows = [table.row(index) for index in np.flatnonzero(~usable).tolist()]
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


def _check_whole(table: Table, column: int) -> None:
    """Refuse a column whose numbers go on in the next cell, or change their unit."""
    spaced = table.sheet.separator == " "
    cells = table.cells(column)
    with_units = re.search("[m%]", "".join(map(str, cells)))
    units = set(map(numerals.unit_of, cells if with_units else ())) - {""}
    if len(units) > 1:
        raise InputError(
            f"column {column + 1} mixes the units {' and '.join(sorted(units))}; write it in one"
        )
    if not (table.sheet.widths[table.rows] > column + 1).any():
        return
    after = table.cells(column + 1)
    is_column = column + 1 in table.columns
    words = [] if is_column else list(dict.fromkeys(map(str, after)))
    torn = [word for word in words if _POWER_APART.fullmatch(word)]
    prefixed = [word for word in words if _PREFIXED.fullmatch(word)]
    if len(prefixed) > (2 if "" in prefixed and not spaced else 1):
        torn += filter(None, prefixed)
    if spaced:
        # A space may also part thousands, or stand around the sign of a multiplication.
        torn += [word for word in words if word in tuple("x×*·Ee") or numerals.is_number(word)]
    if torn and torn[0] in after:
        index = after.index(torn[0])
        raise InputError(
            f"line {table.row(index).line}: {torn[0][:20]!r} seems to belong to the number "
            f"{cells[index]} before it; write each number in one piece, as in 1.4e-6"
        )


def _damaged_neighbours(table: Table, x: int, y: int, wavelengths: np.ndarray) -> list[Row]:
    """The lines next to the table that are points with a spoilt cell, and not header or footer."""
    if len(wavelengths) < 2:
        return []
    damaged = []
    for row, (end, inner) in (
        (table.above[-1] if table.above else None, wavelengths[:2]),
        (table.next_row, wavelengths[:-3:-1]),
    ):
        if row is not None:
            number = re.search(r"\d+([.,]\d+)?", str(row[x]))
            fits = number and abs(numerals.value_of(number[0]) - end) <= 2 * abs(inner - end)
            if numerals.is_number(row[y]) and (fits or numerals.is_missing(row[x])):
                damaged.append(row)
    return damaged
