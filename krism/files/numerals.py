"""Numbers as people and programs in different countries write them."""

import re
from collections.abc import Sequence

import numpy as np

from krism.errors import InputError
from krism.files.source import option_hint, warn

Cell = str | float

_NUMBER = re.compile(
    r"""(?P<digits> [-+]? (?: \d+ (?:\.\d*|,\d+)? | [.,]\d+
          | [1-9]\d{0,2} (?P<group>[., '’]) \d{3} (?:(?P=group)\d{3})* (?:(?!(?P=group))[.,]\d+)? ))
        (?: [eEdD] (?P<exponent>[-+]?\d+) )?
        (?: \ ? (?P<unit>%|nm|[μu]m) )?""",
    re.VERBOSE | re.ASCII,
)
# The mark in 1,234 or 1.234 may be either a decimal mark or a thousands separator.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = re.compile(
    r"|[-+]?(nan|inf|infinity|∞|1[.,]#\w+)|n/?a|null|none|[-—?\ufffd]+|#[\w/]+[!?]?", re.I
)


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or _NUMBER.fullmatch(cell) is not None


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or holds one of the usual words for no value."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def unit_of(cell: Cell) -> str:
    match = _NUMBER.fullmatch(cell) if isinstance(cell, str) else None
    return (match and match["unit"]) or ""


def value_of(cell: Cell, decimal: str = ".") -> float:
    """A cell's number, or NaN. `decimal` decides only where the cell itself does not."""
    if isinstance(cell, float):
        return cell
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return np.nan
    mark = _own_mark(cell) or decimal
    digits = re.sub(rf"[^-+\d{mark}]", "", match["digits"]).replace(",", ".")
    return float(f"{digits}e{match['exponent'] or 0}")


def values_of(cells: Sequence[Cell], decimal: str = ".") -> np.ndarray:
    return np.array([value_of(cell, decimal) for cell in cells])


def is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def proven_mark(cells: Sequence[Cell]) -> str | None:
    """The decimal mark that some of the cells prove, if they agree."""
    marks = {_own_mark(cell) for cell in cells if isinstance(cell, str)} - {None}
    return marks.pop() if len(marks) == 1 else None


def axis_mark(cells: Sequence[Cell]) -> str | None:
    """The decimal mark of a column of wavelengths, which have an order and a usual size."""
    if mark := proven_mark(cells):
        return mark
    ordered = [mark for mark in ".," if is_monotonic(values_of(cells, mark))]
    if len(ordered) == 1:
        return ordered[0]
    doubtful = _doubtful(cells)
    # No wavelength is written 400,125 to mean four hundred thousand.
    return next((cell[3] for cell in doubtful if cell[3] in ".," and cell[0].isdigit()), None)


def axis_values(cells: Sequence[Cell]) -> np.ndarray:
    """A column's numbers, as they would be read if it held the wavelengths."""
    return values_of(cells, axis_mark(cells) or ".")


def assumed_mark(cells: Sequence[Cell], separator: str) -> str:
    """The decimal mark of a column that proves none. Raises if that matters and is open."""
    doubtful = _doubtful(cells)
    if not doubtful:
        return "."
    mark = "," if "," in doubtful[0] else "."
    # Whole numbers just short of a thousand suggest that the marked ones are just above it.
    hundreds = any(re.fullmatch(r"-?\d{3}", str(cell)) for cell in cells)
    if mark == "." and not hundreds:
        return mark
    doubt = f"the mark in {doubtful[0]} may be a decimal mark or part thousands"
    remedy = f"name the decimal mark with {option_hint('decimal', mark)}"
    if separator != ";" or hundreds:
        raise InputError(f"{doubt}; {remedy}")
    warn(f"{doubt}, and was read as a decimal mark, as is usual between semicolons; {remedy}")
    return mark


def _doubtful(cells: Sequence[Cell]) -> list[str]:
    matches = (_NUMBER.fullmatch(cell) for cell in cells if isinstance(cell, str))
    return [m["digits"] for m in matches if m and _EITHER.fullmatch(m["digits"])]


def _own_mark(cell: str) -> str | None:
    match = _NUMBER.fullmatch(cell)
    if match is None or (_EITHER.fullmatch(match["digits"]) and not match["exponent"]):
        return None
    marks = re.findall("[.,]", match["digits"])
    if not marks:
        return None
    if marks.count(marks[-1]) > 1:
        return "," if marks[-1] == "." else "."
    return marks[-1]
