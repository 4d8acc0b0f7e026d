"""Finding runs."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from tiled.queries import Comparison, Eq, KeyLike

from krism.errors import InputError

STATUS_OF_EXIT = {"success": "finished", "fail": "failed"}
LARGEST_PAGE = 300


def find_run(catalog: Any, name: str | int) -> Any:
    """The run that a uid, its prefix, a scan number or "last" names."""
    name = str(name).strip().lower()
    if name == "last":
        if (newest := _newest(catalog)) is not None:
            return newest
        raise InputError("the catalog holds no run yet; take one with `krism acquire`")
    if re.fullmatch(r"[0-9]{1,15}", name):
        if numbered := catalog.search(Eq("start.scan_id", int(name))).values().tail(1):
            return numbered[0]
        # One that is shorter is a scan number, and must not happen to match a uid.
        if len(name) < 6:
            raise InputError(f"no run has the scan number {name}; `krism runs` lists them")
    matches = []
    if re.fullmatch(r"[0-9a-f-]+", name):
        matches = catalog.search(KeyLike(name, before=False)).values().head(2)
    if len(matches) > 1:
        raise InputError(f"several runs start with {name!r}; give more of the uid")
    if not matches:
        raise InputError(f"no run is named {name!r}; `krism runs` lists them")
    return matches[0]


def next_scan_id(catalog: Any) -> int:
    # An unpacked run brings its own number, which may be low.
    newest = _newest(catalog)
    number = 0 if newest is None else newest.metadata["start"].get("scan_id", 0)
    return max(len(catalog), number) + 1


def _newest(catalog: Any) -> Any:
    return next(_newest_first(catalog, page_size=1), None)


def _newest_first(catalog: Any, page_size: int) -> Iterator[Any]:
    """A page at a time, since Tiled fetches the whole of a slice."""
    seen, skipped = set(), 0
    while page := catalog.values()[-1 - skipped : -1 - skipped - page_size : -1]:
        for run in page:
            # A server may hold other things, and a new run pushes an old one onto the next page.
            if "start" in run.metadata and run.item["id"] not in seen:
                seen.add(run.item["id"])
                yield run
        skipped, page_size = skipped + len(page), min(2 * page_size, LARGEST_PAGE)


def summary(run: Any) -> dict[str, Any]:
    start, stop = run.metadata["start"], run.metadata.get("stop") or {}
    header = start["krism"] if isinstance(start.get("krism"), Mapping) else {}
    return {
        "uid": start["uid"],
        "scan_id": start.get("scan_id"),
        "time": start["time"],
        "kind": header.get("kind", "other"),
        "method": header.get("method") or header.get("step") or start.get("plan_name", ""),
        "instrument": header.get("instrument", ""),
        "sample": str(start.get("sample", "")),
        "status": STATUS_OF_EXIT.get(stop.get("exit_status", ""), "unfinished"),
        "reason": stop.get("reason", ""),
        "frames": stop.get("num_events", {}).get("primary"),
    }


def summaries(
    catalog: Any,
    *,
    since: float | None = None,
    until: float | None = None,
    sample: str | None = None,
    page_size: int = 50,
    **exactly: str | None,
) -> Iterator[dict[str, Any]]:
    """Newest first, fetched as they are needed. `sample` is any part of the name, in any case."""
    for comparison, time in (("ge", since), ("lt", until)):
        if time is not None:
            catalog = catalog.search(Comparison(comparison, "start.time", time))
    for run in _newest_first(catalog, page_size):
        row = summary(run)
        named = sample is None or sample.casefold() in row["sample"].casefold()
        if named and all(wanted in (None, row[key]) for key, wanted in exactly.items()):
            yield row
