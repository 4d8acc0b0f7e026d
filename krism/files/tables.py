"""Finding a spectrum in a sheet: its table, its two columns, and their points."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import median

import numpy as np

from krism.errors import InputError
from krism.files.sheets import (
    Cell,
    Numbers,
    Row,
    Sheet,
    is_fill,
    is_missing,
    is_monotonic,
    is_number,
    unit_of,
    value_of,
)
from krism.files.source import listing, option_hint, warn
from krism.files.units import names_reciprocal, names_wavelength, quantity_in, unit_in

_UNITS_CELL = re.compile(r"[(\[].*[)\]]|nm|[μu]m|microns?|Å|%|cm\^?-1|1/cm", re.I)
_RULE = re.compile(r"[-=_+*:| ]+|>>>.*|\[[A-Z_]{4,}\]")
_COMMENT = re.compile(r"(#|//|%|!)(?![A-Z/0]+[!?]?( |$))")
_HEADER_ROWS = 500
_FOOTER_ROWS = 20
_MOST_TABLES = 2000
_MOST_COLUMNS = 10_000
_AXIS_CANDIDATES = 50

_UNCERTAINTY = (
    r"uncert|unsicher|incert|(?<![a-z])(?:unc|err|errors?|sd|rsd|stdev|stddev|sigma|σ|fehler)"
    r"(?![a-z])|std\W*(?:dev|err|$)|deviation|abweichung|toleran|confidence"
    r"|\d ?% ?ci\b|^(?:±|\+/?-)"
    r"|^(?:(?:rel|exp)[a-z]*\W*)?u(?:_?(?:rel|c|e|95))?\W*(?:k ?= ?\d\W*)?$|^\W*k ?= ?\d\W*$"
)
_BANDWIDTH = r"band ?(?:width|pass)\b(?! filter)|bandbreite|fwhm|^(?:slit|resolution|[δΔ]λ|bw\b)"
_ROW_NUMBER = r"^(?:(?:pixel|index|idx|row|point)[\W_]*(?:no|nr|number|index)?|no|nr|#)\W*$"
_ACCESSORY = re.compile(f"{_UNCERTAINTY}|{_BANDWIDTH}|{_ROW_NUMBER}", re.I)
# Words that follow these describe the value, as in "Irradiance with 2% uncertainty".
_REMARK = re.compile(
    r"(?<=\w)\W+(?:with|incl\w*|at|mit)\b.*|(?:error|bandwidth|bandpass)[- ]corrected"
    r"|(?<=\w)[,;] .*\d ?(?:%|nm).*",
    re.I,
)
_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]*")
_PERCENT_ALONE = re.compile(r"^\W*%\W*$")
_LIGHT = re.compile(r"radian|flux|intensit|power|per wave", re.I)
# Avantes spells these out, and Ocean Optics' Jaz gives their initials.
_DARK_OR_REFERENCE = re.compile(r"^(dark|ref|reference|d|r)\s*([(\[].*)?$", re.I)
_RAW = re.compile(r"^(sample|scope|raw|s)\s*([(\[].*)?$", re.I)
_READING = re.compile(r"^(?!.*/)(?:.*\()?(dark|white|ref|reference|target|sample|raw)\b", re.I)
_RESULT = re.compile(r"reflect|transmi|absorb|tgt\W*/\W*ref", re.I)
_DENSITY = re.compile(r"optical density|optische dichte|densité optique|\bOD\b", re.I)
_TRANSMISSION = re.compile(r"transmi|%\s?T\b", re.I)

_DECLARED_FILL = re.compile(
    r"(?:missing|no[ _]?data|fill|ignore)[ _]?(?:value)?\"?\s*[=: ]\s*(-\d+\.?\d*|9{3,}\.?\d*)",
    re.I,
)
_POWER_APART = re.compile(r"[x×*·] ?10.*|[eE] ?[-+]? ?\d+|10 ?(\^|\*\*|-).*|\^.*|\([-+]\d+\)")
_NEARLY_A_NUMBER = re.compile(r"[-+<>~]?\d+[.,]\d++(?![.,:/]\d)")
_PREFIXED = re.compile(r"[pnuμmkMG]?(W\b.*|mol.*|m)?")


@dataclass(frozen=True)
class Table:
    """rows: the positions in the sheet of its lines of numbers. columns: those of its numbers."""

    sheet: Sheet
    rows: np.ndarray
    columns: list[int]

    @cached_property
    def above(self) -> list[Row]:
        return [self.sheet.row(i) for i in range(max(0, self.rows[0] - _HEADER_ROWS), self.rows[0])]

    @cached_property
    def below(self) -> list[Row]:
        return [*map(self.sheet.row, range(self.rows[-1] + 1, len(self.sheet))[:_FOOTER_ROWS])]

    @cached_property
    def header(self) -> str:
        return "\n".join(row.text for row in self.above)

    @property
    def notes(self) -> str:
        """The text around the numbers: above them, beside the first of them, and below."""
        beside = [str(cell) for cell in self.row(0).cells if not is_number(cell) and cell != ""]
        return "\n".join([*beside, *(row.text for row in self.below), self.header])

    @cached_property
    def names(self) -> dict[int, str]:
        """The heading of each column of numbers, which may be empty."""
        return dict(enumerate(self.sheet.headings)) or _names(self.sheet, self.above, self.columns)

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark that some columns prove, if they agree."""
        marks = {self.numbers(column).proven_mark() for column in self.columns} - {None}
        return marks.pop() if len(marks) == 1 else None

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
    longest = max((len(table.rows) for table in tables), default=0)
    # Headers and footers hold a few rows of numbers too: coefficients, peaks, totals.
    least = min(longest, max(3, min(longest // 20, 12)))
    return [table for table in tables if len(table.rows) >= least]


def _column_counts(sheet: Sheet, rows: np.ndarray) -> np.ndarray:
    """How often each column has a number, in those of the rows that have several."""
    return np.bincount(sheet.numbers_of(rows[sheet.numbers_in_row[rows] > 1])[1], minlength=1)


def _tables_of(sheet: Sheet) -> list[Table]:
    if sheet.headings:
        return [Table(sheet, np.flatnonzero(sheet.numbers_in_row), [*range(len(sheet.headings))])]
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
        headings = [_heading(Row(0, cells)[column]) for column in columns]
        if sheet.separator == " " and len(cells) != columns[-1] + 1:
            # The words cannot be matched to columns, but the first may still name the unit.
            words = [str(cell) for cell in cells]
            count = next((n for n, w in enumerate(words, 1) if "/" not in w and unit_in(w)), 1)
            headings = [" ".join(words[: max(count, 2)])] + [""] * (len(columns) - 1)
        elif ":" in headings[0] or (
            any(map(is_number, headings))
            and not ("wave" in row.text.lower() or (names_wavelength(headings[0]) and columns[2:]))
        ):
            break
        for column, heading in zip(columns, headings, strict=True):
            names[column] = f"{heading} {names[column]}".strip()
        if not any(_UNITS_CELL.fullmatch(heading) for heading in headings):
            break
    return names


def _heading(cell: Cell) -> str:
    return cell.lstrip("# ") if isinstance(cell, str) else f"{cell:.15g}"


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


def choose_columns(
    table: Table, column: str | int | None, wavelength_column: str | int | None, several: bool
) -> list[tuple[int, int]]:
    """The positions of the wavelengths and of the values: of one spectrum, or of `several`."""
    chosen = [] if column is None else [_find(table, column)]
    if wavelength_column is not None:
        axes = [_find(table, wavelength_column)]
    elif table.sheet.headings:
        axes = [0]
    else:
        axes = _wavelength_columns(table, [c for c in table.names if c not in chosen])
    chosen = chosen or _value_columns(table, [c for c in table.names if c not in axes], several)
    if axes == chosen:
        raise InputError("column and wavelength_column are the same; choose two columns")
    # Tables side by side each start with their own wavelengths.
    return [(max((c for c in axes if c < y), default=axes[0]), y) for y in chosen]


def counts_rows(values: np.ndarray) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_accessory(heading: str) -> bool:
    """Whether a heading names an uncertainty, a bandwidth or a row number, and not a value."""
    outside = _REMARK.sub("", _BRACKETS.sub(" ", heading)).strip()
    # In "Irradiance (k=2)" or "E (uncertainty 2%)" the brackets only describe the value.
    inside = [part for part in _BRACKETS.findall(heading) if not re.search(r"\d", part)]
    return bool(_ACCESSORY.search(outside or heading)) or any(
        re.search(_UNCERTAINTY, part, re.I) for part in inside if len(part) > 1
    )


def _wavelength_columns(table: Table, columns: list[int]) -> list[int]:
    names = table.names
    plain = [c for c in columns if not (is_accessory(names[c]) or _LIGHT.search(names[c]))]
    for names_axis in (names_wavelength, names_reciprocal):
        named = [c for c in plain if names_axis(names[c])]
        if named and len(named) < len(names):
            return [c for c in named if is_monotonic(table.numbers(c).axis_values())] or named
    values = {c: table.numbers(c).axis_values() for c in columns}
    if len(names) > 2:
        columns = [c for c in columns if not counts_rows(values[c])] or columns
    likely = [c for c in columns if is_monotonic(values[c]) and np.nanmin(values[c]) >= 100]
    first = values[columns[0]]
    # The first column is the usual place. It yields only if it cannot hold nanometres in order.
    if likely and not (np.nanmin(first) >= 100 and len(names) > 2):
        if columns[0] not in likely and np.nanmin(first) >= 100:
            raise InputError(
                f"column {columns[0] + 1} is out of order and column {likely[0] + 1} is not, so "
                f"either may hold the wavelengths; choose with "
                f"{option_hint('wavelength_column', likely[0] + 1)}"
            )
        repeats = len(np.unique(first)) < len(first) / 2
        if repeats or not is_monotonic(first) or columns[0] in likely:
            return likely[:1]
    return columns[:1]


def _value_columns(table: Table, offered: list[int], several: bool) -> list[int]:
    """What is left when the columns that are known to be something else are passed over."""
    names = table.names

    def are_named(some: list[int]) -> bool:
        return len({names[c] for c in some} - {""}) == len(some)

    errors = {f"{names[c]}_std" for c in offered}
    offered = [c for c in offered if names[c] not in errors]
    # In what `write_spectra` wrote, a name is the user's own and says nothing of the values.
    is_own = table.sheet.headings and declared_units(table.header) is not None
    if several and is_own and are_named(offered):
        return offered

    def without(pattern: re.Pattern[str]) -> list[int]:
        return [c for c in columns if not pattern.search(names[c])] or columns

    columns = [
        c
        for c in offered
        if not (is_accessory(names[c]) or names_reciprocal(names[c]))
        and not counts_rows(table.numbers(c).values())
    ] or offered
    # A heading with a lamp's unit is not passed over for one that gives no sign of being a value.
    if not any(
        quantity_in(names[c]) or re.search(r"[^\W\d]{3}|^[EILTRy]\b", names[c]) for c in columns
    ):
        columns = [c for c in offered if c in columns or quantity_in(names[c]).counted]
    if any(quantity_in(names[c]).counted for c in columns):
        columns = without(_PERCENT_ALONE)
    if any(_TRANSMISSION.search(names[c]) for c in columns):
        columns = without(_DENSITY)
    every = columns
    if any(re.match(r"dark|d$", names[c], re.I) for c in columns):
        columns = without(_DARK_OR_REFERENCE)
        columns = without(_RAW)
    # A spectrometer's result follows the readings that it was made from.
    results = without(_READING)
    if several and len(every) > 2 and len(results) == 1 and _RESULT.search(names[results[0]]):
        return results
    # Two materials may be called dark and light, and four may be called a, b, c and d.
    if several and (len(columns) > 1 or len(every) == 2):
        columns = every
    if len(columns) > 1 and not (several and are_named(columns)):
        likeliest = [c for c in results if _RESULT.search(names[c])] or results
        best = likeliest[0] if names[likeliest[0]] else likeliest[-1]
        example = names[best] if str(best + 1) in names.values() else best + 1
        raise InputError(
            f"several columns could be the spectrum ({_listing(table, columns)}); choose by "
            f"number or heading with {option_hint('column', example)}"
        )
    return columns


def declared_units(notes: str) -> str | None:
    found = re.search(r"(?im)^\W*units?[ \t]*[:=][ \t]*(.*)", notes)
    return found[1] if found else None


def _find(table: Table, wanted: str | int) -> int:
    """A number is first of all a position, and a text is first of all a heading."""
    text = str(wanted).strip().casefold()
    names = {c: name.casefold() for c, name in table.names.items()}
    placed = [c for c in names if text == str(c + 1)]
    for matches in (
        [c for c in names if wanted == table.names[c]] if isinstance(wanted, str) else placed,
        [c for c in names if text == names[c]],
        placed,
        [c for c in names if text in names[c] and not text.isdigit()],
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"{wanted!r} is not one column of numbers; choose from {_listing(table, list(names))}"
    )


def _listing(table: Table, columns: list[int]) -> str:
    return listing([f"{c + 1} {table.names[c][:40]!r}".removesuffix(" ''") for c in columns], 12)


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
                "1.4e-6, or name another column with the option `column`"
            )


def _check_commas(table: Table) -> None:
    widths = table.sheet.widths[table.rows]
    named = any(table.names.values()) and len(table.above[-1].cells) > 1
    expected = len(table.above[-1].cells) if named else widths[widths > 1].min()
    for row in map(table.row, np.flatnonzero(widths > expected).tolist()):
        digits = any(str(cell).lstrip("-").isdigit() for cell in row.cells[:-1])
        if digits and any(map(is_number, row.cells[expected:])):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells where {expected} are expected, so "
                "commas seem to be inside its numbers too; save it with semicolons or tabs"
            )


def read_points(table: Table, x: int, y: int, decimal: str | None) -> np.ndarray:
    """The numbers of two columns, without the rows in which either is missing.

    Returns:
        (2, points), or (3, points) if the values' heading is NAME and there is a column NAME_std.
    """
    for column in (x, y):
        _check_whole(table, column)
    xs, ys = table.numbers(x), table.numbers(y)
    x_mark = decimal or xs.axis_mark() or table.mark
    y_mark = decimal or ys.proven_mark() or x_mark or ys.assumed_mark(table.sheet.separator)
    wavelengths, values = xs.values(x_mark or y_mark), ys.values(y_mark)
    fills = [float(number) for number in _DECLARED_FILL.findall(table.header)]
    usable = np.isfinite(wavelengths) & np.isfinite(values)
    usable &= ~is_fill(wavelengths, fills) & ~is_fill(values, fills)
    rows = [table.row(index) for index in np.flatnonzero(~usable).tolist()]
    rows += _damaged_neighbours(table, x, y, wavelengths[usable])
    for row in rows:
        for cell in (row[x], row[y]):
            if not (is_number(cell) or is_missing(cell)):
                raise InputError(
                    f"line {row.line}: {str(cell)[:40]!r} is not a number; correct it, or delete "
                    "the line"
                )
    if usable.sum() < 2:
        raise InputError("fewer than two lines have both a wavelength and a value; export it again")
    if lines := sorted(row.line for row in rows if (row[x], row[y]) != ("", "")):
        warn(f"left out {len(lines)} of its points for lack of a number (line {listing(lines, 5)})")
    errors = [c for c, name in table.names.items() if name == f"{table.names[y]}_std"][:1]
    stds = [table.numbers(column).values(y_mark) for column in errors]
    return np.array([wavelengths, values, *stds])[:, usable]


def _check_whole(table: Table, column: int) -> None:
    """Refuse a column whose numbers go on in the next cell, or change their unit."""
    spaced = table.sheet.separator == " "
    cells = table.cells(column)
    with_units = re.search("[m%]", "".join(map(str, cells)))
    units = set(map(unit_of, cells if with_units else ())) - {""}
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
        torn += [word for word in words if word in tuple("x×*·Ee") or is_number(word)]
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
    sides = (table.above[-1:], wavelengths[:2]), (table.below[:1], wavelengths[:-3:-1])
    for neighbours, (end, inner) in sides:
        for row in neighbours:
            number = re.search(r"\d+([.,]\d+)?", str(row[x]))
            fits = number and abs(value_of(number[0]) - end) <= 2 * abs(inner - end)
            if is_number(row[y]) and (fits or is_missing(row[x])):
                damaged.append(row)
    return damaged
