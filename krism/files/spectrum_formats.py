"""Telling the formats and layouts of spectra apart, and making each a table of columns."""

import csv
import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path
from typing import AnyStr
from xml.etree import ElementTree

import numpy as np

from krism.errors import InputError
from krism.files.sheets import (
    MAX_CELLS,
    Cell,
    Row,
    Sheet,
    is_missing,
    is_monotonic,
    is_number,
    normalised,
    read_workbook,
    sheet_of_points,
    split_text,
    value_of,
)
from krism.files.text import read_text
from krism.files.units import NM_PER_UNIT, names_reciprocal, names_wavelength, unit_in

# The start of a cell that a spreadsheet would run, or trim, or take an apostrophe from.
FORMULA = r"[\s=+\-@']"
_AS_TEXT = "export the spectrum as text from the program that made it"
_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or .csv",
    rb"%PDF": "a PDF document; copy its table into a text file, or ask its maker for the data file",
    rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*|GIF8": "a picture; give the table of numbers behind it",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!": "a compressed archive; unpack it first",
    rb"\x89HDF|CDF[\1\2\5]": "an HDF5 or NetCDF file; save the spectrum as a text table",
    rb"MATLAB \d\.\d MAT": "a MATLAB file; save the spectrum as a text table",
    rb"\x93NUMPY": "a NumPy array; save the spectrum as a text table",
    rb"SIMPLE  = ": "a FITS file; save the spectrum as a text table",
    rb"\{\\rtf": "a Rich Text document; save it as plain text",
    rb"\x0a\x0a\xfe\xfe": f"a Bruker OPUS file; {_AS_TEXT}",
    rb"(?s)(ASD|as[2-9]).{0,99}\0\0": f"an ASD FieldSpec file; {_AS_TEXT}",
    rb"(?s)AVS\d\d.{0,99}\0": f"an Avantes AvaSoft binary file; {_AS_TEXT}",
    rb"PEPE2D": f"a PerkinElmer file; {_AS_TEXT}",
    rb"WDF1": f"a Renishaw WiRE file; {_AS_TEXT}",
    rb"Spectral Data File\0": f"a Thermo OMNIC file; {_AS_TEXT}",
}
_BINARY_SUFFIXES = {
    r"spc": "a Galactic or Shimadzu SPC",
    r"spe": "a Princeton Instruments SPE",
    r"sif": "an Andor SIF",
    r"spf2": "a Thorlabs SPF2",
    r"jws": "a JASCO",
    r"sli": "an ENVI spectral library",
    r"ben": "a Bentham BenWin",
    r"trm|abs|roh|drk|ref|\w{3}8": "an Avantes AvaSoft binary",
}
_ARCHIVE_MEMBERS = {
    r"ps_\d+\.xml|OOI": f"an Ocean Optics ProcSpec file; {_AS_TEXT}",
    r"content\.xml": "an OpenDocument file; save it as .xlsx or .csv",
    r"word/": "a Word document; copy its table into a text file",
    r".*\.npy": "a NumPy archive; save the spectrum as a text table",
}
_TEXT_FORMATS = {
    r"s(plib)?0\d\w* +Record=": "a USGS spectral library record, whose wavelengths are in a file "
    "of their own; put the two side by side as columns",
    r"IESNA|IES:LM-63": "an IES LM-63 file, which holds angles and no spectrum; ask for the "
    "lamp's TM-27 (.spdx) file",
    r"(?s)ENVI\s*\n.*Spectral Library": "an ENVI spectral library; export its spectra as text",
    r"ENVI\s*\n": "an ENVI header; read a cube with read_cube, or save one spectrum as text",
    r'\{\s*"|\[\s*[\[{]': "a JSON file; save the spectrum as a table of two columns",
    r"(?i)<(\?xml|!doctype|html)": f"an XML or HTML file, but not IES TM-27; {_AS_TEXT}",
}

_FEWEST_LABELS = 5
_FEWEST_ALONG_ROW = 8
_HEADER_ROWS = 500
_LABEL = re.compile(r"(\D*?)(\d+(?:[.,]\d+)?)(\D*)")
# The corner of a table whose first column is its axis: next to nothing, or emission by excitation.
_CORNER = re.compile(r"^\W*\w?\W*$|\be[mx](\b|iss|cit)|\\", re.I)
_PAIR = re.compile(r"\d[\d.]*[\s,;|]+-?[\d.]")
_HEADER_NUMBER = r"(?<![\w./^])(?<![a-z]-)\d+(?:\.\d+)?(?:[eE][-+]?\d+)?(?![\d./])"
_KEYS = {
    "start": r"start|first|begin|from|min|initial|lower",
    "stop": r"stop|end|last|\bto\b|max|final|upper",
    "step": r"step|incr|interval|delta|spacing|pitch",
}

