"""Which of a table's columns holds the wavelengths, and which the spectrum."""

import re

import numpy as np

from krism.errors import InputError
from krism.files.numerals import axis_values, is_monotonic, values_of
from krism.files.source import option_hint
from krism.files.tables import Table
from krism.files.wavelengths import names_wavelength

_BOOKKEEPING = re.compile(
    r"^(pixel|index|idx|no\b|nr\b|wave ?number|raman|energy\W+ev|frequency)|uncert|unsicher"
    r"|incert|error|std|stdev|deviation|sigma|tolerance|±|k ?= ?2",
    re.I,
)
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


def _wavelength_columns(table: Table, columns: list[int]) -> list[int]:
    named = [c for c in columns if names_wavelength(table.names[c])]
    if named and len(named) < len(table.names):
        return named
    values = {c: axis_values(table.cells(c)) for c in columns}
    if len(table.names) > 2:
        columns = [c for c in columns if not counts_rows(values[c])] or columns
    likely = [c for c in columns if is_monotonic(values[c]) and np.nanmin(values[c]) >= 100]
    first = values[columns[0]]
    # The first column is the usual place. It yields only if it cannot hold nanometres in order.
    if likely and not (np.nanmin(first) >= 100 and len(table.names) > 2):
        if columns[0] not in likely and np.nanmin(first) >= 100:
            raise InputError(
                f"column {columns[0] + 1} is out of order and column {likely[0] + 1} is not, so "
                f"either may hold the wavelengths; choose with "
                f"{option_hint('wavelength_column', likely[0] + 1)}"
            )
        repeats = len(set(first)) < len(first) / 2
        if repeats or not is_monotonic(first) or columns[0] in likely:
            return likely[:1]
    return columns[:1]


def _value_column(table: Table, columns: list[int]) -> int:
    def without(pattern: re.Pattern[str]) -> list[int]:
        return [c for c in columns if not pattern.search(table.names[c])] or columns

    columns = [c for c in columns if not counts_rows(values_of(table.cells(c)))] or columns
    columns = without(_BOOKKEEPING)
    if any(re.match(r"dark|d$", table.names[c], re.I) for c in columns):
        columns = without(_DARK_OR_REFERENCE)
        columns = without(_RAW)
    if any(_TRANSMISSION.search(table.names[c]) for c in columns):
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
