"""Which of a table's columns holds the wavelengths, and which the spectrum."""

import re

import numpy as np

from krism.errors import InputError
from krism.files.numerals import is_monotonic
from krism.files.radiometry import quantity_in
from krism.files.source import option_hint
from krism.files.tables import Table
from krism.files.wavelengths import names_reciprocal, names_wavelength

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
_DENSITY = re.compile(r"optical density|optische dichte|densité optique|\bOD\b", re.I)
_TRANSMISSION = re.compile(r"transmi|%\s?T\b", re.I)


def choose_columns(
    table: Table, column: str | int | None, wavelength_column: str | int | None
) -> tuple[int, int]:
    """The positions of the wavelengths and of the values."""
    chosen = None if column is None else _find(table, column)
    if wavelength_column is not None:
        axes = [_find(table, wavelength_column)]
    else:
        axes = _wavelength_columns(table, [c for c in table.names if c != chosen])
    if chosen is None:
        chosen = _value_column(table, [c for c in table.names if c not in axes])
    if axes == [chosen]:
        raise InputError("column and wavelength_column are the same; choose two columns")
    # Tables side by side each start with their own wavelengths.
    return max((c for c in axes if c < chosen), default=axes[0]), chosen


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


def _value_column(table: Table, offered: list[int]) -> int:
    """The one column that is left when those known to be something else are passed over."""
    names = table.names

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
    if any(re.match(r"dark|d$", names[c], re.I) for c in columns):
        columns = without(_DARK_OR_REFERENCE)
        columns = without(_RAW)
    if any(_TRANSMISSION.search(names[c]) for c in columns):
        columns = without(_DENSITY)
    if len(columns) > 1:
        raise InputError(
            f"several columns could be the spectrum ({_listing(table, columns)}); choose by "
            f"number or heading with {option_hint('column', columns[0] + 1)}"
        )
    return columns[0]


def _find(table: Table, wanted: str | int) -> int:
    text = str(wanted).strip().casefold()
    names = {c: name.casefold() for c, name in table.names.items()}
    for matches in (
        [c for c in names if text == str(c + 1)],
        [c for c in names if text == names[c]],
        [c for c in names if text in names[c] and not text.isdigit()],
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"{wanted!r} is not one column of numbers; choose from {_listing(table, list(names))}"
    )


def _listing(table: Table, columns: list[int]) -> str:
    entries = [f"{c + 1} {table.names[c][:40]!r}".removesuffix(" ''") for c in columns]
    return ", ".join(entries[:12]) + (", ..." if len(entries) > 12 else "")
