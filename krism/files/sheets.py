"""Text files and workbooks as rows of cells."""

import csv
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from krism.errors import InputError
from krism.files.numerals import Cell, Numbers, is_number, normalised
from krism.files.source import size_text

MAX_WORKBOOK_BYTES = 128 * 2**20
MAX_CELLS = 2_000_000
# A comma comes late, because it may be a decimal mark. A space stands for any white space.
_SEPARATORS = "\t;| ,:="
_SNIFFED_LINES = 300
_BREAK_IN_CELL = "\v"
# A unit belongs to the word or number before it.
_WORD = re.compile(r'"[^"]*"(?!\S)|\S+(?: (?:[(\[][^)\]]*[)\]]|%|nm|[μu]m)(?!\S))?')
_TWO_CELLS = re.compile(r'[,;]"?-?\d|\d"?[,;]')
_LABEL_WITH_WAVELENGTH = re.compile(r"[^\W\d][^\d,;\t]*\d{3,4}([.,]\d+)?[^\d,;\t]{0,6}")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[Cell]

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def text(self) -> str:
        return " ".join(str(cell) for cell in self.cells if cell != "")


class Sheet:
    """The rows that are not blank, from pairs of a line's number and its cells.

    All cells lie in one list and are parsed once, so that a column of any length is an array.
    name, separator and source (a text's own lines) are empty where there is none.
    """

    def __init__(
        self,
        rows: Iterable[tuple[int, Sequence[Cell]]],
        name: str = "",
        separator: str = "",
        source: Sequence[str] = (),
    ) -> None:
        self.name, self.separator, self.source = name, separator, source
        self.cells: list[Cell] = []
        self.lines, ends, count = [], [0], 0
        for line, cells in rows:
            count += len(cells)
            if count > MAX_CELLS:
                raise InputError(f"over the limit of {MAX_CELLS:,} cells; save the spectrum alone")
            if cells.count("") < len(cells):
                self.cells += cells
                self.lines.append(line)
                ends.append(len(self.cells))
        # This last cell stands for every one that a short row lacks.
        self.cells.append("")
        self.starts, self.widths = np.array(ends[:-1], int), np.diff(ends)
        self.numbers = Numbers.of(self.cells)
        self.numbers_in_row = np.diff(np.append(0, self.numbers.present.cumsum())[ends])

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> Row:
        start = self.starts[index]
        return Row(self.lines[index], self.cells[start : start + self.widths[index]])

    def places(self, column: int, rows: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """Where a column's cells are in `cells` and `numbers`."""
        return np.where(column < self.widths[rows], self.starts[rows] + column, -1)

    def numbers_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of every number in some rows."""
        widths = self.widths[rows]
        row = np.repeat(rows, widths)
        column = np.arange(len(row)) - np.repeat(widths.cumsum() - widths, widths)
        present = self.numbers[self.starts[row] + column].present
        return row[present], column[present]


def sheet_of_points(
    header: Sequence[str], headings: Sequence[str], *columns: Sequence[Cell], name: str = ""
) -> Sheet:
    """A plain table, for points that a format lays out in a way of its own."""
    # The mark keeps a line of the header from being taken for a number.
    rows = [*([f"# {line}"] for line in header), list(headings), *zip(*columns, strict=True)]
    return Sheet(enumerate(rows, 1), name)


def split_text(text: str) -> Sheet:
    text = _unwrapped(text)
    lines = text.split("\n")
    filled = list(filter(str.strip, lines))
    sample = filled[:: len(filled) // _SNIFFED_LINES + 1]
    separator = _separator(text, sample, filled[:_SNIFFED_LINES])
    joined = _join_quoted_lines(text, separator).split("\n") if '"' in text else lines

    def rows() -> Iterable[tuple[int, Sequence[Cell]]]:
        number, parting = 1, None if separator == " " else separator
        odd = "\"'([%m" if parting is None else "\"' \t\v\f".replace(parting, "")
        needs_care = re.compile(f"[{re.escape(odd)}]").search
        for line in joined:
            if needs_care(line):
                yield number, _split_line(line, separator)
                number += line.count(_BREAK_IN_CELL)
            else:
                yield number, line.split(parting)
            number += 1

    return Sheet(rows(), separator=separator, source=lines)


def _separator(text: str, sample: list[str], top: list[str]) -> str:
    scores = {
        separator: sum(_is_point(line, separator) for line in sample)
        for separator in _SEPARATORS
        if separator == " " or separator in text
    }
    # A few lines of a header may split into numbers under any separator.
    likely = [s for s, score in scores.items() if score > 0.6 * max(scores.values()) - 0.01]
    if likely[:2] == [" ", ","]:
        # 380,14 920 is two numbers in either way, but its heading has one kind of separator.
        first = next((n for n, line in enumerate(top) if _is_point(line, ",")), 0)
        heading, point = top[first - 1], top[first]
        if first and heading.count(",") == point.count(",") == 1 and scores[","] >= scores[" "]:
            return " " if re.search(r"\d,|, ?\d", heading) or ", " in heading else ","
    return likely[0]


def _is_point(line: str, separator: str) -> bool:
    cells = _split_line(line, separator)
    if separator == " " and any(_TWO_CELLS.search(c) for c in cells if not is_number(c)):
        return False
    labelled = len(cells) > 1 and _LABEL_WITH_WAVELENGTH.fullmatch(cells[0]) is not None
    return labelled + sum(map(is_number, cells)) > 1


def _unwrapped(text: str) -> str:
    """Undo what a spreadsheet does to a file that it opened with the wrong separator."""
    if ",\n" in text or ";\n" in text or text.endswith((",", ";")):
        text = re.sub(r"(?m)(?<![,;])[,;]++$", "", text)
    if '"' not in text:
        return text
    unquoted, count = re.subn(r'(?m)^"((?:[^"\n]|"")*+)"$', lambda m: m[1].replace('""', '"'), text)
    return unquoted if count > text.count("\n") / 2 else text


def _join_quoted_lines(text: str, separator: str) -> str:
    """A quoted cell may span lines, but StellarNet's lone quotes must not swallow the data."""
    if separator == " ":
        return text
    edge = re.escape(separator) + r"\n"
    quoted = rf'(?<![^{edge}])"(?:[^"]|""){{0,2000}}+"(?![^{edge}])'
    return re.sub(quoted, lambda match: match[0].replace("\n", _BREAK_IN_CELL), text)


def _split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = _WORD.findall(line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
        # Editors turn some tabs into spaces.
        if separator == "\t" and len(cells) == 1 and all(map(is_number, line.split())):
            cells = line.split()
    return [cell.strip(" \t\v\f\"'") for cell in cells]


def read_workbook(path: Path) -> list[Sheet]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"unpacks to {size_text(unpacked)}, over the limit of {size_text(MAX_WORKBOOK_BYTES)} "
            "for a workbook; save the spectrum's sheet alone"
        )
    sheets = []
    with path.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns of each drawing and style that it skips.
        warnings.simplefilter("ignore")
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            # Some programs store a wrong extent.
            sheet.reset_dimensions()
            rows = ([_cell(value) for value in row] for row in sheet.iter_rows(values_only=True))
            sheets.append(Sheet(enumerate(rows, 1), sheet.title))
            if sum(len(sheet.cells) - 1 for sheet in sheets) > MAX_CELLS:
                raise InputError(f"over the limit of {MAX_CELLS:,} cells; save one sheet alone")
    return sheets


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    return "" if value is None else normalised(str(value)).strip()
