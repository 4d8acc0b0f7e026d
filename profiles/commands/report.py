"""Write a run, or a series of them, as one HTML page that works offline.

RUN may be an acquisition, a step of a calibration, a pack, or a result's .npz, .nc, .h5 or .mat
file. Several runs, a range such as 77..80, a scan's outer run or a series' .nc file make a series.
"""

import re
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krism.errors import InputError
from profiles.commands import options, results

if TYPE_CHECKING:
    from krism.cube import LowRankCube
    from plans.documents import StoredRun

RUN_OR_FILE_HELP = f"{options.RUN_HELP}; or a pack, or a result's .npz, .nc, .h5 or .mat file"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", nargs="+", help=RUN_OR_FILE_HELP)
    parser.add_argument(
        "--series", action="store_true", help="show the whole series or scan that RUN is part of"
    )
    options.add_catalog(parser)
    options.add_out(parser, "the page (default: krism-UID.html); a .png gets a one-figure summary")
    results.add_reconstruction(parser)
    parser.add_argument(
        "--white-balance",
        type=_white,
        default="auto",
        metavar="auto|none|ROW,COLUMN",
        help="what looks white: an estimate of the lamp (default), nothing, or that pixel",
    )
    parser.add_argument("--open", action="store_true", help="show the page in a browser")
    options.add_json(parser)


def run(args: Namespace) -> None:
    if all(map(is_exported, args.run)):
        path = _write_files(args)
    else:
        with runs_named(args.run, args) as found:
            path = _write_runs(found, args)
    if args.json:
        options.print_json({"out": str(path)})
    announce(path, args)


def is_exported(name: str) -> bool:
    """Whether a name is a result's file. A run's has no suffix, though a range seems to."""
    return bool(Path(name).suffix) and not (_is_pack(name) or re.fullmatch(r"\d+\.\.\d+", name))


def cube_in_file(name: str, args: Namespace) -> "LowRankCube":
    from krism.files.results import read_result

    return _as_asked(read_result(name), args)


@contextmanager
def runs_named(names: Sequence[str], args: Namespace) -> Iterator[list["StoredRun"]]:
    """The runs of a pack, or those that names select from the catalog."""
    from profiles.catalog.runs import acquisitions, open_runs

    if len(names) > 1 and any(is_exported(name) or _is_pack(name) for name in names):
        raise InputError("give runs, or results' files, or one pack, but no mixture of them")
    if _is_pack(names[0]):
        if not Path(names[0]).expanduser().is_file():
            raise InputError(f"there is no pack {names[0]}; check its name")
        with open_runs(names[0]) as packed:
            held = [one for one in packed.newest_first() if one.kind == "acquisition"]
            yield _without_questions(acquisitions(packed, [one.uid for one in held] or ["last"]))
        return
    with options.catalog_of(args) as catalog:
        # Right after a calibration, that is what its user means by the last run.
        is_last = args.command == "report" and list(names) == ["last"]
        if is_last and (newest := catalog.find("last")).kind == "calibration":
            yield [newest]
        else:
            yield _without_questions(acquisitions(catalog, names))


def destination(args: Namespace, stem: str) -> Path:
    from krism.files.atomic import check_writable

    path = check_writable(args.out or f"{stem}.html", args.overwrite)
    if path.suffix.lower() not in (".html", ".htm", ".png"):
        raise InputError(f"a report cannot be written as {path.name}; end it with .html or .png")
    return path


def announce(path: Path, args: Namespace) -> None:
    """Say where a page was written, and show it if --open was given."""
    if not args.json:
        print(f"report written to {path}")
    if args.open:
        import webbrowser

        webbrowser.open(path.resolve().as_uri())


def _white(text: str) -> str | tuple[int, int] | None:
    if point := re.fullmatch(r"(\d+), ?(\d+)", text):
        return int(point[1]), int(point[2])
    if text not in ("auto", "none"):
        raise ArgumentTypeError(f"give auto, none or a pixel such as 120,80, not {text!r}")
    return None if text == "none" else text


def _is_pack(name: str) -> bool:
    return Path(name).suffix.lower() in (".krism", ".zip")