_TABLES = ("XYDATA", "XYPOINTS", "PEAKTABLE")
# In a compressed table a letter stands for a number's sign and first digit, and says whether it
# is a value, a difference from the last value, or a count of repeats.
_VALUES = dict(zip("ihgfedcba@ABCDEFGHI", range(-9, 10), strict=True))
_DIFFERENCES = dict(zip("rqponmlkj%JKLMNOPQR", range(-9, 10), strict=True))
_REPEATS = dict(zip("STUVWXYZs", range(1, 10), strict=True))
_PLAIN_TOKEN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\?")
_PACKED_TOKEN = re.compile(r"[@%A-Za-s][\d.]*|[-+]?[\d.]+|\?")


def read_sheets(path: Path, encoding: str | None = None) -> list[Sheet]:
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" not in (names := archive.namelist()):
                _refuse_known(_ARCHIVE_MEMBERS, *names)
                raise InputError("an archive, but no .xlsx workbook; export the spectrum as text")
        return [upright(sheet) for sheet in read_workbook(path)]
    _refuse_known(_SIGNATURES, start)
    # Numbers are the same in every code page, so inferring one deserves no warning.
    text = read_text(path, encoding=encoding, warn=False)
    if plain := _plain_sheet(text):
        return [plain]
    head = text[:4096]
    suffix, controls = path.suffix[1:].lower(), re.findall(r"[\x01-\x08\x0e-\x19]", head)
    if suffix == "sli" or len(controls) > 0.02 * len(head):
        kind = next((k for s, k in _BINARY_SUFFIXES.items() if re.fullmatch(s, suffix)), "a binary")
        raise InputError(f"{kind} file; {_AS_TEXT}")
    if re.search(r"<(\w+:)?(IESTM27|SpectralData wavelength=)", head):
        return [_read_tm27(text)]
    text = normalised(text)
    if re.search(r"(?im)^\W*##\s*(JCAMP|XY ?DATA|XY ?POINTS|[XY] ?FACTOR)[^=\n]*=", text[:65536]):
        return read_jcamp(text)
    if "indicates a deleted number" in head:
        # The USGS library's older files describe their three columns in a paragraph.
        headings = '"wavelength (um)" reflectance "standard deviation"\n'
        text = re.sub(r"(?m)^(?= *[-\d]\S*\d +\S+ +\S+ *$)", headings, text, count=1)
    if "Spectra Vista" in head:
        text = re.sub(r"(?m)^data= *$", 'wavelength reference target "reflectance (%)"', text)
    sheet = stepped_sheet(text) or upright(split_text(text))
    if (sheet.numbers_in_row > 1).sum() < 2 or head.lstrip().startswith(("ENVI\n", "IESNA")):
        _refuse_known(_TEXT_FORMATS, head.lstrip())
    return [sheet]


def _refuse_known(refusals: Mapping[AnyStr, str], *starts: AnyStr) -> None:
    for pattern, refusal in refusals.items():
        if any(re.match(pattern, start) for start in starts):
            raise InputError(refusal)


def _plain_sheet(text: str) -> Sheet | None:
    """The CSV that KRISM writes. Its headings are users' own text, and are taken as they are."""
    if not re.match(r'("?#.*\n)*+wavelength_nm,', text):
        return None
    try:
        rows = list(csv.reader(io.StringIO(text.rstrip("\n"))))
        first = next(n for n, row in enumerate(rows) if row[:1] == ["wavelength_nm"])
        points = np.array(rows[first + 1 :], float)
    except (csv.Error, StopIteration, ValueError):
        return None
    if points.shape[1:] != (len(rows[first]),) or not is_monotonic(points[:, 0]):
        return None
    notes = [[",".join(row)] for row in rows[:first]]
    spaced = all(name.startswith(" ") for name in rows[first][1:])
    names = (name.strip() if spaced else name for name in rows[first])
    headings = [re.sub(f"^'(?={FORMULA})", "", name) for name in names]
    return Sheet(enumerate([*notes, [], *points.tolist()], 1), headings=headings)


