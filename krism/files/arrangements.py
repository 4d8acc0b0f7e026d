"""Spectra that are not laid out as a column of wavelengths beside a column of values."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from krism.errors import InputError
from krism.files.numerals import Cell, is_missing, is_monotonic, is_number, value_of
from krism.files.sheets import Sheet, sheet_of_points
from krism.files.wavelengths import NM_PER_UNIT, unit_in

_FEWEST_LABELS = 5
_FEWEST_ALONG_ROW = 8
_HEADER_ROWS = 500
_LABEL = re.compile(r"(\D*?)(\d+(?:[.,]\d+)?)(\D*)")
_PAIR = re.compile(r"\d[\d.]*[\s,;|]+-?[\d.]")
_HEADER_NUMBER = r"(?<![\w./^])(?<![a-z]-)\d+(?:\.\d+)?(?:[eE][-+]?\d+)?(?![\d./])"
_KEYS = {
    "start": r"start|first|begin|from|min|initial|lower",
    "stop": r"stop|end|last|\bto\b|max|final|upper",
    "step": r"step|incr|interval|delta|spacing|pitch",
}


def upright(sheet: Sheet) -> Sheet:
    """The sheet with its wavelengths as numbers down a column, wherever it had them."""
    sheet = _turned(sheet) or sheet
    return _unlabelled(sheet) or sheet


def stepped_sheet(text: str) -> Sheet | None:
    """A table for values that stand alone on their lines, below a start, a stop and a step."""
    if sum(map(_is_value, _bare_lines(text[-4096:]))) < 3:
        return None
    lines = _bare_lines(text)
    is_value = [_is_value(line) for line in lines]
    if not any(is_value):
        return None
    end = len(lines) - is_value[::-1].index(True)
    first = end - [*is_value[:end][::-1], False].index(False)
    if _holds_pairs(lines[:first], lines[first:end]):
        return None
    # The three numbers may stand alone on their lines too, with or without a count.
    for start in (first, first + 3, first + 4):
        header, values = lines[:start][-_HEADER_ROWS:], lines[start:end]
        axis = _axis("\n".join(header), len(values))
        if axis is not None:
            named = re.search(r"(?i)(?:wave|start|step|\d )[^\n\"/]*", "\n".join(header))
            unit = unit_in(named[0]) if named else None
            heading = f"Wavelength ({unit})" if unit else "Wavelength"
            return sheet_of_points(header, [heading, ""], axis.tolist(), values)
    if end - first > 3 and not any("," in line for line in lines[first:end]):
        stated = _sweeps("\n".join(lines[:first][-_HEADER_ROWS:]))
        for low, high, step in stated:
            if low >= 100 and 0 < step < high - low:
                raise InputError(
                    f"its header announces {low:g} to {high:g} in steps of {step:g}, which does "
                    f"not fit its {end - first} values; copy it again"
                )
    return None


def _bare_lines(text: str) -> list[str]:
    lines = (line.strip(' \t,;"') for line in text.split("\n"))
    return [line for line in lines if line.strip("-=")]


def _holds_pairs(above: list[str], values: list[str]) -> bool:
    """Whether there is an ordinary table after all. 400,5 may be a wavelength and a count."""
    if sum(_PAIR.match(line) is not None for line in above[-_HEADER_ROWS:]) > _FEWEST_LABELS:
        return True
    pairs = [re.fullmatch(r"(\d{3,4}),\d+", value) for value in values[:_HEADER_ROWS]]
    steps = np.diff([int(pair[1]) for pair in pairs if pair])
    return all(pairs) and len(steps) > 0 and bool(np.ptp(steps) <= 1 and steps.any())


def _is_value(line: str) -> bool:
    return (is_number(line) and " " not in line) or is_missing(line)


def _sweeps(header: str) -> list[tuple[float, float, float]]:
    """Each start, stop and step that a header may state. NaN stands for one that it omits."""
    keyed = (
        re.search(rf"(?i)(?:{key})[^\d\n]{{0,30}}(\d+(?:[.,]\d+)?)", header)
        for key in _KEYS.values()
    )
    start, stop, step = (value_of(match[1]) if match else np.nan for match in keyed)
    sweeps = [(start, stop, step)]
    for spelling in (header, re.sub(r"(?<=\d),(?=\d)", ".", header)):
        numbers = [float(n) for n in re.findall(_HEADER_NUMBER, spelling)]
        for a, b, c in zip(numbers, numbers[1:], numbers[2:], strict=False):
            sweeps += [(a, b, c), (a, c, b)]
    return sweeps


def _axis(header: str, count: int) -> np.ndarray | None:
    """The one sweep in a header that has as many points as there are values."""
    found = set()
    for start, stop, step in _sweeps(header) if count > 2 else ():
        if np.isnan(stop):
            stop = start + step * (count - 1)
        elif np.isnan(step):
            # A step that is not round would mean that values were lost.
            step = round(abs(stop - start) / (count - 1), 1)
        if 0 < step < start and abs(abs(stop - start) / step + 1 - count) < 1e-3:
            found.add((start, stop))
    return np.linspace(*found.pop(), count).round(9) if len(found) == 1 else None


def _labelled(cells: Sequence[Cell]) -> tuple[list[int], list[str], str] | None:
    """The places and wavelengths of labels such as "Data 380[nm]", and the labels' other words."""
    families = defaultdict(list)
    for place, cell in enumerate(cells):
        if isinstance(cell, str) and (match := _LABEL.fullmatch(cell)) and match[1].strip("-+.,"):
            families[match[1], match[3]].append((place, match[2]))
    for (before, after), members in sorted(families.items(), key=lambda item: -len(item[1])):
        if len(members) < _FEWEST_LABELS:
            break
        places, numbers = zip(*members, strict=True)
        unit = unit_in(f"{before} {after}")
        values = np.array([value_of(number) for number in numbers])
        # Samples and pixels are numbered too, but one by one.
        spectral = re.search(r"(?i)spec|wave|wl|λ", before) or np.abs(np.diff(values)).min() > 1
        if unit in ("nm", "um") or (spectral and values.min() >= 200 and is_monotonic(values)):
            suffix = f" {unit}" if unit in ("nm", "um") else ""
            return list(places), [n + suffix for n in numbers], before.strip(" _=:@")
    return None


