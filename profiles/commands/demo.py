"""Calibrate a simulated bench of realistic parts, acquire a cube, and write a report."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krism.errors import InputError
from profiles.commands import options, results
from profiles.locations import shown

if TYPE_CHECKING:
    from krism.cube import LowRankCube
    from plans.acquisition import Acquired
    from plans.calibration import Calibrated
    from profiles.session import Session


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
        truth = _true_scene(session)
    summary = _write(folder, calibrated, acquired, truth)
    if args.json:
        options.print_json(summary)
    files = {
        summary["picture"]: "the cube, with the true spectra",
        summary["report"]: "the cube to explore, and how far to trust it",
        summary["calibration_report"]: "what calibration found",
        shown(args.catalog): "every raw frame",
    }
    size_mb = sum(path.stat().st_size for path in folder.rglob("*")) / 1e6
    say(
        results.describe(summary),
        f"Against the true scene, the PSNR is {summary['psnr_db']:.1f} dB.",
        *(f"  {path:{max(map(len, files))}}  {meaning}" for path, meaning in files.items()),
        f"{folder} now holds {size_mb:.0f} MB. You can delete it at any time.",
        "Next, try:",
        *(f"  {line}" for line in _next_commands(args, folder)),
    )


def _true_scene(session: "Session") -> "LowRankCube":
    """It serves only to score the finished cube. As factors, it takes little memory meanwhile."""
    from krism import read_cube
    from krism.report.comparison import factorised

    with tempfile.TemporaryDirectory() as scratch:
        session.connection.save_true_scene(path := Path(scratch, "scene.npz"))
        scene = read_cube(path)
    assert scene.wavelengths_nm is not None
    return factorised(scene.data, scene.wavelengths_nm)


def _next_commands(args: Namespace, folder: Path) -> list[str]:
    """Lines to paste, for the demo's own bench. `make demo` activates no environment."""
    program = shutil.which("krism", path=sysconfig.get_path("scripts"))
    if program is None:
        start = [sys.executable, "-m", "profiles"]
    elif program == shutil.which("krism"):
        start = ["krism"]
    else:
        start = [os.path.relpath(program) if Path.cwd() in Path(program).parents[1:] else program]
    catalog = ["--catalog", shown(args.catalog)]
    bench = ["--profile", args.profile, "--seed", str(args.seed), "--realistic"]
    if args.realistic is not True:
        bench.append(",".join(args.realistic))
    for name in ("pattern_diffraction", "allow_for_diffraction"):
        if (wanted := getattr(args, name)) is not None:
            bench.append(("--" if wanted else "--no-") + name.replace("_", "-"))
    commands = [
        ["runs", *catalog],
        ["replay", "last", *catalog, "--out", str(folder / "cube.nc"), "--overwrite"],
        ["acquire", *bench, *catalog, "--scene", "dyes"],
    ]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return [join([*start, *command]) for command in commands]


def _write(
    folder: Path, calibrated: "Calibrated", acquired: "Acquired", truth: "LowRankCube"
) -> dict[str, Any]:
    from krism import report
    from plans.calibration_records import report_step

    acquisition = acquired.acquisition
    cube = acquisition.reconstruct()
    keywords: dict[str, Any] = {"overwrite": True, "truth": truth}
    outcomes, stored = calibrated.outcomes, calibrated.stored
    steps = [report_step(one.to_json(), calibrated.pictures[uid]) for uid, one in outcomes.items()]
    about = {"instrument": cube.provenance["instrument"], "uid": stored.uid, "time": stored.time}
    paths = {
        "picture": report.write_summary(folder / "result.png", cube, **keywords),
        "report": report.write_report(folder / "report.html", cube, acquisition.frames, **keywords),
        "calibration_report": report.write_calibration_report(
            folder / "calibration.html", steps, about, overwrite=True
        ),
    }
    files = {name: str(path) for name, path in paths.items()}
    return (
        results.summarise(cube)
        | results.figures_of(acquired)
        | files
        | {"psnr_db": report.against_truth(cube, truth).psnr_db}
    )
