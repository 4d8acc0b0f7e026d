"""Reconstruct stored runs from their raw frames. It needs no hardware.

Several runs, or the outer run of a scan, go into one series file (.nc) or into a file each.
"""

import re
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, closing
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krism.errors import InputError, KrismError, KrismWarning
from krism.methods import QUESTIONS
from plans.documents import StoredRun
from profiles.catalog.collection import RANGE
from profiles.catalog.runs import ACQUISITION, acquisitions, summary
from profiles.commands import options, results
from profiles.commands.catalog import add_runs

if TYPE_CHECKING:
    from krism.cube import LowRankCube

FIELD = re.compile(r"\{(uid|scan_id|sample|method)\}")
LONGEST_FIELD = 50

# A run's uid, and its cube or else why there is none.
Outcome = tuple[str, "LowRankCube | str"]
# Writes a run's cube, and gives the file's name.
Save = Callable[[str, "LowRankCube"], object]


def add_arguments(parser: ArgumentParser) -> None:
    add_runs(parser)
    group = parser.add_argument_group(
        "many runs", "In --out, {uid}, {scan_id}, {sample} and {method} stand for each run's own."
    ).add_mutually_exclusive_group()
    group.add_argument(
        "--workers",
        type=int,
        help="Dask's local processes (default: one a core, or none for a series)",
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, in their place")
    options.add_catalog(parser)
    results.add_arguments(parser)


def run(args: Namespace) -> None:
    from plans.records.record import header_of
    from plans.records.results import replay

    with options.catalog_of(args) as catalog:
        runs = acquisitions(catalog, args.runs)
        name, *others = args.runs
        is_single = not (others or RANGE.fullmatch(name))
        is_many = not is_single or catalog.find(name, ACQUISITION).kind == "other"
        if is_many or _asks_for_dask(args) or FIELD.search(args.out or ""):
            return _run_many(args, runs, is_many)
        results.check(args, header_of(runs[0], ACQUISITION)["method"])
        cube = replay(runs[0], **results.reconstruction_of(args))
    results.deliver(args, cube)


def _run_many(args: Namespace, runs: list[StoredRun], may_be_series: bool) -> None:
    """A run that fails does not stop the others, and what is finished at a Ctrl-C is written."""
    out = args.out or ""
    is_series = may_be_series and out.lower().endswith(".nc") and not FIELD.search(out)
    if is_series:
        runs.sort(key=lambda run: run.start["time"])
    paths = _checked_paths(args, runs, is_series)
    summaries: dict[str, dict[str, Any]] = {}
    interruption = None

    def save_alone(uid: str, cube: "LowRankCube") -> object:
        return cube.save(paths[uid], overwrite=args.overwrite) if out else None

    with ExitStack() as stack:
        save = _series_saver(args, runs, stack) if is_series else save_alone
        outcomes = stack.enter_context(closing(_outcomes(args, runs, is_series)))
        try:
            for uid, cube in _in_order(outcomes, runs) if is_series else outcomes:
                summaries[uid] = _deliver(uid, cube, save)
                if not args.json:
                    print(_describe(summaries[uid]), flush=True)
        except KeyboardInterrupt as caught:
            interruption = caught
    in_order = [summaries[run.uid] for run in runs if run.uid in summaries]
    failed = [summary for summary in in_order if "failure" in summary]
    is_written = is_series and len(failed) < len(in_order)
    if args.json:
        options.print_json({"runs": in_order} | ({"out": out} if is_written else {}))
    elif is_written:
        print(f"the series of {len(in_order) - len(failed)} cubes is written to {out}")
    if interruption:
        raise interruption
    if failed:
        raise KrismError(f"{len(failed)} of {len(runs)} runs gave no cube; {_describe(failed[0])}")


def _asks_for_dask(args: Namespace) -> bool:
    return args.workers is not None or bool(args.scheduler)


def _outcomes(
    args: Namespace, runs: list[StoredRun], is_series: bool
) -> Generator[Outcome, None, None]:
    from plans.records.results import replay

    choices = results.reconstruction_of(args)
    if _asks_for_dask(args) or (len(runs) > 1 and not is_series and find_spec("distributed")):
        from profiles.batch import replay_many

        cubes = replay_many(runs, workers=args.workers, scheduler=args.scheduler, **choices)
        with closing(cubes):
            yield from ((one.uid, one.failure if one.cube is None else one.cube) for one in cubes)
        return
    for run in runs:
        try:
            # They are shown with the run's name, once it is delivered.
            with warnings.catch_warnings(action="ignore", category=KrismWarning):
                cube = replay(run, **choices)
        except KrismError as error:
            yield run.uid, str(error)
        else:
            yield run.uid, cube


def _in_order(outcomes: Iterator[Outcome], runs: list[StoredRun]) -> Iterator[Outcome]:
    early: dict[str, LowRankCube | str] = {}
    for run in runs:
        while run.uid not in early:
            early.update([next(outcomes)])
        yield run.uid, early.pop(run.uid)


def _series_saver(args: Namespace, runs: list[StoredRun], stack: ExitStack) -> Save:
    from krism.files.series import series_file
    from plans.records.stored_series import axes_of

    axes, places = axes_of(runs)
    place_of = {run.uid: place for run, place in zip(runs, places, strict=True) if axes}
    series = stack.enter_context(series_file(args.out, args.overwrite, axes))
    return lambda uid, cube: series.add(cube, place_of.get(uid))


def _checked_paths(args: Namespace, runs: list[StoredRun], is_series: bool) -> dict[str, str]:
    """Where each cube goes. Whatever can be refused is refused before any work."""
    from plans.records.record import header_of

    paths, taken = {}, set()
    for run in runs:
        method = header_of(run, ACQUISITION)["method"]
        if is_series and method in QUESTIONS:
            raise InputError(
                f"{run.name} is a run of {method}, and a series holds only cubes; leave it "
                "out, or give each run a file, as with --out '{uid}.npz'"
            )
        path = paths[run.uid] = _fill(args.out or "", run)
        # Some disks do not tell capitals from small letters.
        if path and path.casefold() in taken and not is_series:
            example = Path(args.out).with_stem(f"{Path(args.out).stem}-{{uid}}")
            raise InputError(
                f"several runs would be written to {path}; try --out '{example}', "
                "or one .nc file for a series"
            )
        taken.add(path.casefold())
        results.check(Namespace(**vars(args) | {"out": path or None}), method)
    return paths


def _fill(template: str, run: StoredRun) -> str:
    def as_file_name(field: re.Match[str]) -> str:
        fields: Mapping[str, Any] = summary(run) | {"uid": run.uid[:8]}
        return re.sub(r"[^\w-]+", "_", str(fields[field[1]]))[:LONGEST_FIELD] or "unnamed"

    return FIELD.sub(as_file_name, template)


def _deliver(uid: str, cube: "LowRankCube | str", save: Save) -> dict[str, Any]:
    if isinstance(cube, str):
        return {"uid": uid, "failure": cube}
    for warning in cube.warnings:
        warnings.warn(f"run {uid[:8]}: {warning}", KrismWarning, stacklevel=2)
    try:
        written = save(uid, cube)
    except KrismError as error:
        return {"uid": uid, "failure": str(error)}
    return results.summarise(cube) | ({"out": str(written)} if written else {})


def _describe(summary: dict[str, Any]) -> str:
    if "failure" in summary:
        return f"run {summary['uid'][:8]} failed: {summary['failure']}"
    return results.describe(summary)
