"""Finish an unfinished acquisition, without taking its stored frames again."""

from argparse import ArgumentParser, Namespace

from profiles.commands import options, results


def add_arguments(parser: ArgumentParser) -> None:
    options.add_run(parser)
    options.add_session(parser, default="the run's own")
    parser.add_argument(
        "--skip-damaged",
        action="store_true",
        help="keep the frames before the first that is damaged, and take the rest again",
    )
    results.add_arguments(parser, stored=False)


def run(args: Namespace) -> None:
    from plans.in_force import require_white_reference
    from plans.records import record
    from plans.records.results import KIND, calibration_of, require_unfinished
    from plans.resuming import shots_to_keep

    with options.catalog_of(args) as catalog:
        stored = record.find_run(catalog, args.run)
        results.check(args, record.header_of(stored, KIND)["method"])
        require_unfinished(stored)
        shots = shots_to_keep(stored, args.skip_damaged)
        if args.reflectance:
            require_white_reference(calibration_of(stored))
        start = stored.metadata["start"]
    if args.profile is None:
        args.catalog = options.catalog_location(args)
        origin = start.get("profile", {})
        args.profile = origin.get("source")
        for name in options.SIMULATION_FLAGS:
            if getattr(args, name) is None:
                setattr(args, name, origin.get(name))
    # A simulated bench that started afresh would repeat the noise of the stored frames.
    with options.session_of(args, restarts=len(shots) + 1) as session:
        from plans.acquisition import resume

        plan = resume(session.instrument, start["uid"], skip_damaged=args.skip_damaged)
        acquired = session.run(plan)
    results.deliver_acquired(args, acquired)
