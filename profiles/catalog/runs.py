"""What every kind of catalog offers, without the cost of databroker: opening, finding, listing."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, Protocol, Self

from krism.errors import InputError, KrismError
from plans.documents import DamageError, Document, StoredRun, stored
from profiles.locations import URL_SCHEMES, cause_of, shown

ACQUISITION = "acquisition"
STATUS_OF_EXIT = {"success": "finished", "fail": "failed"}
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
                if kind in (None, kind_of(run)) or "unreadable" in run.metadata["start"]:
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
                self._between(*map(int, ends.groups()), kind) if ends else [self.find(name, kind)]
            )
        return list({run.uid: run for run in found}.values())

    def _between(self, first: int, last: int, kind: str | None) -> list[StoredRun]:
        if first > last:
            raise InputError(f"the range {first}..{last} runs backward; try {last}..{first}")
        within = {end: self.find(end) for end in (first, last)}
        for run in self.newest_first():
            if len(within) > last - first:
                break
            if (
                type(number := run.metadata["start"].get("scan_id")) is int
                and first < number < last
            ):
                within.setdefault(number, run)
        if wanted := [run for _, run in sorted(within.items()) if kind in (None, kind_of(run))]:
            return wanted
        raise InputError(f"no run in {first}..{last} is of kind {kind!r}; `krism runs` lists them")

    def numbered(self, scan_id: int) -> StoredRun | None:
        runs = self.newest_first()
        return next((run for run in runs if run.metadata["start"].get("scan_id") == scan_id), None)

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


def open_runs(location: str | os.PathLike[str], *, create: bool = False, warn: bool = True) -> Runs:
    """The runs in a folder, on a Tiled server, or in a file from `krism pack`.

    There is no fallback to temporary storage. Only a server needs Tiled to be imported. `create`
    opens a folder for writing, and makes it if there is none. `warn=False` says nothing of a
    damaged index.
    """
    location = os.fspath(location)
    with explaining(location), ExitStack() as undo:
        runs: Runs
        if location.lower().startswith(URL_SCHEMES):
            from profiles.catalog.server import ServerRuns

            runs = undo.enter_context(ServerRuns(location))
            # A server that cannot answer this would fail later, with the hardware running.
            len(runs)
        elif "://" in location or shown(location) != location:
            raise InputError(f"the catalog {shown(location)} is neither a folder nor http(s)")
        elif (path := Path(location).expanduser()).is_file() and not create:
            from profiles.catalog.packing import open_pack

            runs = undo.enter_context(open_pack(path))
        else:
            from profiles.catalog.folder import FolderRuns

            runs = folder = FolderRuns(path)
            folder.prepare_for_writing() if create else folder.prepare_for_reading(warn)
        undo.pop_all()
        return runs


@contextmanager
def explaining(location: str) -> Iterator[None]:
    try:
        yield
    except (KrismError, Warning):
        raise
    except Exception as error:
        remedy = (
            "check the address, and that TILED_API_KEY is set"
            if location.startswith(URL_SCHEMES)
            else "check the folder and its permissions, or name another with --catalog"
        )
        raise KrismError(
            f"cannot open the catalog {shown(location)} ({cause_of(error)}); {remedy}"
        ) from None


def runs_in(catalog: Any) -> Runs:
    """The light form of a databroker catalog, or a `Runs` as it is."""
    return getattr(catalog, "runs", catalog)


def find_run(catalog: Any, name: Any, kind: str | None = None) -> Any:
    """The run that a uid, its prefix, a scan number, "last" or a place such as -1 names.

    A databroker catalog gives a databroker run. A run is given back as it is. With a `kind`,
    "last" is the last of that kind.
    """
    if hasattr(name, "metadata"):
        return name
    run = runs_in(catalog).find(name, kind)
    if isinstance(catalog, Runs):
        return run
    try:
        return catalog[run.uid]
    except KeyError:
        raise DamageError(run.uid, [run.damage or "it is not in the index"]) from None


def acquisitions(runs: Runs, names: Iterable[str | int]) -> list[StoredRun]:
    """The acquisitions that these names select. A scan's outer run stands for its cubes."""
    from plans.records.stored_series import cubes_within, without_resumed

    found: list[StoredRun] = []
    for run in runs.select(names, ACQUISITION):
        found += (kind_of(run) == "other" and cubes_within(run)) or [run]
    return without_resumed(list({run.uid: run for run in found}.values()))


def kind_of(run: StoredRun) -> str:
    header = run.metadata["start"].get("krism")
    return str(header.get("kind", "other")) if isinstance(header, dict) else "other"


def next_scan_id(catalog: Any) -> int:
    # An unpacked run brings its own number, which may be low.
    runs = runs_in(catalog)
    newest = next(runs.newest_first(), None)
    number = newest and newest.metadata["start"].get("scan_id")
    return max(len(runs), number if isinstance(number, int) else 0) + 1


def summary(run: Any) -> dict[str, Any]:
    """A run's row in `krism runs --json`."""
    run = stored(run)
    row = _known_from_its_ends(run)
    # A stock plan's journal may be long, and its stop has counted it.
    if row["kind"] == "other" and (stop := run.metadata.get("stop")):
        return row | {"frames": stop.get("num_events", {}).get("primary"), "exposure_seconds": None}
    try:
        tally = run.tally()
    except (LookupError, TypeError, ValueError):
        tally = {}
    return row | {key: tally.get(key) for key in ("frames", "exposure_seconds")}


def _known_from_its_ends(run: StoredRun) -> dict[str, Any]:
    start, stop = run.metadata["start"], run.metadata.get("stop") or {}
    header = start["krism"] if isinstance(start.get("krism"), dict) else {}
    status = STATUS_OF_EXIT.get(stop.get("exit_status", ""), "unfinished")
    return {
        "uid": start["uid"],
        "scan_id": start.get("scan_id"),
        "time": start["time"],
        "kind": kind_of(run),
        "method": header.get("method") or header.get("step") or start.get("plan_name", ""),
        "instrument": header.get("instrument", ""),
        "sample": str(start.get("sample", "")),
        "status": "damaged" if run.damage else status,
        "reason": run.damage or stop.get("reason", ""),
        "bytes": run.size_bytes,
    }


def summaries(
    catalog: Any,
    *,
    since: float | None = None,
    until: float | None = None,
    sample: str | None = None,
    **exactly: str | None,
) -> Iterator[dict[str, Any]]:
    """Newest first, read as they are needed. `sample` is any part of the name, in any case."""
    for run in runs_in(catalog).newest_first():
        time = run.metadata["start"]["time"]
        if (since is not None and time < since) or (until is not None and time >= until):
            continue
        row = _known_from_its_ends(run)
        named = sample is None or sample.casefold() in row["sample"].casefold()
        if named and all(wanted in (None, row[key]) for key, wanted in exactly.items()):
            yield summary(run)