def _unlabelled(sheet: Sheet) -> Sheet | None:
    """Take wavelengths out of the labels of rows, as Sekonic's meters write them."""
    worded = np.flatnonzero(~sheet.numbers[sheet.starts].present & (sheet.widths > 1))
    found = _labelled([sheet.cells[start] for start in sheet.starts[worded]])
    if found is None:
        return None
    places, wavelengths, words = found
    rows = worded[places]
    # A header may list a few labelled values above an ordinary table.
    if np.sum(np.delete(sheet.numbers_in_row, rows) > 1) > len(rows):
        return None
    nm = np.array([value_of(cell) for cell in wavelengths])
    # Sekonic gives the same sweep twice, in steps of 5 nm and of 1 nm.
    again = np.flatnonzero(nm == nm[0])[1:]
    if len(again) == 1 and nm[again[0] - 1] == nm[-1] and 2 * again[0] != len(nm):
        finer = slice(again[0], None) if 2 * again[0] < len(nm) else slice(again[0])
        above, rows, wavelengths = rows[0], rows[finer], wavelengths[finer]
    else:
        above = rows[0]
    header = [sheet.row(index) for index in range(max(0, above - _HEADER_ROWS), above)]
    points = [sheet.row(index) for index in rows]
    headings: Sequence[Cell] = [words] * (len(points[0].cells) - 1)
    worded_axis = header and re.search(r"(?i)wave|λ|\bnm\b", str(header[-1][0]))
    if worded_axis and not sheet.numbers_in_row[above - 1]:
        headings = header.pop().cells[1:]
    table: list[tuple[int, Sequence[Cell]]] = [(row.line, [f"# {row.text}"]) for row in header]
    table.append((0, ["Wavelength", *headings]))
    table += [(row.line, [x, *row.cells[1:]]) for row, x in zip(points, wavelengths, strict=True)]
    return Sheet(table, sheet.name, sheet.separator)


def _turned(sheet: Sheet) -> Sheet | None:
    """Turn a sheet whose wavelengths run along a row."""
    wide = np.flatnonzero(sheet.numbers_in_row >= _FEWEST_ALONG_ROW)
    if not wide.size or 2 * len(wide) < np.sum(sheet.numbers_in_row > 1):
        return None
    before = range(max(0, wide[0] - 5), wide[0])
    labels = [i for i in before if _labelled(sheet.row(i).cells)]
    if len(wide) > 3 and (_has_axis_column(sheet, wide[1:]) or not labels):
        if not _heads_spectra(sheet, wide):
            return None
    elif labels:
        wide = np.append(labels[-1], wide)
    elif len(wide) < 2:
        return None
    rows = [sheet.row(index).cells for index in wide.tolist()]
    columns: list[Sequence[Cell]] = list(zip_longest(*rows, fillvalue=""))
    top = min(wide[0], _HEADER_ROWS)
    header = [[f"# {sheet.row(index).text}"] for index in range(top)]
    return Sheet(enumerate([*header, *columns], 1 - top), sheet.name)


def _heads_spectra(sheet: Sheet, rows: np.ndarray) -> bool:
    """Whether the first row holds wavelengths, and none of the first columns does."""
    cells = sheet.row(rows[0]).cells
    if any(unit_in(str(cell)) in NM_PER_UNIT for cell in cells[:3] if not is_number(cell)):
        return False
    along = np.array([value_of(cell) for cell in cells])
    return _is_axis(along) and not _has_axis_column(sheet, rows[1:])


def _has_axis_column(sheet: Sheet, rows: np.ndarray) -> bool:
    return any(_is_axis(sheet.numbers[sheet.places(c, rows)].axis_values()) for c in range(3))


def _is_axis(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return len(known) > 2 and is_monotonic(known) and known.min() >= 100
