"""Calibrate the instrument, and print what was found.

With no option it runs every step in order. Each step is stored as a run. The last whole
calibration stays in force until every step of a new one has passed.
"""

import time
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from krism.calibration.names import CHECK, STEP_NAMES, WHITE
from krism.errors import KrismError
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
    options.add_out(parser, "write a page with each step's picture (.html)")
    options.add_json(parser)


def run(args: Namespace) -> None:
    if args.out:
        from krism.files.atomic import check_writable

        check_writable(args.out, args.overwrite)
    if args.refit:
        _refit(args)
    else:
        _calibrate(args)


def _calibrate(args: Namespace) -> None:
    started_s, failure = time.monotonic(), None
    with options.session_of(args) as session:
        from plans.calibration import CalibrationFailed, calibrate, calibrate_step

        instrument = session.instrument
        if args.step:
            plan = calibrate_step(instrument, args.step, certificate=args.certificate)
        else:
            plan = calibrate(instrument, start=args.start, certificate=args.certificate)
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
        "seconds": time.monotonic() - started_s,
    }
    _deliver(args, progress.outcomes, summary)
    if failure:
        raise failure
    if args.json:
        return
    if stored.missing_steps:
        print(f"Not yet in force: go on with `krism calibrate --from {stored.missing_steps[0]}`.")
    else:
        verdict = "still holds" if args.step == CHECK else "is now in force"
        print(f"Calibration {str(stored.uid)[:8]} of {instrument.label} {verdict}.")


def _refit(args: Namespace) -> None:
    with options.catalog_of(args) as catalog:
        from plans.calibration_records import refit
        from profiles.catalog.lookup import find_run

        stored = find_run(catalog, args.refit)
        outcome = refit(stored, certificate=args.certificate)
        start = stored.metadata["start"]
    summary = {"instrument": start["krism"]["instrument"], "uid": start["uid"]}
    _deliver(args, {start["uid"]: outcome}, summary)
    if not outcome.passed:
        raise KrismError(f"the {outcome.step} step does not pass: {outcome.advice}")


def _deliver(args: Namespace, outcomes: Mapping[str, "Outcome"], summary: dict[str, Any]) -> None:
    if args.json:
        steps = [{"uid": uid} | outcome.to_json() for uid, outcome in outcomes.items()]
        passed = all(outcome.passed for outcome in outcomes.values())
        options.print_json({"passed": passed, **summary, "steps": steps})
    else:
        for uid, outcome in outcomes.items():
            print(f"{outcome.summary()}  run {uid[:8]}", *outcome.table(), "", sep="\n")
    if args.out:
        from krism.calibration.pictures import report_step
        from krism.report import write_calibration_report

        pages = [report_step(outcome) for outcome in outcomes.values()]
        details = {"instrument": summary["instrument"], "run": list(outcomes)[-1]}
        write_calibration_report(args.out, pages, details=details, overwrite=args.overwrite)
