"""Acquire one cube, or a series of them, and store each run."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from krism.errors import InputError
from krism.methods import DEFAULT_METHOD, METHODS
from krism.methods.spec import OPTIONS, RunSpec, check_series
from profiles.commands import options, results

if TYPE_CHECKING:
    from profiles.session import Session

# --seed is the simulated bench's.
_FLAGGED = [name for name, about in OPTIONS.items() if about["flag"]]
_PLANS_OWN = ("method", "nominal", "sample", "notes", "md")


def add_arguments(parser: ArgumentParser) -> None:
    options.add_session(parser)
    parser.add_argument(
        "--live",
        nargs="?",
        const="",
        metavar="FILE.png",
        help="show the run in a window, or a file",
    )
    run = parser.add_argument_group(
        "frames and light", "A budget of light or time is spread over all the frames."
    )
    run.add_argument(
        "--method",
        help=f"{', '.join(METHODS)}, or module:function "
        f"(default: {DEFAULT_METHOD}, or lanczos with --steps)",
    )
    options.add_keywords(run, "--argument", "an argument of the method, such as offset=0.1")
    options.add_run_options(parser, run, _FLAGGED)
    series = parser.add_argument_group(
        "time series", "--out FILE.nc gets a time axis. Any other FILE is numbered for each run."
    )
    series.add_argument("--repeat", type=int, metavar="N", help="make N runs, each from the last")
    series.add_argument(
        "--every",
        dest="every_s",
        type=float,
        metavar="SECONDS",
        help="from one run's start to the next (default: 0)",
    )
    results.add_arguments(parser, stored=False)


def run(args: Namespace) -> None:
    if args.repeat is not None:
        check_series(args.repeat, args.every_s or 0.0)
    elif args.every_s is not None:
        raise InputError("--every needs --repeat, which says how many runs to make")
    keywords = options.run_options(args, ["method", *_FLAGGED]) | dict(args.argument)
    method = _checked_spec(args, keywords).name
    if args.repeat is not None:
        output = results.SeriesOutput(args, method, args.repeat)
        with _session(args) as session, output:
            from plans.acquisition import acquire_series

            timing = (args.repeat, args.every_s or 0.0)
            session.run(acquire_series(session.instrument, *timing, each=output.add, **keywords))
        return
    results.check(args, method)
    with _session(args) as session:
        from plans.acquisition import acquire
        from plans.records.results import HeadStart

        early = HeadStart(**results.reconstruction_of(args))
        acquired = session.run(acquire(session.instrument, on_frames=early, **keywords))
        session.close()
        results.deliver(args, early.cube_of(acquired.acquisition), **results.figures_of(acquired))


def _checked_spec(args: Namespace, keywords: dict[str, Any]) -> RunSpec:
    """Refuse at once what needs no instrument to be found wrong."""
    given = {name: value for name, value in keywords.items() if name not in _PLANS_OWN}
    spec = RunSpec.of(keywords.get("method"), **given)
    if keywords["md"]:
        from profiles.catalog.values import check_metadata

        check_metadata(keywords["md"])
    if spec != RunSpec():
        from krism.instrument.calibration import Calibration
        from krism.instrument.exposure import check_spec
        from krism.methods.running import Running

        check_spec(spec, design := options.profile_of(args).design)
        if spec.name in METHODS and spec.method_arguments():
            # A method checks its arguments before its first request.
            Running(spec, Calibration.nominal(design).optics()).close()
    return spec


@contextmanager
def _session(args: Namespace) -> Iterator["Session"]:
    with ExitStack() as undo:
        view = None
        if args.live is not None:
            from profiles.views import LiveView, on_show

            view = undo.enter_context(on_show(LiveView, args.live or None))
        session = undo.enter_context(options.session_of(args))
        from plans.acquisition import check_reconstruction

        wanted = {"reflectance": args.reflectance}
        check_reconstruction(session.instrument, None, args.nominal, wanted)
        if view is not None:
            session.RE.subscribe(view)
        yield session
