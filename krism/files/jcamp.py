"""JCAMP-DX, the text format of the IUPAC, with its factors and its compressed tables."""

import re
from decimal import Decimal

import numpy as np

from krism.errors import InputError
from krism.files.numerals import value_of
from krism.files.sheets import MAX_CELLS, Sheet, sheet_of_points

_TABLES = ("XYDATA", "XYPOINTS", "PEAKTABLE")
# In a compressed table a letter stands for a number's sign and first digit, and says whether it
# is a value, a difference from the last value, or a count of repeats.
_VALUES = dict(zip("ihgfedcba@ABCDEFGHI", range(-9, 10), strict=True))
_DIFFERENCES = dict(zip("rqponmlkj%JKLMNOPQR", range(-9, 10), strict=True))
_REPEATS = dict(zip("STUVWXYZs", range(1, 10), strict=True))
_PLAIN_TOKEN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\?")
_PACKED_TOKEN = re.compile(r"[@%A-Za-s][\d.]*|[-+]?[\d.]+|\?")


def read_jcamp(text: str) -> list[Sheet]:
    """One sheet for each block that holds a table."""
    sheets = []
    labels: dict[str, str] = {}
    for record in re.split(r"(?m)^[ \t\"]*##", re.sub(r"\$\$.*", "", text))[1:]:
        label, _, content = record.partition("=")
        label = re.sub(r"[-\s/_]", "", label).upper()
        if label in _TABLES:
            sheets.append(_sheet(labels, *content.partition("\n")[::2]))
        elif label == "NTUPLES":
            raise InputError("a JCAMP-DX file of several dimensions; export one spectrum")
        elif label == "END":
            labels = {}
        else:
            labels[label] = content.strip().split("\n")[0].strip(' \t",;')
    if not sheets:
        raise InputError("a JCAMP-DX file with no ##XYDATA or ##XYPOINTS; export it again")
    return sheets


def _sheet(labels: dict[str, str], form: str, table: str) -> Sheet:
    def number(label: str, default: float = np.nan) -> float:
        value = value_of(labels[label]) if labels.get(label) else default
        if labels.get(label) and not np.isfinite(value):
            raise InputError(f"##{label}={labels[label][:40]} is not a number; correct it")
        return value

    table = re.sub(r"-?(NaN|Infinity|∞|\ufffd)", "?", table)
    # Some programs follow the computer's language, and write 400,5, 1,25.
    if "." not in table and re.search(r"\d,\d+(, |[\t; ]+)-?\d+,\d+ *\n", table[:4096]):
        pairs_on_line = "++" not in form and number("NPOINTS") > 1.5 * table.count("\n")
        table = table if pairs_on_line else re.sub(r"(?<=\d),(?=\d)", ".", table)
    x, y = _evenly_spaced(table) if "++" in form else _pairs(table, form)
    x, y = x * number("XFACTOR", 1.0), y * number("YFACTOR", 1.0)
    announced = number("NPOINTS", len(y))
    if announced != len(y):
        raise InputError(
            f"its header announces {announced:g} points but it has {len(y)}; copy it again"
        )
    first, last = number("FIRSTX"), number("LASTX")
    if len(x) > 1 and np.isfinite(first + last):
        step = abs(last - first) / (len(x) - 1)
        if (
            np.isfinite(x[-1])
            and np.abs(np.sort(x[[0, -1]]) - sorted((first, last))).max() > 2 * step
        ):
            raise InputError("its table does not run from ##FIRSTX to ##LASTX; export it again")
        # The position that starts a line is rounded, and only a check.
        even = np.linspace(first, last, len(x))
        if "++" in form and np.nanmax(np.abs(x - even)) < 1.5 * step and len(x) > table.count("\n"):
            x = even
    header = [f"{key}: {labels[key]}" for key in ("TITLE", "DATATYPE") if key in labels]
    headings = [labels.get("XUNITS", ""), labels.get("YUNITS", "")]
    values = [value if np.isfinite(value) else "" for value in y.tolist()]
    return sheet_of_points(
        header, headings, x.round(9).tolist(), values, name=labels.get("TITLE", "")
    )


def _pairs(table: str, form: str) -> tuple[np.ndarray, np.ndarray]:
    width = 3 if re.search("XY[WM]", form.upper()) else 2
    numbers = [float(n) for n in _plain_numbers(table)]
    if len(numbers) % width:
        raise InputError("its table ends in the middle of a point; copy it again")
    return np.array(numbers[::width]), np.array(numbers[1::width])


def _plain_numbers(text: str) -> list[Decimal]:
    if stray := re.search(r"[^\s,;()\"]+", _PLAIN_TOKEN.sub(" ", text)):
        raise InputError(f"{stray[0][:40]!r} in its table is not a number; export it again")
    return [Decimal(token.replace("?", "nan")) for token in _PLAIN_TOKEN.findall(text)]


def _evenly_spaced(table: str) -> tuple[np.ndarray, np.ndarray]:
    """Lines that each hold one position and then the values from there on."""
    lines = [line for line in table.split("\n") if line.strip()]
    # E and e are digits of a compressed table too, but then no sign or space need precede them.
    packed = bool(re.search(r"[@%A-DF-Za-df-s]|(?m:^ *[\d.]+ ?[Ee]\d)", table))
    places, positions, values = [], [], list[Decimal]()
    repeats_last = False
    for line in lines:
        numbers, ends_in_difference = _unpacked(line) if packed else (_plain_numbers(line), False)
        if repeats_last and numbers[1:2] != [values.pop()]:
            raise InputError(f"the check value in {line[:30]!r} is wrong; copy the file again")
        places.append(len(values))
        positions.append(float(numbers[0]))
        values += numbers[1:]
        repeats_last = ends_in_difference
        if len(values) > MAX_CELLS:
            raise InputError(f"over the limit of {MAX_CELLS:,} points; save one spectrum alone")
    index = np.arange(len(values))
    if len(places) < 2:
        return np.where(index == 0, positions[:1], np.nan), np.array(values, float)
    step = (positions[-1] - positions[0]) / places[-1]
    x = np.interp(index, places, positions) + step * np.maximum(index - places[-1], 0)
    return x, np.array(values, float)


def _unpacked(line: str) -> tuple[list[Decimal], bool]:
    numbers: list[Decimal] = []
    difference: Decimal | None = None
    for token in _PACKED_TOKEN.findall(line):
        letter, rest = token[0], token[1:]
        if letter in _REPEATS:
            for _ in range(min(int(f"{_REPEATS[letter]}{rest}"), MAX_CELLS - len(numbers)) - 1):
                numbers.append(numbers[-1] + (difference or 0))
        elif letter in _DIFFERENCES:
            difference = Decimal(f"{_DIFFERENCES[letter]}{rest}")
            numbers.append(numbers[-1] + difference)
        else:
            difference = None
            digits = f"{_VALUES[letter]}{rest}" if letter in _VALUES else token
            numbers.append(Decimal(digits.replace("?", "nan")))
    return numbers, difference is not None
