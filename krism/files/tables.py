"""Finding the tables of numbers among a sheet's titles, notes and footers."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import median

import numpy as np

from krism.errors import InputError
from krism.files.numerals import Cell, Numbers, is_missing, is_number
from krism.files.sheets import Row, Sheet
from krism.files.source import warn
from krism.files.wavelengths import names_wavelength, unit_in

_UNITS_CELL = re.compile(r"[(\[].*[)\]]|nm|[μu]m|microns?|Å|%|cm\^?-1|1/cm", re.I)
_RULE = re.compile(r"[-=_+*:| ]+|>>>.*|\[[A-Z_]{4,}\]")
_COMMENT = re.compile(r"(#|//|%|!)(?![A-Z/0]+[!?]?( |$))")
_HEADER_ROWS = 500
_FOOTER_ROWS = 20
_MOST_TABLES = 2000
_MOST_COLUMNS = 10_000
_AXIS_CANDIDATES = 50


@dataclass(frozen=True)
class Table:
    """rows: the positions in the sheet of its lines of numbers. columns: those of its numbers."""

    sheet: Sheet
    rows: np.ndarray
    columns: list[int]

    @cached_property
    def above(self) -> list[Row]:
        return [self.sheet.row(i) for i in range(max(0, self.rows[0] - _HEADER_ROWS), self.rows[0])]

    @property
    def next_row(self) -> Row | None:
        return self.sheet.row(self.rows[-1] + 1) if self.rows[-1] + 1 < len(self.sheet) else None

    @cached_property
    def header(self) -> str:
        return "\n".join(row.text for row in self.above)

    @property
    def notes(self) -> str:
        """The text around the numbers: above them, beside the first of them, and below."""
        beside = [str(cell) for cell in self.row(0).cells if not is_number(cell) and cell != ""]
        end = self.rows[-1] + 1
        below = [
            self.sheet.row(i).text for i in range(end, min(end + _FOOTER_ROWS, len(self.sheet)))
        ]
        return "\n".join([*beside, *below, self.header])

    @cached_property
    def names(self) -> dict[int, str]:
        """The heading of each column of numbers, which may be empty."""
        return _names(self.sheet, self.above, self.columns)

    def row(self, index: int) -> Row:
        return self.sheet.row(self.rows[index])

    def cells(self, column: int) -> list[Cell]:
        return [self.sheet.cells[i] for i in self.sheet.places(column, self.rows).tolist()]

    def numbers(self, column: int) -> Numbers:
        return self.sheet.numbers[self.sheet.places(column, self.rows)]

    def __str__(self) -> str:
        lines = f"lines {self.row(0).line}-{self.row(-1).line}"
        return f"{self.sheet.name!r} {lines}" if self.sheet.name else lines


def find_tables(sheets: list[Sheet]) -> list[Table]:
    tables = [table for sheet in sheets for table in _tables_of(sheet)]
    least = _fewest_rows(max((len(table.rows) for table in tables), default=0))
    return [table for table in tables if len(table.rows) >= least]


def _fewest_rows(longest: int) -> int:
    # Headers and footers hold a few rows of numbers too: coefficients, peaks, totals.
    return min(longest, max(3, min(longest // 20, 12)))


def _column_counts(sheet: Sheet, rows: np.ndarray) -> np.ndarray:
    """How often each column has a number, in those of the rows that have several."""
    return np.bincount(sheet.numbers_of(rows[sheet.numbers_in_row[rows] > 1])[1], minlength=1)


def _tables_of(sheet: Sheet) -> list[Table]:
    every = np.arange(len(sheet))
    counts = _column_counts(sheet, every)
    usual = counts > 0.1 * counts.max()
    if not usual.any():
        return []
    columns = np.flatnonzero(usual)
    if len(columns) > _MOST_COLUMNS:
        raise InputError(f"it has over {_MOST_COLUMNS:,} columns; save the spectrum alone")
    row, column = sheet.numbers_of(every)
    in_columns = np.bincount(row[np.isin(column, columns)], minlength=len(sheet))
    data = in_columns > 0
    if usual[0]:
        for index in np.flatnonzero(data & ~sheet.numbers[sheet.starts].present):
            data[index] = not _COMMENT.match(str(sheet.cells[sheet.starts[index]]))
    candidates = (sheet.numbers[sheet.places(c)].axis_values() for c in columns[:_AXIS_CANDIDATES])
    axis = max(candidates, key=lambda values: _orderliness(values[in_columns > 1]))
    runs = _runs(data, axis)
    if len(runs) > _MOST_TABLES:
        raise InputError(f"it has over {_MOST_TABLES:,} tables; save the spectrum alone")
    tables = []
    for run in runs:
        run = _without_stray_ends(sheet, run, axis)
        rows = run[0] + np.flatnonzero(data[run[0] : run[-1] + 1])
        numeric = np.flatnonzero(_column_counts(sheet, rows) > max(1, 0.1 * len(rows))).tolist()
        if len(numeric) > 1:
            tables.append(Table(sheet, rows, numeric))
    return tables


def _orderliness(values: np.ndarray) -> float:
    """Highest for a long column that keeps one direction in even steps, as wavelengths do."""
    steps = np.diff(values[np.isfinite(values)])
    if not steps.any():
        return 0
    usual = np.median(steps)
    return float(np.sum(steps * usual > 0) + np.sum(np.abs(steps - usual) < 0.5 * abs(usual)))


def _runs(data: np.ndarray, axis: np.ndarray) -> list[np.ndarray]:
    """The rows of each table. Text ends a table unless the same sweep goes on after it."""
    rows = np.flatnonzero(data & np.isfinite(axis))
    after_text = (np.diff((~data).cumsum()[rows], prepend=-1) > 0).tolist()
    x = axis[rows].tolist()
    pieces, first = [], 0
    for index, value in enumerate(x):
        restarts = value == x[first] != x[index - 1] and index - first > 2
        if after_text[index] or (restarts and x[index + 1 : index + 2] == [x[first + 1]]):
            pieces.append(first := index)
    starts: list[int] = []
    for start, end in pairwise([*pieces, len(x)]):
        before = x[max(starts[-1], start - 8) : start] if starts else []
        if not (before and _continues(before, x[start : min(end, start + 8)])):
            starts.append(start)
    return [rows[start:end] for start, end in pairwise([*starts, len(x)]) if end - start > 1]


def _continues(first: list[float], second: list[float]) -> bool:
    steps = [b - a for part in (first, second) for a, b in pairwise(part)]
    gap = second[0] - first[-1]
    if not steps:
        return False
    # A lone row must fit closely. Two long stretches need only follow each other.
    reach = 3 * max(map(abs, steps)) if min(len(first), len(second)) < 3 else np.inf
    return gap * median(steps) > 0 and abs(gap) <= reach


def _without_stray_ends(sheet: Sheet, run: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Leave out a count above the table, or a total below it."""
    for _ in range(2):
        row = sheet.row(run[0])
        if len(run) > 4 and _is_stray(row, axis[run[0]], axis[run[1:-1]]):
            if sheet.numbers_in_row[run[0]] > 1:
                warn(f"line {row.line} ({row.text[:40]}) does not fit the table and was left out")
            run = run[1:]
        run = run[::-1]
    return run


