"""The part of `krism acquire` that repeats."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from krism.cube import LowRankCube
from krism.errors import InputError
from krism.files.atomic import drafts_of
from profiles.commands import options, results

MOST_RUNS = 100_000


def run(args: Namespace, arguments: dict[str, Any]) -> None:
    if not 1 <= args.repeat <= MOST_RUNS:
        raise InputError(f"--repeat must be from 1 to {MOST_RUNS}, not {args.repeat}")
    in_one_file = bool(args.out) and Path(args.out).suffix.lower() == ".nc"
    paths = [] if in_one_file or not args.out else _numbered(Path(args.out), args.repeat)
    for path in paths or [args.out]:
        results.check(Namespace(**vars(args) | {"out": path}), args.method)
    choices = results.reconstruction_of(args)
    summaries: list[dict[str, Any]] = []
    cubes: list[LowRankCube] = []

    def deliver(acquired: Any, cube: LowRankCube) -> None:
        cube = acquired.acquisition.reconstruct(**choices) if choices else cube
        summary = results.summarise(cube) | results.figures_of(acquired)
        if paths:
            summary["out"] = str(cube.save(paths[len(summaries)], overwrite=args.overwrite))
        elif in_one_file:
            cubes.append(cube)
        summaries.append(summary)
        if not args.json:
            tqdm.write(f"{len(summaries)}/{args.repeat} {results.describe(summary)}")

    with options.session_of(args) as session:
        from plans.series import acquire_series

        results.check_white(args, session)
        every_s = args.every or 0.0
        session.run(
            acquire_series(session.instrument, args.repeat, every_s, each=deliver, **arguments)
        )
    whole = {key: sum(one[key] for one in summaries) for key in ("frames", "floor_seconds")}
    if in_one_file:
        whole["out"] = str(_write_with_time_axis(cubes, args.out, args.overwrite))
    if args.json:
        options.print_json({"uid": summaries[-1]["uid"], **whole, "runs": summaries})
    elif in_one_file:
        print(f"the series is written to {whole['out']}")


def _numbered(path: Path, count: int) -> list[str]:
    digits = max(len(str(count)), 3)
    return [str(path.with_stem(f"{path.stem}-{n:0{digits}}")) for n in range(1, count + 1)]


def _write_with_time_axis(cubes: list[LowRankCube], out: str, overwrite: bool) -> Path:
    from plans.records.results import read_series

    path = Path(out).expanduser()
    with drafts_of(path, overwrite=overwrite) as (draft,):
        read_series(cubes).to_netcdf(draft, engine="h5netcdf")
    return path
