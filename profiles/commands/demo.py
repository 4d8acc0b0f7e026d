"""Calibrate a simulated bench of realistic parts, acquire a cube, and write a report."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krism.errors import InputError
from profiles.commands import options, results

if TYPE_CHECKING:
    from plans.acquisition import Acquired
    from plans.calibration import Calibrated


def add_arguments(parser: ArgumentParser) -> None:
    options.add_profile(parser, default="sim")
    parser.add_argument(
        "--out",
        metavar="FOLDER",
        default="krism-demo",
        help="for the picture and the reports, which replace the last demo's (default: krism-demo)",
    )
    parser.add_argument("--catalog", help="a folder or a Tiled URL (default: FOLDER/catalog)")
    options.add_json(parser)
    parser.set_defaults(profile="sim", seed=1, realistic=True, attach=False)


def run(args: Namespace) -> None:
    from profiles.profile import load_profile

    if not load_profile(args.profile).simulation:
        raise InputError("the demo runs on a simulated profile; on a bench, use `krism calibrate`")
    folder = Path(args.out).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    args.catalog = args.catalog or str(folder / "catalog")

    def say(*lines: str) -> None:
        if not args.json:
            print(*lines, sep="\n", flush=True)

    say("Starting the simulated bench.")
    with options.session_of(args) as session:
        from plans.acquisition import acquire
        from plans.calibration import calibrate

        say(f"Calibrating {session.instrument.label} from camera frames alone. This takes a while.")
        calibrated = session.run(calibrate(session.instrument, quiet=True))
        say(*(outcome.summary() for outcome in calibrated.outcomes.values()), "Acquiring.")
        sample = Path(session.profile.origin["scene"]).stem
        acquired = session.run(acquire(session.instrument, sample=sample))
    summary = _write(folder, calibrated, acquired)
    if args.json:
        options.print_json(summary)
    say(
        results.describe(summary),
        *(f"  {summary[name]}" for name in ("picture", "report", "calibration_report")),
        f"Next, try: krism runs --catalog {args.catalog}",
    )


def _write(folder: Path, calibrated: "Calibrated", acquired: "Acquired") -> dict[str, Any]:
    from krism import report
    from plans.calibration_records import report_step

    acquisition = acquired.acquisition
    cube = acquisition.reconstruct()
    outcomes, stored = calibrated.outcomes, calibrated.stored
    steps = [report_step(one.to_json(), calibrated.pictures[uid]) for uid, one in outcomes.items()]
    about = {"instrument": cube.provenance["instrument"], "uid": stored.uid, "time": stored.time}
    paths = {
        "picture": report.write_summary(folder / "result.png", cube, overwrite=True),
        "report": report.write_report(
            folder / "report.html", cube, acquisition.frames, overwrite=True
        ),
        "calibration_report": report.write_calibration_report(
            folder / "calibration.html", steps, about, overwrite=True
        ),
    }
    files = {name: str(path) for name, path in paths.items()}
    return results.summarise(cube) | results.figures_of(acquired) | files
