"""Finish an unfinished acquisition, without taking its stored frames again.

If it is part of a series that was cut short, the rest of the series follows.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from typing import Any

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
    from plans.records import record
    from plans.records.results import calibration_of, replay
    from plans.records.stored_series import series_of
    from plans.records.unfinished import resumable_shots, series_to_finish

    with options.catalog_of(args) as catalog:
        stored = catalog.find(args.run)
        header, start = record.header_of(stored), stored.start
        is_between_runs = bool(series_to_finish(stored)) and record.is_finished(stored)
        shots = [] if is_between_runs else resumable_shots(stored, args.skip_damaged)
        series, output = header.get("series", {}), None
        if "every_s" in series:
            first = series["index"] + is_between_runs
            output = results.SeriesOutput(args, header["method"], series["count"], first)
        else:
            results.check(args, header["method"])
        if args.reflectance:
            from krism.calibration.reflectance import require_white

            require_white(calibration_of(stored))
    if args.profile is None:
        _take_profile_from(start, args)
    # A simulated bench that started afresh would repeat the noise of the stored frames.
    restarts = len(shots) + 1 + 1000 * series.get("index", 0)
    with options.session_of(args, restarts=restarts) as session:
        from plans.acquisition import resume

        settings = {"skip_damaged": args.skip_damaged, "each": output and output.add}
        if output is None:
            acquired = session.run(resume(session.instrument, start["uid"], **settings))
        else:
            with output:
                members = series_of(session.runs[start["uid"]]) if output.is_one_file else []
                choices = results.reconstruction_of(args)
                for member in sorted(members, key=lambda one: one.start["time"]):
                    if member.header["series"]["index"] < first:
                        output.add_earlier(replay(member, **choices))
                session.run(resume(session.instrument, start["uid"], **settings))
            return
    cube = acquired.acquisition.reconstruct(**results.reconstruction_of(args))
    results.deliver(args, cube, **results.figures_of(acquired))


def _take_profile_from(start: Mapping[str, Any], args: Namespace) -> None:
    args.catalog = options.catalog_location(args)
    origin = dict(start.get("profile", {}))
    args.profile = origin.get("source")
    if start["krism"]["format"] < 3 and origin.get("realistic") is True:
        origin["realistic"] = ["basic"]  # all the effects that the simulator then had
    for name in options.SIMULATION_FLAGS:
        if getattr(args, name) is None:
            setattr(args, name, origin.get(name))
