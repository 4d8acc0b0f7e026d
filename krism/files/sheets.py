"""Text files and workbooks as rows of cells."""

import csv
import math
import re
import unicodedata
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path

from krism.errors import InputError
from krism.files.numerals import Cell, is_number
from krism.files.source import size_text
from krism.files.text import read_text

MAX_WORKBOOK_BYTES = 128 * 2**20
MAX_CELLS = 2_000_000
# A comma comes last, because it may be a decimal mark. A space stands for any white space.
_SEPARATORS = "\t;| ,"
_SNIFFED_LINES = 300
_BREAK_IN_CELL = "\v"
_PLAIN = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\u200e": None, "\u200f": None})


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[Cell]

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def text(self) -> str:
        return " ".join(str(cell) for cell in self.cells if cell != "")


@dataclass(frozen=True)
class Sheet:
    """rows: only those that are not blank. name and separator are empty where there is none."""

    name: str
    rows: list[Row]
    separator: str = ""


def read_sheets(path: Path, encoding: str | None = None) -> list[Sheet]:
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        return _read_workbook(path)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("an old or encrypted Excel workbook; save it as .xlsx or .csv")
    # Numbers are the same in every code page, so inferring one deserves no warning.
    text = read_text(path, encoding=encoding, warn=False)
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 0.02 * min(len(text), 4096):
        raise InputError("a binary file; export the spectrum as text from the program that made it")
    return [_split_text(_unwrapped(_plain(text)))]


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_PLAIN)


def _unwrapped(text: str) -> str:
    """Undo what a spreadsheet does to a file that it opened with the wrong separator."""
    text = re.sub(r"(?m)(?<![,;])[,;]+$", "", text)
    unquoted, count = re.subn(r'(?m)^"([^"\n]*)"$', r"\1", text)
    return unquoted if count > text.count("\n") / 2 else text


def _split_text(text: str) -> Sheet:
    lines = text.split("\n")
    filled = [line for line in lines if line.strip()]
    sample = filled[:: len(filled) // _SNIFFED_LINES + 1]
    scores = [
        sum(sum(map(is_number, _split_line(line, separator))) > 1 for line in sample)
        for separator in _SEPARATORS
    ]
    # A few lines of a header may split into numbers under any separator.
    separator = next(
        s for s, n in zip(_SEPARATORS, scores, strict=True) if n > 0.6 * max(scores) - 0.01
    )
    rows, number, count = [], 1, 0
    for line in _join_quoted_lines(text, separator).split("\n"):
        cells = _split_line(line, separator)
        count = _count_cells(count, len(cells))
        if any(cells):
            rows.append(Row(number, cells))
        number += 1 + line.count(_BREAK_IN_CELL)
    return Sheet("", rows, separator)


def _join_quoted_lines(text: str, separator: str) -> str:
    """A quoted cell may span lines, but StellarNet's lone quotes must not swallow the data."""
    if separator == " ":
        return text
    edge = re.escape(separator) + r"\n"
    quoted = rf'(?<![^{edge}])"(?:[^"]|""){{0,2000}}+"(?![^{edge}])'
    return re.sub(quoted, lambda match: match[0].replace("\n", _BREAK_IN_CELL), text)


def _split_line(line: str, separator: str) -> list[Cell]:
    if separator == " ":
        # A unit belongs to the word or number before it.
        cells = re.findall(r'"[^"]*"(?!\S)|\S+(?: (?:[(\[][^)\]]*[)\]]|%|nm|[μu]m)(?!\S))?', line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
        # Editors turn some tabs into spaces.
        if separator == "\t" and len(cells) == 1 and all(map(is_number, line.split())):
            cells = line.split()
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _read_workbook(path: Path) -> list[Sheet]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("an archive, but no .xlsx workbook; export the spectrum as text")
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"unpacks to {size_text(unpacked)}, over the limit of {size_text(MAX_WORKBOOK_BYTES)} "
            "for a workbook; save the spectrum's sheet alone"
        )
    sheets, count = [], 0
    with path.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns of each drawing and style that it skips.
        warnings.simplefilter("ignore")
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            # Some programs store a wrong extent.
            sheet.reset_dimensions()
            rows = []
            for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                count = _count_cells(count, len(values))
                cells = [_cell(value) for value in values]
                if any(cell != "" for cell in cells):
                    rows.append(Row(number, cells))
            sheets.append(Sheet(sheet.title, rows))
    return sheets


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    return "" if value is None else _plain(str(value)).strip()


def _count_cells(so_far: int, more: int) -> int:
    if so_far + more > MAX_CELLS:
        raise InputError(f"over the limit of {MAX_CELLS:,} cells; save the spectrum alone")
    return so_far + more
