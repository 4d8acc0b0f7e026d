"""Calibrate the instrument, and print what was found.

With no option it runs every step in order. Each step is stored as a run. The last whole
calibration stays in force until every step of a new one has passed.
"""

import time
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from krism.calibration.names import CHECK, STEP_NAMES, WHITE
from krism.errors import InputError, KrismError
from profiles.commands import options

if TYPE_CHECKING:
    from krism.calibration.outcome import Outcome


def add_arguments(parser: ArgumentParser) -> None:
    options.add_session(parser)
    only = parser.add_mutually_exclusive_group()
    steps: dict[str, Any] = {"choices": STEP_NAMES, "metavar": "STEP"}
    only.add_argument("--step", help=f"run one step alone: {', '.join(STEP_NAMES)}", **steps)
    only.add_argument("--from", dest="start", help="go on from a step that failed", **steps)
    for flag, meaning in (
        (CHECK, "test whether the calibration in force still holds"),
        (WHITE, "take a white reference, for results as reflectance"),
    ):
        only.add_argument(f"--{flag}", dest="step", action="store_const", const=flag, help=meaning)
    only.add_argument("--refit", metavar="RUN", help=f"fit a stored step again: {options.RUN_HELP}")
    parser.add_argument(
        "--certificate", metavar="FILE", help="the lamp's certificate (default: the profile's)"
    )
    parser.add_argument(
        "--certificate-unit",
        metavar="UNIT",
        help="the unit of its values where the file states none, such as W/m2/nm or photons",
    )
    parser.add_argument(
        "--certificate-column",
        metavar="COLUMN",
        help="the column that holds its values: a heading, or a number counted from 1",
    )
    parser.add_argument(
        "--accept",
        action="store_true",
        help="go on past any limit where there is a fit at all; every cube then says so",
    )
    parser.add_argument(
        "--standard",
        metavar="SHARE|FILE",
        help="with --white: the standard's reflectance, such as 0.5, or its certificate",
    )
    parser.add_argument("--verbose", action="store_true", help="print every figure of each step")
    options.add_out(parser, "write a page with each step's picture (.html)")
    options.add_json(parser)


def run(args: Namespace) -> None:
    if args.standard and args.step != WHITE:
        raise InputError("--standard describes the white reference, so it goes with --white")
    if args.out:
        from krism.files.atomic import check_writable

        check_writable(args.out, args.overwrite)
    if args.refit:
        _refit(args)
    else:
        _calibrate(args)


def _calibrate(args: Namespace) -> None:
    if args.accept and args.step == CHECK:
        raise InputError("--check puts nothing in force, so it takes no --accept")
    started_s, failure = time.monotonic(), None
    with options.session_of(args) as session:
        from plans.calibration import CalibrationFailed, calibrate, calibrate_step, white_reference

        instrument = session.instrument
        certificate = _certificate(args, instrument.design.calibration.lamp_certificate)
        given = {"accept": args.accept, "quiet": args.json, "verbose": args.verbose}
        if args.step == WHITE:
            plan = white_reference(instrument, standard=_standard(args.standard or "1"), **given)
        elif args.step:
            plan = calibrate_step(instrument, args.step, certificate=certificate, **given)
        else:
            plan = calibrate(instrument, start=args.start, certificate=certificate, **given)
        try:
            progress = session.run(plan)
        except CalibrationFailed as failed:
            progress, failure = failed.progress, failed

    stored = progress.stored
    summary = {
        "instrument": instrument.label,
        "uid": stored.uid,
        "in_force": not stored.missing_steps,
        "missing_steps": stored.missing_steps,
        "warnings": list(stored.warnings),
        "seconds": time.monotonic() - started_s,
    }
    _deliver(args, progress.outcomes, progress.pictures, summary, time.time())
    if failure:
        raise failure
    if args.json:
        return
    if stored.missing_steps:
        print(f"Not yet in force: go on with `krism calibrate --from {stored.missing_steps[0]}`.")
        return
    verdict = "still holds" if args.step == CHECK else "is now in force"
    print(f"Calibration {str(stored.uid)[:8]} of {instrument.label} {verdict}.")
    if not (args.verbose or args.out):
        print(f"`krism report {list(progress.outcomes)[-1][:8]}` shows every figure and picture.")
    for warning in stored.warnings:
        print(f"Every cube made with it will warn: {warning}")


def _refit(args: Namespace) -> None:
    with options.catalog_of(args) as catalog:
        from plans.calibration_records import KIND, refit
        from plans.records.record import header_of

        stored = catalog.find(args.refit)
        start, header = stored.metadata["start"], header_of(stored, KIND)
        certificate = _certificate(args, header["certificate"])
        outcome = refit(stored, certificate=certificate, accept=args.accept or None)
    uid, pictures = start["uid"], {}
    if not args.json:
        print(f"{outcome.summary()}  run {uid[:8]}", *outcome.table(), "", sep="\n")
    if args.out:
        from krism.calibration.pictures import picture_bytes

        pictures[uid] = picture_bytes(outcome)
    summary = {"instrument": header["instrument"], "uid": uid}
    _deliver(args, {uid: outcome}, pictures, summary, start["time"])
    if not outcome.passed:
        raise KrismError(f"the {outcome.step} step does not pass: {outcome.advice}")


def _standard(typed: str) -> float | str:
    """A share, a percentage such as 50%, or else a file."""
    try:
        return float(typed.removesuffix("%")) / (100 if typed.endswith("%") else 1)
    except ValueError:
        return typed


def _certificate(args: Namespace, default: str | None) -> str | None:
    """The file that the flags ask for with its options, or None if they ask for nothing."""
    given = {"unit": args.certificate_unit, "column": args.certificate_column}
    written = "".join(f"::{name}={value}" for name, value in given.items() if value)
    path = args.certificate or (default if written else None)
    if written and not path:
        raise InputError("there is no certificate to give a unit or column; add --certificate FILE")
    return path and path + written


def _deliver(
    args: Namespace,
    outcomes: Mapping[str, "Outcome"],
    pictures: Mapping[str, bytes | None],
    summary: dict[str, Any],
    time_s: float,
) -> None:
    reports = {uid: outcome.to_json() for uid, outcome in outcomes.items()}
    if args.json:
        steps = [{"uid": uid} | report for uid, report in reports.items()]
        passed = all(outcome.passed for outcome in outcomes.values())
        options.print_json({"passed": passed, **summary, "steps": steps})
    if args.out:
        from krism.report import write_calibration_report
        from plans.calibration_records import report_step

        pages = [report_step(report, pictures[uid]) for uid, report in reports.items()]
        details = {"instrument": summary["instrument"], "uid": list(reports)[-1], "time": time_s}
        write_calibration_report(args.out, pages, details=details, overwrite=args.overwrite)
