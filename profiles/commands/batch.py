"""The part of `krism replay` that takes many runs."""

import re
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krism.errors import InputError, KrismError, KrismWarning
from profiles.commands import options, results

if TYPE_CHECKING:
    from profiles.batch import Replayed

FIELD = re.compile(r"\{(uid|scan_id|sample|method)\}")
LONGEST_FIELD = 50


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", metavar="RUN", nargs="+", help=options.RUN_HELP)
    group = parser.add_argument_group(
        "many runs", "In --out, {uid}, {scan_id}, {sample} and {method} stand for each run's own."
    ).add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, help="local processes (default: one a core)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, in their place")


def is_wanted(args: Namespace) -> bool:
    on_dask = args.workers is not None or args.scheduler
    return bool(len(args.runs) > 1 or on_dask or FIELD.search(args.out or ""))


def run(args: Namespace) -> None:
    from profiles.batch import replay_many
    from profiles.catalog.lookup import find_run
    from profiles.catalog.runs import open_runs

    with open_runs(options.catalog_location(args)) as catalog:
        found = [find_run(catalog, name) for name in args.runs]
        runs = {stored.metadata["start"]["uid"]: stored for stored in found}
        paths = _checked_paths(args, runs)
        summaries: dict[str, dict[str, Any]] = {}
        choices = results.reconstruction_of(args)
        cubes = replay_many(
            runs.values(), workers=args.workers, scheduler=args.scheduler, **choices
        )
        with closing(cubes):
            for replayed in cubes:
                summary = _deliver(replayed, paths[replayed.uid], args.overwrite)
                summaries[replayed.uid] = summary
                if not args.json:
                    print(_describe(summary), flush=True)
    in_order = [summaries[uid] for uid in runs]
    if args.json:
        options.print_json({"runs": in_order})
    if failed := [summary for summary in in_order if "failure" in summary]:
        raise KrismError(f"{len(failed)} of {len(runs)} runs gave no cube; {_describe(failed[0])}")


def _checked_paths(args: Namespace, runs: Mapping[str, Any]) -> dict[str, str | None]:
    """Where each cube goes. Whatever can be refused is refused before any work."""
    from plans.records.record import header_of
    from plans.records.results import KIND
    from profiles.catalog.lookup import summary

    paths: dict[str, str | None] = {}
    taken = set()
    for uid, stored in runs.items():
        method = header_of(stored, KIND)["method"]
        path = paths[uid] = args.out and _fill(args.out, summary(stored) | {"uid": uid[:8]})
        # Some disks do not tell capitals from small letters.
        if path and path.casefold() in taken:
            example = Path(args.out).with_stem(f"{Path(args.out).stem}-{{uid}}")
            raise InputError(f"several runs would be written to {path}; try --out '{example}'")
        taken.add(path and path.casefold())
        results.check(Namespace(**vars(args) | {"out": path}), method)
    return paths


def _fill(template: str, fields: Mapping[str, Any]) -> str:
    def as_file_name(field: re.Match[str]) -> str:
        return re.sub(r"[^\w-]+", "_", str(fields[field[1]]))[:LONGEST_FIELD] or "unnamed"

    return FIELD.sub(as_file_name, template)


def _deliver(replayed: "Replayed", path: str | None, overwrite: bool) -> dict[str, Any]:
    if replayed.cube is None:
        return {"uid": replayed.uid, "failure": replayed.failure}
    for warning in replayed.cube.warnings:
        warnings.warn(f"run {replayed.uid[:8]}: {warning}", KrismWarning, stacklevel=2)
    summary = results.summarise(replayed.cube)
    if path:
        try:
            summary["out"] = str(replayed.cube.save(path, overwrite=overwrite))
        except KrismError as error:
            return {"uid": replayed.uid, "failure": str(error)}
    return summary


def _describe(summary: dict[str, Any]) -> str:
    if "failure" in summary:
        return f"run {summary['uid'][:8]} failed: {summary['failure']}"
    return results.describe(summary)
