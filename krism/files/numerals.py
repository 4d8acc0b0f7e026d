"""Numbers as people and programs in different countries write them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np

from krism.errors import InputError
from krism.files.source import option_hint, warn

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