def _without_questions(found: list["StoredRun"]) -> list["StoredRun"]:
    from krism.questions import READERS

    if not (cubes := [one for one in found if one.header.get("method") not in READERS]):
        raise InputError("no cube was acquired there; `krism replay` gives a question's answer")
    return cubes


def _as_asked(cube: "LowRankCube", args: Namespace) -> "LowRankCube":
    if results.reconstruction_of(args).keys() - {"rank"}:
        raise InputError("a file holds no frames to reconstruct again; give its run instead")
    return cube if args.rank is None else cube.truncated(args.rank)


def _write_files(args: Namespace) -> Path:
    from krism.report.series import evenly, read_series_file

    path = destination(args, Path(args.run[0]).stem)
    if len(args.run) > 1:
        cubes = [cube_in_file(name, args) for name in evenly(args.run)]
        return _write_series(path, cubes, {}, len(args.run), args)
    if series := read_series_file(args.run[0]):
        cubes, positions, count = series
        return _write_series(path, [_as_asked(c, args) for c in cubes], positions, count, args)
    return _write_result(path, cube_in_file(args.run[0], args), (), {}, args)


def _write_runs(found: list["StoredRun"], args: Namespace) -> Path:
    from krism.report.series import evenly
    from plans.records.results import replay
    from plans.records.stored_series import axes_of, series_of

    found = series_of(found[0]) if args.series and len(found) == 1 else found
    if len(found) == 1:
        return _write_run(found[0], args)
    found = sorted(found, key=lambda stored: stored.start["time"])
    path = _page_only(destination(args, f"krism-{found[0].uid[:8]}-series"))
    cubes = [replay(stored, **results.reconstruction_of(args)) for stored in evenly(found)]
    axes, places = axes_of(cubes)
    positions = {motor: [axes[motor][at[n]] for at in places] for n, motor in enumerate(axes)}
    return _write_series(path, cubes, positions, len(found), args)


def _page_only(path: Path) -> Path:
    if path.suffix.lower() == ".png":
        raise InputError("a series has no summary in one figure; write its report as .html")
    return path


def _write_series(path: Path, cubes: list, positions: Any, count: int, args: Namespace) -> Path:
    from krism.report import write_series_report

    return write_series_report(
        _page_only(path), cubes, positions, args.overwrite, white=args.white_balance, total=count
    )


def _write_run(stored: "StoredRun", args: Namespace) -> Path:
    from krism.report import write_calibration_report
    from plans import calibration_records
    from plans.records.record import header_of
    from plans.records.results import Acquisition

    start, header, stop = stored.start, header_of(stored), stored.stop
    path = destination(args, f"krism-{start['uid'][:8]}")
    details = {key: value for key, value in start.items() if key not in ("krism", "num_points")}
    details |= {"instrument": header["instrument"], "status": stop.get("exit_status", "unfinished")}
    if header["kind"] != calibration_records.KIND:
        choices = results.reconstruction_of(args)
        acquisition = Acquisition.stored_in(stored, skip_damaged=choices.get("skip_damaged", False))
        cube = acquisition.reconstruct(**choices)
        if not args.json and (header.get("series") or header.get("scan")):
            print("this run is one of several, which --series shows together", file=sys.stderr)
        return _write_result(path, cube, acquisition.frames, details, args)
    if path.suffix.lower() == ".png" or results.reconstruction_of(args).keys() - {"skip_damaged"}:
        raise InputError("a calibration has no cube; write its report as .html, with no estimator")
    return write_calibration_report(
        path,
        calibration_records.report_steps(stored, stored.catalog),
        details | {key: header.get(key) for key in ("certificate", "version")},
        [stop["reason"]] if stop.get("reason") else [],
        args.overwrite,
    )


def _write_result(path: Path, cube: Any, frames: Any, details: dict, args: Namespace) -> Path:
    from krism import report

    if path.suffix.lower() == ".png":
        return report.write_summary(path, cube, args.overwrite, white=args.white_balance)
    return report.write_report(
        path, cube, frames, details, args.overwrite, white=args.white_balance
    )