def _read_tm27(text: str) -> Sheet:
    """IES TM-27 (.spdx), which is XML with one element for each point."""
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which TM-27 does not use; export it again")
    # The text is decoded already, whatever encoding its declaration names.
    root = ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text, count=1).strip())
    points = root.findall(".//{*}SpectralData")
    return sheet_of_points(
        [],
        ["Wavelength (nm)", root.findtext(".//{*}SpectralQuantity", "").strip()],
        [point.get("wavelength", "").strip() for point in points],
        [(point.text or "").strip() for point in points],
    )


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
        for low, high, step in _sweeps("\n".join(lines[:first][-_HEADER_ROWS:])):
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
    again, above = np.flatnonzero(nm == nm[0])[1:], rows[0]
    if len(again) == 1 and nm[again[0] - 1] == nm[-1] and 2 * again[0] != len(nm):
        finer = slice(again[0], None) if 2 * again[0] < len(nm) else slice(again[0])
        rows, wavelengths = rows[finer], wavelengths[finer]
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
    if len(wide) > 3 and (_axis_columns(sheet, wide[1:]) or not labels):
        if not _heads_spectra(sheet, wide):
            return None
    elif labels:
        wide = np.append(labels[-1], wide)
    elif len(wide) < 2:
        return None
    rows = [sheet.row(index).cells for index in wide.tolist()]
    columns: list[Sequence[Cell]] = list(zip_longest(*rows, fillvalue=""))
    # Each spectrum may have several labels, such as a plot and a species. One becomes its heading.
    count = 0 if labels else next(n for n, cell in enumerate(rows[0]) if is_number(cell))
    if count and len(rows) > 2:
        corner, *names = max(columns[:count], key=lambda cells: len(set(cells)) == len(cells))
        is_axis = unit_in(str(corner)) or names_reciprocal(str(corner))
        columns[:count] = [[corner if is_axis else "Wavelength", *names]]
    top = min(wide[0], _HEADER_ROWS)
    header = [[f"# {sheet.row(index).text}"] for index in range(top)]
    return Sheet(enumerate([*header, *columns], 1 - top), sheet.name)


def _heads_spectra(sheet: Sheet, rows: np.ndarray) -> bool:
    """Whether the first row holds wavelengths, and none of the first columns does."""
    cells = sheet.row(rows[0]).cells
    if any(unit_in(str(cell)) in NM_PER_UNIT for cell in cells[:3] if not is_number(cell)):
        return False
    along = np.array([value_of(cell) for cell in cells])
    if not _is_axis(along):
        return False
    # Plots and times are in order too. Their heading tells, if the row spans a waveband.
    columns = _axis_columns(sheet, rows[1:])
    if columns and (is_number(cells[0]) or not 240 <= 1.2 * np.nanmin(along) < np.nanmax(along)):
        return False
    headings = (str(Row(0, cells)[column]) for column in columns)
    return not any(
        _CORNER.search(h) or names_wavelength(h) or names_reciprocal(h) for h in headings
    )


def _axis_columns(sheet: Sheet, rows: np.ndarray) -> list[int]:
    return [c for c in range(3) if _is_axis(sheet.numbers[sheet.places(c, rows)].axis_values())]


def _is_axis(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return len(known) > 2 and is_monotonic(known) and known.min() >= 100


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
        astray = np.abs(np.sort(x[[0, -1]]) - sorted((first, last))).max()
        if np.isfinite(x[-1]) and astray > 2 * step:
            raise InputError("its table does not run from ##FIRSTX to ##LASTX; export it again")
        # The position that starts a line is rounded, and only a check.
        even = np.linspace(first, last, len(x))
        if "++" in form and np.nanmax(np.abs(x - even)) < 1.5 * step and len(x) > table.count("\n"):
            x = even
    header = [f"{key}: {labels[key]}" for key in ("TITLE", "DATATYPE", "XUNITS") if key in labels]
    headings = [labels.get("XUNITS", ""), labels.get("YUNITS", "")]
    values = [value if np.isfinite(value) else "" for value in y.tolist()]
    title = labels.get("TITLE", "")
    return sheet_of_points(header, headings, x.round(9).tolist(), values, name=title)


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