def _is_stray(row: Row, value: float, rest: np.ndarray) -> bool:
    steps = np.diff(rest)
    gap = rest[0] - value
    widest = np.abs(steps).max()
    if abs(gap) > 3 * widest and not rest.min() / 5 < value < rest.max() * 5:
        return True
    if abs(gap) <= 10 * widest:
        return False
    labelled = any(not is_number(cell) and not is_missing(cell) for cell in row.cells)
    out_of_order = gap * np.median(steps) < 0
    return bool(out_of_order and (labelled or not rest.min() < value < rest.max()))


def _is_spoilt_point(row: Row, columns: list[int]) -> bool:
    first = row[columns[0]]
    return is_number(row[columns[-1]]) and (is_missing(first) or bool(re.search(r"\d", str(first))))


def _names(sheet: Sheet, above: list[Row], columns: list[int]) -> dict[int, str]:
    """Headings come from the last line of text, or the last two if that one holds only units."""
    names = dict.fromkeys(columns, "")
    lines = [row for row in above[-4:] if not _RULE.fullmatch(row.text)]
    while lines and _is_spoilt_point(lines[-1], columns):
        lines.pop()
    for row in reversed(lines[-2:]):
        cells = _heading_cells(sheet, row, columns[-1] + 1)
        headings = [str(Row(0, cells)[column]).lstrip("# ") for column in columns]
        if sheet.separator == " " and len(cells) != columns[-1] + 1:
            # The words cannot be matched to columns, but the first may still name the unit.
            words = [str(cell) for cell in cells]
            count = next((n for n, w in enumerate(words, 1) if "/" not in w and unit_in(w)), 1)
            headings = [" ".join(words[: max(count, 2)])] + [""] * (len(columns) - 1)
        elif ":" in headings[0] or any(
            is_number(h) for h in headings if "wave" not in row.text.lower()
        ):
            break
        for column, heading in zip(columns, headings, strict=True):
            names[column] = f"{heading} {names[column]}".strip()
        if not any(_UNITS_CELL.fullmatch(heading) for heading in headings):
            break
    return names


def _heading_cells(sheet: Sheet, row: Row, width: int) -> list[Cell]:
    """A line of headings need not use the table's separator, least of all if that is a space."""
    if sheet.separator != " " and len(row.cells) > 1:
        return row.cells
    cells = row.cells[1:] if row[0] in ("#", "%", "//") else row.cells
    line = sheet.source[row.line - 1].strip("#%/ \t") if sheet.source else ""
    if sheet.separator != " " and not names_wavelength(line[:12]):
        return row.cells
    for parting in (r"\s{2,}|\t", r"(?<=[)\]]),? (?![(\[])"):
        parts: list[Cell] = list(re.split(parting, line))
        if len(parts) == width and '"' not in line:
            return parts
    return cells
