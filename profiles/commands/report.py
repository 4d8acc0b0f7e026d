"""Write a run as one HTML page that works offline.

RUN may be an acquisition, a step of a calibration, or a result's .npz, .nc, .h5 or .mat file.
"""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from krism.errors import InputError
from profiles.commands import exported, options, results


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help=exported.RUN_OR_FILE_HELP)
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
    if (cube := exported.cube_in_file(args.run, args)) is not None:
        path = _write_result(_destination(args, Path(args.run).stem), cube, (), {}, args)
    else:
        from profiles.catalog.lookup import find_run

        with options.catalog_of(args) as catalog:
            path = _write_run(find_run(catalog, args.run), catalog, args)
    if args.json:
        options.print_json({"out": str(path)})
    exported.announce_page(path, args)


def _white(text: str) -> str | tuple[int, int] | None:
    if point := re.fullmatch(r"(\d+), ?(\d+)", text):
        return int(point[1]), int(point[2])
    if text not in ("auto", "none"):
        raise ArgumentTypeError(f"give auto, none or a pixel such as 120,80, not {text!r}")
    return None if text == "none" else text


def _destination(args: Namespace, stem: str) -> Path:
    from krism.files.atomic import check_writable

    path = check_writable(args.out or f"{stem}.html", args.overwrite)
    if path.suffix.lower() not in (".html", ".htm", ".png"):
        raise InputError(f"a report cannot be written as {path.name}; end it with .html or .png")
    return path


def _write_run(stored: Any, catalog: Any, args: Namespace) -> Path:
    from krism.report import write_calibration_report
    from plans import calibration_records
    from plans.records.record import header_of
    from plans.records.results import Acquisition

    start, header = stored.metadata["start"], header_of(stored)
    path = _destination(args, f"krism-{start['uid'][:8]}")
    stop = stored.metadata.get("stop") or {}
    details = {key: value for key, value in start.items() if key not in ("krism", "num_points")}
    details |= {"instrument": header["instrument"], "status": stop.get("exit_status", "unfinished")}
    if header["kind"] != calibration_records.KIND:
        choices = results.reconstruction_of(args)
        acquisition = Acquisition.stored_in(stored, skip_damaged=choices.get("skip_damaged", False))
        cube = acquisition.reconstruct(**choices)
        return _write_result(path, cube, acquisition.frames, details, args)
    if path.suffix.lower() == ".png" or results.reconstruction_of(args).keys() - {"skip_damaged"}:
        raise InputError("a calibration has no cube; write its report as .html, with no estimator")
    return write_calibration_report(
        path,
        calibration_records.report_steps(stored, catalog),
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
