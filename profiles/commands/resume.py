"""Finish an unfinished acquisition, without taking its stored frames again."""

from argparse import ArgumentParser, Namespace

from profiles.commands import options, results


def add_arguments(parser: ArgumentParser) -> None:
    options.add_run(parser)
    options.add_session(parser, default="the run's own")
    results.add_arguments(parser)


def run(args: Namespace) -> None:
    from plans.in_force import require_white_reference
    from plans.record import header_of
    from plans.results import KIND, calibration_of, require_unfinished
    from profiles.catalog.lookup import find_run

    with options.catalog_of(args) as catalog:
        stored = find_run(catalog, args.run)
        results.check(args, header_of(stored, KIND)["method"])
        require_unfinished(stored)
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
    with options.session_of(args) as session:
        from plans.acquisition import resume

        acquired = session.run(resume(session.instrument, session.catalog[start["uid"]]))
    results.deliver_acquired(args, acquired)
