"""What every reader shares: options after a path, size limits, and failures as one line."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from krism.errors import InputError, KrismError, KrismWarning

PathLike = str | os.PathLike[str]
T = TypeVar("T")

MAX_CUBE_BYTES = 4 * 2**30
MAX_TEXT_BYTES = 16 * 2**20
_OPTION_MARK = "::"
_doubts: ContextVar[list[str]] = ContextVar("doubts")


def split_options(
    source: PathLike, parsers: Mapping[str, Callable[[str], Any]], **given: Any
) -> tuple[Path, dict[str, Any]]:
    """Part ``FILE::name=value::...``, which lets a command line or a profile give options.

    Those that are `given` as keywords, and are not None, take the place of those written.
    """
    text = os.fspath(source)
    name, *settings = [text] if os.path.lexists(text) else text.split(_OPTION_MARK)
    options = {}
    for setting in settings:
        key, _, value = setting.partition("=")
        if key not in parsers or not value:
            raise InputError(
                f"{name}: {setting!r} is no option; write name=value with one of "
                f"{', '.join(parsers)}"
            )
        try:
            options[key] = parsers[key](value)
        except ValueError:
            raise InputError(f"{name}: {value!r} is not a value for {key}") from None
    options |= {key: value for key, value in given.items() if value is not None}
    return Path(name).expanduser(), options


def option_hint(name: str, example: object) -> str:
    """How to give an option, in Python and on a command line."""
    return f"{name}={example!r} (after a file name: {_OPTION_MARK}{name}={example})"


def size_text(count: float) -> str:
    for unit, size in (("TiB", 2**40), ("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if count >= size:
            return f"{count / size:.4g} {unit}"
    return f"{count:g} bytes"


def shape_text(shape: Sequence[int]) -> str:
    return "x".join(str(length) for length in shape)


def listing(items: Sequence[object], most: int) -> str:
    return ", ".join(map(str, items[:most])) + (", ..." if len(items) > most else "")


def likeliest(items: list[T], *signs: Callable[[T], object]) -> list[T]:
    """Those that show each sign in turn. A sign that none of them shows is passed over."""
    for sign in signs:
        items = list(filter(sign, items)) or items
    return items


def check_size(shape: Sequence[int], item_bytes: int, max_bytes: int) -> None:
    """Refuse an array that is too large. Call this before allocating it."""
    needed = math.prod(int(length) for length in shape) * item_bytes
    if needed > max_bytes:
        raise InputError(
            f"{shape_text(shape)} values need {size_text(needed)}, over the limit of "
            f"{size_text(max_bytes)}; crop it, or raise the limit with "
            f"{option_hint('max_bytes', needed)}"
        )


def check_complete(what: str, expected_bytes: int, actual_bytes: int) -> None:
    if actual_bytes < expected_bytes:
        raise InputError(
            f"{what} is truncated: expected {expected_bytes} bytes, found {actual_bytes}; "
            "copy it again"
        )


def warn(doubt: str) -> None:
    """Note a doubt about the file being read. The user is warned if the reading succeeds."""
    if doubt not in _doubts.get():
        _doubts.get().append(doubt)


@contextmanager
def reading(path: Path, *, issue: bool = True) -> Iterator[list[str]]:
    """Each failure or doubt inside becomes one line that starts with the file's name.

    It yields the list of doubts, which are issued as warnings at the end if `issue` is true.
    """
    doubts: list[str] = []
    token = _doubts.set(doubts)
    try:
        yield doubts
    except InputError as error:
        named = str(error).startswith(f"{path}: ")
        raise InputError(str(error) if named else f"{path}: {error}") from None
    except (KrismError, KrismWarning):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path}: no such file; check the path") from None
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"{error.filename or path}: {error.strerror}; check the path") from None
    except MemoryError:
        raise InputError(f"{path}: too large for this machine's memory; crop it") from None
    except Exception as error:
        # The formats' libraries raise almost any type on damaged input.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: damaged or cut short ({cause}); copy it again") from error
    finally:
        _doubts.reset(token)
    for doubt in doubts if issue else ():
        warnings.warn(f"{path}: {doubt}", KrismWarning, stacklevel=4)
