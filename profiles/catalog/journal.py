"""A run's journal and seal: lines of JSON, each with a checksum that also covers the run's uid."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from profiles.catalog.paths import JOURNAL, SEAL

_BEFORE, _BETWEEN, _AFTER = b'{"crc32":"', b'","entry":', b"}\n"
_BODY = slice(len(_BEFORE) + 8 + len(_BETWEEN), -len(_AFTER))
LONGEST_HEADER = 256

Entry = dict[str, Any]


def line_of(uid: str, entry: Mapping[str, Any]) -> bytes:
    return _framed(uid, json.dumps(entry, separators=(",", ":")).encode())


def _framed(uid: str, body: bytes) -> bytes:
    checksum = zlib.crc32(body, zlib.crc32(uid.encode()))
    return b"%s%08x%s%s%s" % (_BEFORE, checksum, _BETWEEN, body, _AFTER)


def entry_in(uid: str, line: bytes) -> Entry | None:
    """None if the line is not whole, or is another run's."""
    return json.loads(line[_BODY]) if line == _framed(uid, line[_BODY]) else None


def first_entry(path: Path, uid: str, longest: int = -1) -> Entry | None:
    try:
        with path.open("rb") as file:
            return entry_in(uid, file.readline(longest))
    except OSError:
        return None


def read_seal(run_folder: Path) -> Entry | None:
    seal = first_entry(run_folder / SEAL, run_folder.name)
    return seal if seal and seal["name"] == "seal" else None


def added_ns(run_folder: Path) -> int | None:
    """When the run entered this catalog, which orders the runs."""
    header = first_entry(run_folder / JOURNAL, run_folder.name, LONGEST_HEADER)
    return (header or read_seal(run_folder) or {}).get("added_ns")


def journal_bytes(run_folder: Path) -> int:
    try:
        return (run_folder / JOURNAL).stat().st_size
    except OSError:
        return 0


def read_journal(run_folder: Path) -> tuple[list[Entry], list[str]]:
    """The whole entries, and the faults among them.

    What follows the last whole entry is no fault here, as a crash leaves that too. The seal tells
    whether there was more.
    """
    try:
        with (run_folder / JOURNAL).open("rb") as file:
            found = [entry_in(run_folder.name, line) for line in file]
    except OSError as error:
        cause = "is missing" if isinstance(error, FileNotFoundError) else "cannot be read"
        return [], [f"its {JOURNAL} {cause}"]
    entries, faults, expected = [], [], 0
    for entry in found:
        if entry and entry.get("line", -1) >= expected:
            if entry["line"] > expected:
                faults.append(f"line {expected + 1} of its {JOURNAL} is missing or altered")
            entries.append(entry)
            expected = entry["line"] + 1
    return entries, faults
