"""Text files and workbooks as rows of cells, with numbers as any country writes them."""

import csv
import math
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Self

import numpy as np

from krism.errors import InputError
from krism.files.source import option_hint, size_text, warn

Cell = str | float

_NUMBER = re.compile(
    r"""(?P<digits> [-+]? (?: \d+ (?:\.\d*|,\d+)? | [.,]\d+
          | [1-9]\d{0,2} (?P<group>[., '’]) \d{3} (?:(?P=group)\d{3})* (?:(?!(?P=group))[.,]\d+)? ))
        (?: [eEdD] (?P<exponent>[-+]?\d+) )?
        (?: \ ? (?P<unit> % | [(\[]? (?:nm|[μu]m) [)\]]? ) )?""",
    re.VERBOSE | re.ASCII,
)
# What a cell says of its decimal mark. That in 1,234 or 1.234 may also part thousands.
_NO_NUMBER, _EITHER_POINT, _EITHER_COMMA, _POINT, _COMMA, _UNMARKED = range(6)
# The spellings that float() can read, in groups numbered as above.
_COMMON = re.compile(
    r"[-+]?(?:([1-9]\d{0,2}\.\d{3})|([1-9]\d{0,2},\d{3})"
    r"|(?:(\d++\.\d*+)|(\d++,\d++)|(\d++))(?:[eE][-+]?\d++)?)",
    re.ASCII,
)
_MISSING = re.compile(
    r"|[-+]?(nan|inf|infinity|∞|1[.,]#\w+)|n/?a|null|none|[-—?*\ufffd]+|#[\w/]+[!?]?", re.I
)
_PLAIN = str.maketrans(dict.fromkeys("−–‐‒", "-") | dict.fromkeys("\u200b\u200e\u200f"))
_RAISED = re.compile("(?<=[0-9])[⁻⁺⁰¹²³⁴-⁹]+")
_EXPONENT = r" ?[({]?([-+]?) ?(\d{1,3})[)}]?(?![\d.])"
_RAISED_TO = r" ?(?:\^|\*\*)"
_TIMES = r" ?(?:[xX×*·⋅∙•]|\\times|\\cdot) ?10"
# Each pattern applies only if its clue is in the text, which spares a long file most of them.
_POWERS_OF_TEN = (
    (
        r"[xX×*·⋅∙•st] ?10",
        rf"(?<=\d)(?<![a-z]\d)(?<![a-z][-^]\d){_TIMES}(?:{_RAISED_TO}|[eE]|(?= ?[-+]| \d))",
    ),
    (rf"10{_RAISED_TO}", rf"(?m)(^.+?[\s;,|\"]-?\d+[.,]\d+)[ .]10{_RAISED_TO}"),
    (r"[eE](?: [-+]|[-+] |(?<= .)[-+])", r"(?<=\d) ?[eE](?= ?[-+])"),
    (r"\([-+]\d", r"(?<=\d)(?<![a-z]\d)(?=\([-+]\d{1,2}\))"),
)
# What programs write for no value, when that is far from every real one.
_FILLS = (
    *(-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99),
    *(-99999.0, -999999.0, -32767.0, -32768.0, 9999.0, 99999.0, 999999.0),
)
_LARGEST_MEASUREMENT = 1e30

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


def normalised(text: str) -> str:
    """Text with ordinary digits, signs and spaces, and each power of ten written as in 1.4e-6."""
    if not text.isascii():
        # Normalising alone would turn 10³ into 103.
        text = unicodedata.normalize("NFKC", _RAISED.sub(r"^\g<0>", text)).translate(_PLAIN)
    if "<sup>" in text:
        text = re.sub(r"<sup>([^<]{1,5})</sup>", r"^\1", text)
    for clue, power in _POWERS_OF_TEN:
        if re.search(clue, text):
            text = re.sub(power + _EXPONENT, _with_exponent, text)
    if "10^" in text:
        text = re.sub(rf"(?<=\d[\s;,|])10\^{_EXPONENT}", r"1e\1\2", text)
    return text


def _with_exponent(match: re.Match[str]) -> str:
    *before, sign, digits = match.groups()
    return f"{''.join(before)}e{sign}{digits}"


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or _NUMBER.fullmatch(cell) is not None


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or holds one of the usual words for no value."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_fill(values: np.ndarray, declared: Sequence[float] = ()) -> np.ndarray:
    """Which values are a program's mark for no value."""
    fill = np.isin(values, declared) | (values <= -_LARGEST_MEASUREMENT)
    suspect = np.isin(values, _FILLS) | (values >= _LARGEST_MEASUREMENT)
    others = values[~fill & ~suspect & np.isfinite(values)]
    if not others.size:
        return fill
    far = (values < 10 * min(others.min(), 0)) | (values > 30 * np.abs(others).max())
    return fill | (suspect & far)


def unit_of(cell: Cell) -> str:
    match = _NUMBER.fullmatch(cell) if isinstance(cell, str) else None
    return (match and match["unit"]) or ""


