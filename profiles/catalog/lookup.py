"""Finding runs, in a databroker catalog or in the light `Runs`."""

from collections.abc import Iterator, Mapping
from typing import Any

from plans.documents import DamageError, stored
from profiles.catalog.collection import Runs

STATUS_OF_EXIT = {"success": "finished", "fail": "failed"}


def find_run(catalog: Any, name: Any, kind: str | None = None) -> Any:
    """The run that a uid, its prefix, a scan number, "last" or a place such as -1 names.

    A databroker catalog gives a databroker run. A run is given back as it is.
    """
    if hasattr(name, "metadata"):
        return name
    run = _runs(catalog).find(name, kind)
    if isinstance(catalog, Runs):
        return run
    try:
        return catalog[run.uid]
    except KeyError:
        raise DamageError(run.uid, [run.damage or "it is not in the index"]) from None


def _runs(catalog: Any) -> Runs:
    return getattr(catalog, "runs", catalog)


def next_scan_id(catalog: Any) -> int:
    # An unpacked run brings its own number, which may be low.
    runs = _runs(catalog)
    newest = next(runs.newest_first(), None)
    number = newest and newest.metadata["start"].get("scan_id")
    return max(len(runs), number if isinstance(number, int) else 0) + 1


def summary(run: Any) -> dict[str, Any]:
    run = stored(run)
    start, stop = run.metadata["start"], run.metadata.get("stop") or {}
    header = start["krism"] if isinstance(start.get("krism"), Mapping) else {}
    status = STATUS_OF_EXIT.get(stop.get("exit_status", ""), "unfinished")
    return {
        "uid": start["uid"],
        "scan_id": start.get("scan_id"),
        "time": start["time"],
        "kind": header.get("kind", "other"),
        "method": header.get("method") or header.get("step") or start.get("plan_name", ""),
        "instrument": header.get("instrument", ""),
        "sample": str(start.get("sample", "")),
        "status": "damaged" if run.damage else status,
        "reason": run.damage or stop.get("reason", ""),
        "bytes": run.size_bytes,
        "frames": stop.get("num_events", {}).get("primary"),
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
    for run in _runs(catalog).newest_first():
        time = run.metadata["start"]["time"]
        if (since is not None and time < since) or (until is not None and time >= until):
            continue
        row = summary(run)
        named = sample is None or sample.casefold() in row["sample"].casefold()
        if named and all(wanted in (None, row[key]) for key, wanted in exactly.items()):
            yield row
