"""Acquire one cube, or a series of them, and store each run."""

from argparse import ArgumentParser, Namespace
from typing import Any

from krism.errors import InputError
from profiles.commands import options, results


def add_arguments(parser: ArgumentParser) -> None:
    options.add_session(parser)
    parser.add_argument(
        "--method",
        help="block, lanczos, scan, hadamard, rowcol, multiplexed, or module:function "
        "(default: the Krylov method that measures best, or lanczos with --steps)",
    )
    parser.add_argument("--steps", type=int, help="the paper's Lanczos, with so many pairs")
    parser.add_argument("--max-frames", type=int, help="the most coded frames (default: 22)")
    parser.add_argument("--time-budget", type=float, metavar="SECONDS", help="end within this time")
    options.add_keywords(parser, "--argument", "an argument of the method, such as offset=0.1")
    parser.add_argument(
        "--nominal", action="store_true", help="trust the design values, with no calibration"
    )
    parser.add_argument("--sample", default="", help="the sample's name")
    parser.add_argument("--notes", default="", help="free text, stored with the run")
    options.add_keywords(parser, "--metadata", "more to store with the run, such as batch=7")
    light = parser.add_argument_group("light")
    seconds: dict[str, Any] = {"type": float, "metavar": "SECONDS"}
    light.add_argument("--exposure", help="of every frame (default: automatic)", **seconds)
    light.add_argument("--max-open", help="the longest that the shutter is open in all", **seconds)
    light.add_argument("--filter", help="a filter's name, or open (default: as the wheel stands)")
    series = parser.add_argument_group(
        "time series", "--out FILE.nc gets a time axis. Any other FILE is numbered for each run."
    )
    series.add_argument("--repeat", type=int, metavar="N", help="make N runs, each from the last")
    series.add_argument("--every", help="from one run's start to the next (default: 0)", **seconds)
    results.add_arguments(parser, stored=False)


def run(args: Namespace) -> None:
    if args.every is not None and args.repeat is None:
        raise InputError("--every needs --repeat, which says how many runs to make")
    if args.repeat is not None:
        from profiles.commands import series

        series.run(args, _plan_arguments(args))
        return
    results.check(args, args.method)
    reconstruction = results.EarlyReconstruction(args)
    with options.session_of(args) as session:
        from plans.acquisition import acquire

        results.check_white(args, session)
        session.RE.subscribe(reconstruction)
        plan = acquire(session.instrument, on_frames=reconstruction.begin, **_plan_arguments(args))
        acquired = session.run(plan)
    cube = reconstruction.cube_of(acquired.acquisition)
    results.deliver(args, cube, **results.figures_of(acquired))


def _plan_arguments(args: Namespace) -> dict[str, Any]:
    arguments = {
        "method": args.method,
        "steps": args.steps,
        "max_frames": args.max_frames,
        "time_budget_s": args.time_budget,
        "nominal": args.nominal,
        "exposure_s": args.exposure,
        "max_open_s": args.max_open,
        "filter": args.filter,
        "sample": args.sample,
        "notes": args.notes,
        "md": dict(args.metadata),
    }
    return arguments | dict(args.argument)
