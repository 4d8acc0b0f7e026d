"""Check that stored runs are whole.

Every frame, pattern and document is read and compared with its checksum. The exit status is 0 if
all is whole, and 1 if not.
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from krism.errors import KrismError
from profiles.catalog.messages import size_text
from profiles.commands import options

if TYPE_CHECKING:
    from profiles.catalog.collection import Runs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", nargs="?", help=f"{options.RUN_HELP} (default: all)")
    options.add_catalog(parser)
    parser.add_argument(
        "--repair",
        action="store_true",
        help="rebuild the index from the runs' own folders; it destroys nothing",
    )
    options.add_json(parser)


def run(args: Namespace) -> None:
    from profiles.catalog import verifying
    from profiles.catalog.lookup import find_run
    from profiles.catalog.runs import open_runs

    def say(line: str) -> None:
        if not args.json:
            print(line, flush=True)

    with open_runs(options.catalog_location(args), warn=False) as runs:
        if args.repair and (done := verifying.repair_index(runs)):
            say(done)
        if index_fault := verifying.index_fault(runs):
            say(f"the index {index_fault}")
        chosen = [find_run(runs, args.run)] if args.run else list(runs.newest_first())[::-1]
        rows: list[dict[str, Any]] = []
        has_index = not (index_fault or runs.is_packed)
        listing = runs.listing() if runs.folder else {}  # type: ignore[attr-defined]
        for number, stored in enumerate(chosen, 1):
            rows.append(_checked(runs, stored, listing.get(stored.uid), args, has_index))
            say(f"[{number}/{len(chosen)}] {_describe(rows[-1])}")
    damaged = [row for row in rows if row["lost"]]
    is_stale = bool(index_fault) or any(row["stale"] for row in rows)
    if args.json:
        options.print_json({"whole": not (damaged or is_stale), "index": index_fault, "runs": rows})
    findings = []
    if damaged:
        first = f"in run {damaged[0]['uid'][:8]}, {damaged[0]['lost'][0]}"
        findings.append(
            f"{len(damaged)} of {len(rows)} runs damaged ({first}): restore from a copy"
        )
    if is_stale:
        findings.append("the index is damaged or out of date: `krism verify --repair` rebuilds it")
    if findings:
        raise KrismError("; ".join(findings))
    say(f"all is whole: {len(rows)} run{'s' * (len(rows) != 1)}")


def _checked(runs: "Runs", stored: Any, row: Any, args: Namespace, has_index: bool) -> dict:
    from profiles.catalog.verifying import repair_run, verify_run

    verdict = verify_run(stored, row, has_index)
    if is_repaired := bool(args.repair and verdict.stale):
        repair_run(stored, row)
        row = runs.listing().get(stored.uid)  # type: ignore[attr-defined]
        verdict = verify_run(runs[stored.uid], row, has_index)
    facts = {"uid": stored.uid, "bytes": stored.size_bytes, "ended": "stop" in stored.metadata}
    return facts | vars(verdict) | {"repaired": is_repaired and not verdict.stale}


def _describe(row: dict[str, Any]) -> str:
    size = f" ({size_text(row['bytes'])})" if row["bytes"] else ""
    state = "is damaged" if row["lost"] else "is whole" + " as far as it got" * (not row["ended"])
    faults = "".join(f"\n    {fault}" for fault in (*row["lost"], *row["stale"]))
    return f"run {row['uid'][:8]}{size} {state}{', and indexed anew' * row['repaired']}{faults}"
