"""What a folder and a server both offer, without the cost of databroker: runs by their names."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path
from typing import Protocol, Self

from krism.errors import InputError
from plans.documents import Document, StoredRun

RANGE = re.compile(r"\s*([0-9]{1,15})\.\.([0-9]{1,15})\s*")


class RunSink(Protocol):
    """Takes one run's documents after its start."""

    def store(self, name: str, document: Document) -> None: ...

    def publish(self) -> None:
        """Let others see the run."""

    def close(self) -> None: ...


class Runs(ABC):
    """The runs in a folder or on a server. `runs[uid]` and `runs[-1]` give one."""

    folder: Path | None = None
    is_packed = False

    def __init__(self) -> None:
        self.undo = ExitStack()

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def newest_first(self) -> Iterator[StoredRun]:
        """In the reverse of the order in which they were added, read as they are needed."""

    @abstractmethod
    def matching(self, kind: str | None, instrument: str | None) -> Iterator[StoredRun]:
        """KRISM's runs of a kind and an instrument, the one that started last first."""

    @abstractmethod
    def starting_with(self, prefix: str) -> list[StoredRun]:
        """Up to two runs whose uids start so."""

    @abstractmethod
    def begin(self, start: Document) -> RunSink: ...

    @abstractmethod
    def delete(self, uid: str) -> None:
        """Remove a run for good, unless it is being written."""

    @abstractmethod
    def is_being_written(self, uid: str) -> bool: ...

    def find(self, name: str | int, kind: str | None = None) -> StoredRun:
        """The run that a uid, its prefix, a scan number, "last" or a place such as -1 names.

        With a `kind`, "last" is the last run of that kind, if there is any.
        """
        name = str(name).strip().lower()
        if name == "last":
            # One that is damaged beyond telling must not be passed over in silence.
            for run in self.newest_first():
                if kind in (None, run.kind) or "unreadable" in run.start:
                    return run
            name = "-1"
        if re.fullmatch(r"-[1-9][0-9]{0,8}", name):
            with suppress(KeyError):
                return self[int(name)]
            if name == "-1":
                raise InputError("the catalog holds no run yet; take one with `krism acquire`")
        if re.fullmatch(r"[0-9]{1,15}", name):
            if numbered := self.numbered(int(name)):
                return numbered
            # One that is shorter is a scan number, and must not happen to match a uid.
            if len(name) < 6:
                raise InputError(f"no run has the scan number {name}; `krism runs` lists them")
        matches = self.starting_with(name) if re.fullmatch(r"[0-9a-z][\w-]*", name) else []
        if len(matches) > 1:
            raise InputError(f"several runs start with {name!r}; give more of the uid")
        if not matches:
            raise InputError(f"no run is named {name!r}; `krism runs` lists them")
        return matches[0]

    def select(self, names: Iterable[str | int], kind: str | None = None) -> list[StoredRun]:
        """The runs that `find` would give, each once. A range such as "77..80" includes its ends.

        With a `kind`, a range leaves out the runs of other kinds.
        """
        found: list[StoredRun] = []
        for name in names:
            ends = RANGE.fullmatch(str(name))
            found += (
                self._between(int(ends[1]), int(ends[2]), kind) if ends else [self.find(name, kind)]
            )
        return list({run.uid: run for run in found}.values())

    def _between(self, first: int, last: int, kind: str | None) -> list[StoredRun]:
        if first > last:
            raise InputError(f"the range {first}..{last} runs backward; try {last}..{first}")
        within = {end: self.find(end) for end in (first, last)}
        for run in self.newest_first():
            if len(within) > last - first:
                break
            if type(number := run.start.get("scan_id")) is int and first < number < last:
                within.setdefault(number, run)
        if wanted := [run for _, run in sorted(within.items()) if kind in (None, run.kind)]:
            return wanted
        raise InputError(f"no run in {first}..{last} is of kind {kind!r}; `krism runs` lists them")

    def numbered(self, scan_id: int) -> StoredRun | None:
        return next(
            (run for run in self.newest_first() if run.start.get("scan_id") == scan_id), None
        )

    def update_index(self, uid: str, is_final: bool) -> None:  # noqa: B027
        """Let Tiled see what a run has stored so far. A server does by itself."""

    def __getitem__(self, key: str | int) -> StoredRun:
        if isinstance(key, str):
            found = self.starting_with(key) if key else []
            found = [run for run in found if run.uid == key] or found
        elif key < 0:
            found = list(islice(self.newest_first(), -key - 1, -key))
        else:
            found = list(filter(None, [self.numbered(key)]))
        if len(found) != 1:
            raise KeyError(key)
        return found[0]

    def __contains__(self, uid: str) -> bool:
        return any(run.uid == uid for run in self.starting_with(uid))

    def close(self) -> None:
        self.undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
