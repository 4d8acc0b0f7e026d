"""Acquire one cube, and store the run."""

from argparse import ArgumentParser, Namespace

from profiles.commands import options, results


def add_arguments(parser: ArgumentParser) -> None:
    options.add_session(parser)
    parser.add_argument(
        "--method",
        default="lanczos",
        help="lanczos (default), block, scan, hadamard, rowcol, multiplexed, or module:function",
    )
    parser.add_argument(
        "--steps",
        type=int,
        help="the paper's Lanczos, with so many pairs",
    )
    parser.add_argument("--max-frames", type=int, help="the most coded frames (lanczos: 22)")
    parser.add_argument("--time-budget", type=float, metavar="SECONDS", help="end within this time")
    options.add_keywords(parser, "--argument", "an argument of the method, such as offset=0.1")
    parser.add_argument(
        "--nominal", action="store_true", help="trust the design values, with no calibration"
    )
    parser.add_argument("--sample", default="", help="the sample's name")
    parser.add_argument("--notes", default="", help="free text, stored with the run")
    results.add_arguments(parser)


def run(args: Namespace) -> None:
    results.check(args, args.method)
    with options.session_of(args) as session:
        from plans.acquisition import acquire
        from plans.in_force import calibration_in_force, require_white_reference

        if args.reflectance:
            in_force = calibration_in_force(session.instrument, args.nominal)
            require_white_reference(in_force.calibration)
        arguments = {
            "method": args.method,
            "steps": args.steps,
            "max_frames": args.max_frames,
            "time_budget_s": args.time_budget,
            "nominal": args.nominal,
            "sample": args.sample,
            "notes": args.notes,
        }
        acquired = session.run(acquire(session.instrument, **arguments | dict(args.argument)))
    results.deliver_acquired(args, acquired)
