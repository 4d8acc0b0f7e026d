"""The light way into any catalog: opening it, and finding and listing its runs."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from krism.errors import InputError, KrismError
from plans.documents import StoredRun, runs_in, stored
from profiles.catalog.collection import Runs
from profiles.catalog.folder import FolderRuns
from profiles.locations import URL_SCHEMES, cause_of, shown

ACQUISITION = "acquisition"
STATUS_OF_EXIT = {"success": "finished", "fail": "failed"}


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


def acquisitions(runs: Runs, names: Iterable[str | int]) -> list[StoredRun]:
    """The acquisitions that these names select. A scan's outer run stands for its cubes."""
    from plans.records.stored_series import cubes_within, without_resumed

    found: list[StoredRun] = []
    for run in runs.select(names, ACQUISITION):
        found += (run.kind == "other" and cubes_within(run)) or [run]
    return without_resumed(list({run.uid: run for run in found}.values()))


def next_scan_id(catalog: Any) -> int:
    # An unpacked run brings its own number, which may be low.
    runs = runs_in(catalog)
    newest = next(runs.newest_first(), None)
    number = newest and newest.start.get("scan_id")
    return max(len(runs), number if isinstance(number, int) else 0) + 1


def summary(run: Any) -> dict[str, Any]:
    """A run's row in `krism runs --json`."""
    run = stored(run)
    row = _known_from_its_ends(run)
    # A stock plan's journal may be long, and its stop has counted it.
    if row["kind"] == "other" and run.stop:
        frames = run.stop.get("num_events", {}).get("primary")
        return row | {"frames": frames, "exposure_seconds": None}
    try:
        tally = run.tally()
    except (LookupError, TypeError, ValueError):
        tally = {}
    return row | {key: tally.get(key) for key in ("frames", "exposure_seconds")}


def _known_from_its_ends(run: StoredRun) -> dict[str, Any]:
    start, stop, header = run.start, run.stop, run.header
    status = STATUS_OF_EXIT.get(stop.get("exit_status", ""), "unfinished")
    return {
        "uid": start["uid"],
        "scan_id": start.get("scan_id"),
        "time": start["time"],
        "kind": run.kind,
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
        time = run.start["time"]
        if (since is not None and time < since) or (until is not None and time >= until):
            continue
        row = _known_from_its_ends(run)
        named = sample is None or sample.casefold() in row["sample"].casefold()
        if named and all(wanted in (None, row[key]) for key, wanted in exactly.items()):
            yield summary(run)