def value_of(cell: Cell) -> float:
    """A cell's number, or NaN. A mark that could be either is taken for a decimal mark."""
    return _parse(cell)[1]


def is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


@dataclass(frozen=True)
class Numbers:
    """Cells parsed once, as arrays: the kind of each one's mark, and its value as `value_of`."""

    kinds: np.ndarray
    plain: np.ndarray

    @classmethod
    def of(cls, cells: Sequence[Cell]) -> Self:
        match = _COMMON.fullmatch
        found = (match(cell) if isinstance(cell, str) else None for cell in cells)
        kinds = np.array([m.lastindex if m else _NO_NUMBER for m in found], np.int8)
        common = kinds != _NO_NUMBER
        plain = np.full(len(cells), np.nan)
        plain[common] = [float(str(c).replace(",", ".")) for c in compress(cells, common.tolist())]
        for index in np.flatnonzero(~common).tolist():
            if cells[index] != "":
                kinds[index], plain[index] = _parse(cells[index])
        return cls(kinds, plain)

    def __getitem__(self, index: np.ndarray) -> "Numbers":
        return Numbers(self.kinds[index], self.plain[index])

    @property
    def present(self) -> np.ndarray:
        return self.kinds != _NO_NUMBER

    def values(self, decimal: str = ".") -> np.ndarray:
        """The numbers, with NaN for other cells. `decimal` decides only where a cell does not."""
        thousands = self.kinds == (_EITHER_COMMA if decimal == "." else _EITHER_POINT)
        values = self.plain.copy()
        values[thousands] = np.round(values[thousands] * 1000)
        return values

    def proven_mark(self) -> str | None:
        """The decimal mark that some of the cells prove, if they agree."""
        point, comma = (self.kinds == _POINT).any(), (self.kinds == _COMMA).any()
        return None if point == comma else "." if point else ","

    def axis_mark(self) -> str | None:
        """The decimal mark of a column of wavelengths, which have an order and a usual size."""
        if mark := self.proven_mark():
            return mark
        ordered = [mark for mark in ".," if is_monotonic(self.values(mark))]
        if len(ordered) == 1:
            return ordered[0]
        # No wavelength is written 400,125 to mean four hundred thousand.
        long = np.flatnonzero(self._doubtful() & (self.plain >= 100))
        return self._mark(long[0]) if long.size else None

    def axis_values(self) -> np.ndarray:
        """The numbers as they would be read if they were wavelengths, with NaN for fill values."""
        values = self.values(self.axis_mark() or ".")
        return np.where(np.abs(values) < _LARGEST_MEASUREMENT, values, np.nan)

    def assumed_mark(self, separator: str) -> str:
        """The decimal mark of a column that proves none. Raises if that matters and is open."""
        doubtful = np.flatnonzero(self._doubtful())
        if not doubtful.size:
            return "."
        mark = self._mark(doubtful[0])
        # Whole numbers just short of a thousand suggest that the marked ones are just above it.
        whole = np.abs(self.plain[self.kinds == _UNMARKED])
        hundreds = ((whole >= 100) & (whole < 1000)).any()
        if mark == "." and not hundreds:
            return mark
        example = f"{self.plain[doubtful[0]]:.3f}".replace(".", mark)
        doubt = f"the mark in {example} may be a decimal mark or part thousands"
        remedy = f"name the decimal mark with {option_hint('decimal', mark)}"
        if separator != ";" or hundreds:
            raise InputError(f"{doubt}; {remedy}")
        warn(f"{doubt}, and was read as a decimal mark, as is usual between semicolons; {remedy}")
        return mark

    def _doubtful(self) -> np.ndarray:
        return (self.kinds == _EITHER_POINT) | (self.kinds == _EITHER_COMMA)

    def _mark(self, index: int) -> str:
        return "." if self.kinds[index] == _EITHER_POINT else ","


def _parse(cell: Cell) -> tuple[int, float]:
    if isinstance(cell, float):
        return _UNMARKED, cell
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return _NO_NUMBER, np.nan
    digits, exponent = match["digits"], match["exponent"]
    marks = re.findall("[.,]", digits)
    mark = marks[-1] if marks else "."
    if marks.count(mark) > 1:
        mark = "," if mark == "." else "."
    kind = _UNMARKED if not marks else _POINT if mark == "." else _COMMA
    if not exponent and (common := _COMMON.fullmatch(digits)):
        kind = common.lastindex or kind
    digits = re.sub(rf"[^-+\d{mark}]", "", digits).replace(",", ".")
    return kind, float(f"{digits}e{exponent or 0}")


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
    name, separator and source (a text's own lines) are empty where there is none. So are
    the headings, unless the sheet is known to be one plain table.
    """

    def __init__(
        self,
        rows: Iterable[tuple[int, Sequence[Cell]]],
        name: str = "",
        separator: str = "",
        source: Sequence[str] = (),
        headings: Sequence[str] = (),
    ) -> None:
        self.name, self.separator, self.source, self.headings = name, separator, source, headings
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
