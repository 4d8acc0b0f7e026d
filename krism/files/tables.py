"""Finding the tables of numbers among a sheet's titles, notes and footers."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from krism.files.numerals import Cell, axis_values, is_missing, is_number
from krism.files.sheets import Row, Sheet
from krism.files.source import warn

_UNITS_CELL = re.compile(r"[(\[].*[)\]]|nm|[μu]m|microns?|Å|%", re.I)
_RULE = re.compile(r"[-=_+*:| ]+|>>>.*")
_COMMENT = re.compile(r"(#|//|%|!)(?![A-Z/0]+[!?]?( |$))")


@dataclass(frozen=True)
class Table:
    """rows: from the first line of numbers to the last. above: every row before them.

    names: the heading of each column of numbers, which may be empty.
    """

    sheet: Sheet
    rows: list[Row]
    above: list[Row]
    below: list[Row]
    names: dict[int, str]

    def cells(self, column: int) -> list[Cell]:
        return [row[column] for row in self.rows]

    def __str__(self) -> str:
        lines = f"lines {self.rows[0].line}-{self.rows[-1].line}"
        return f"{self.sheet.name!r} {lines}" if self.sheet.name else lines


def find_tables(sheets: list[Sheet]) -> list[Table]:
    tables = [table for sheet in sheets for table in _tables_of(_upright(sheet))]
    longest = max((len(table.rows) for table in tables), default=0)
    # Headers and footers hold a few rows of numbers too: coefficients, peaks, totals.
    least = min(longest, max(3, min(longest // 20, 12)))
    return [table for table in tables if len(table.rows) >= least]


def _numeric_columns(rows: list[Row]) -> Counter[int]:
    """How often each column has a number, in rows that have several."""
    counts: Counter[int] = Counter()
    for row in rows:
        columns = [column for column, cell in enumerate(row.cells) if is_number(cell)]
        counts.update(columns if len(columns) > 1 else ())
    return counts


def _upright(sheet: Sheet) -> Sheet:
    """Turn a sheet whose wavelengths run along a row."""
    rows = [row for row in sheet.rows if sum(map(is_number, row.cells)) > 1]
    if not 1 < len(rows) < 4 or min(sum(map(is_number, row.cells)) for row in rows) < 8:
        return sheet
    columns = zip_longest(*(row.cells for row in rows), fillvalue="")
    return Sheet(sheet.name, [Row(n, list(cells)) for n, cells in enumerate(columns, 1)])


def _tables_of(sheet: Sheet) -> list[Table]:
    counts = _numeric_columns(sheet.rows)
    if not counts:
        return []
    columns = sorted(c for c, count in counts.items() if count > 0.1 * max(counts.values()))
    full = np.array([sum(is_number(row[c]) for c in columns) > 1 for row in sheet.rows])
    candidates = (axis_values([row[column] for row in sheet.rows]) for column in columns)
    axis = max(candidates, key=lambda values: _orderliness(values[full]))
    tables = []
    for run in _runs(sheet.rows, columns, axis):
        run = _without_stray_ends(sheet.rows, run, axis)
        rows = [row for row in sheet.rows[run[0] : run[-1] + 1] if _is_data(row, columns)]
        own = _numeric_columns(rows)
        numeric = sorted(c for c, count in own.items() if count > max(1, 0.1 * len(rows)))
        if len(numeric) > 1:
            above, below = sheet.rows[: run[0]], sheet.rows[run[-1] + 1 :]
            tables.append(Table(sheet, rows, above, below, _names(above, numeric, sheet.separator)))
    return tables


def _is_data(row: Row, columns: list[int]) -> bool:
    commented = _COMMENT.match(str(row[0])) and columns[0] == 0
    return not commented and any(is_number(row[column]) for column in columns)


def _orderliness(values: np.ndarray) -> float:
    """Highest for a long column that keeps one direction in even steps, as wavelengths do."""
    steps = np.diff(values[np.isfinite(values)])
    if not steps.any():
        return 0
    usual = np.median(steps)
    return float(np.sum(steps * usual > 0) + np.sum(np.abs(steps - usual) < 0.5 * abs(usual)))


def _runs(rows: list[Row], columns: list[int], axis: np.ndarray) -> list[list[int]]:
    """The rows of each table. Text ends a table unless the same sweep goes on after it."""
    pieces: list[list[int]] = [[]]
    for index, row in enumerate(rows):
        piece = pieces[-1]
        if not _is_data(row, columns):
            pieces.append([])
        elif np.isfinite(axis[index]):
            restarts = len(piece) > 2 and axis[index] == axis[piece[0]] != axis[piece[-1]]
            if restarts and index + 1 < len(rows) and axis[index + 1] == axis[piece[1]]:
                pieces.append([index])
            else:
                piece.append(index)
    runs: list[list[int]] = []
    for piece in filter(None, pieces):
        if runs and _continues(axis[runs[-1][-50:]], axis[piece[:50]]):
            runs[-1] += piece
        else:
            runs.append(piece)
    return runs


def _continues(first: np.ndarray, second: np.ndarray) -> bool:
    steps = np.concatenate([np.diff(first), np.diff(second)])
    gap = second[0] - first[-1]
    if not steps.size:
        return False
    # A lone row must fit closely. Two long stretches need only follow each other.
    reach = 3 * np.abs(steps).max() if min(len(first), len(second)) < 3 else np.inf
    return bool(gap * np.median(steps) > 0 and abs(gap) <= reach)


def _without_stray_ends(rows: list[Row], run: list[int], axis: np.ndarray) -> list[int]:
    """Leave out a count above the table, or a total below it."""
    for _ in range(2):
        if len(run) > 4 and _is_stray(rows[run[0]], axis[run[0]], axis[run[1:-1]]):
            row = rows[run[0]]
            if sum(map(is_number, row.cells)) > 1:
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


def _names(above: list[Row], columns: list[int], separator: str) -> dict[int, str]:
    """Headings come from the last line of text, or the last two if that one holds only units."""
    names = dict.fromkeys(columns, "")
    lines = [row for row in above[-4:] if not _RULE.fullmatch(row.text)]
    while lines and _is_spoilt_point(lines[-1], columns):
        lines.pop()
    for row in reversed(lines[-2:]):
        cells = row.cells[1:] if separator == " " and row[0] in ("#", "%", "//") else row.cells
        headings = [str(Row(0, cells)[column]).lstrip("# ") for column in columns]
        if separator == " " and len(cells) != columns[-1] + 1:
            # The words cannot be matched to columns, but the first may still name the unit.
            headings = [" ".join(map(str, cells[:2]))] + [""] * (len(columns) - 1)
        elif ":" in headings[0] or any(
            is_number(h) for h in headings if "wave" not in row.text.lower()
        ):
            break
        for column, heading in zip(columns, headings, strict=True):
            names[column] = f"{heading} {names[column]}".strip()
        if not any(_UNITS_CELL.fullmatch(heading) for heading in headings):
            break
    return names
