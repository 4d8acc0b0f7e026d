"""How long a user waits, beside what the hardware forces. It prints Markdown tables.

python -m benchmarks.pace [--repeats 3] [--scene SCENE] [--nominal]

Each command is a whole process, with its bytecode compiled, and the IOC is already running.
A figure is the median of the repeats. Hadamard and the plain scan run once. It needs Linux.
"""

import argparse
import compileall
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import plans
import profiles
from benchmarks.pace_scan import plain_scan_seconds
from krism_devices.network import free_port
from plans.records.results import Acquisition
from profiles.profile import BUILTIN_FOLDER
from profiles.session import Session
from profiles.views import LiveView

ROOT = Path(__file__).parents[1]
KRISM = (sys.executable, "-m", "profiles")
FAST_PARTS = """name = "fast"
[simulation]
[input_rotator]
settle_s = 0.001
[output_rotator]
settle_s = 0.001
[panel]
settle_s = 0.02
[camera]
readout_s = 0.01
"""
# A child's peak memory includes its parent's at the fork, so a small process starts each command.
MEASURE = """
import json, resource, subprocess, sys, time
began_s = time.perf_counter()
output = subprocess.run(sys.argv[1:], stdout=subprocess.PIPE, text=True, check=True).stdout
took_s = time.perf_counter() - began_s
print(json.dumps([took_s, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6, output]))
"""


class Timing(NamedTuple):
    """A time, and the time that it is compared with."""

    seconds: float
    basis_s: float


def command(*words: object) -> tuple[float, float, str]:
    """A process's seconds, its peak memory in GB, and what it printed."""
    measuring = [sys.executable, "-c", MEASURE, *map(str, words)]
    return tuple(json.loads(subprocess.check_output(measuring, cwd=ROOT)))


def seconds_of(work: Callable[[], object]) -> float:
    began_s = time.perf_counter()
    work()
    return time.perf_counter() - began_s


@contextmanager
def serving(profile: Path, scene: str) -> Iterator[None]:
    words = [*KRISM, "ioc", "--profile", str(profile), "--scene", scene]
    with subprocess.Popen(words, stdout=subprocess.PIPE, cwd=ROOT) as ioc:
        try:
            if not ioc.stdout.readline():
                raise SystemExit("the IOC did not start")
            yield
        finally:
            ioc.terminate()


def run_alone(session: Session, **arguments: Any) -> Timing:
    """From a run's start document to its stop document, beside its floor."""
    acquired = session.run(plans.acquire(session.instrument, **arguments))
    documents = session.runs[acquired.uid].metadata
    return Timing(documents["stop"]["time"] - documents["start"]["time"], acquired.floor_seconds)


class Report:
    def __init__(self, repeats: int) -> None:
        self.repeats = repeats
        self.peaks_gb: dict[str, float] = {}
        print("| Work | Time | Beside | Ratio |\n|---|--:|---|--:|")

    def row(self, work: str, timings: list[Timing], basis: str) -> Timing:
        seconds, basis_s = (median(column) for column in zip(*timings, strict=True))
        ratio = median(timing.seconds / timing.basis_s for timing in timings)
        cells = (work, f"{seconds:.2f} s", f"{basis}, {basis_s:.2f} s", f"{ratio:.2f} ×")
        print("|", " | ".join(cells), "|", flush=True)
        return Timing(seconds, basis_s)

    def repeated(self, measure: Callable[[], Timing]) -> list[Timing]:
        return [measure() for _ in range(self.repeats)]

    def acquire_command(self, name: str, *flags: object) -> Timing:
        seconds, peak_gb, output = command(*KRISM, "acquire", *flags, "--json")
        self.peaks_gb[name] = max(peak_gb, self.peaks_gb.get(name, 0))
        return Timing(seconds, json.loads(output)["floor_seconds"])

    def memory(self) -> None:
        print("\n| Peak memory of `krism acquire` | Measured |\n|---|--:|")
        for name, peak_gb in self.peaks_gb.items():
            print(f"| on the {name} bench | {peak_gb:.2f} GB |")


def measure_commands(report: Report, bench: list[object], folder: Path, nominal: bool) -> None:
    catalog = ("--catalog", folder / "runs")
    flags = [*bench, *catalog, "--out", folder / "cube.npz", *["--nominal"] * nominal]

    def acquire() -> Timing:
        (folder / "cube.npz").unlink(missing_ok=True)
        return report.acquire_command("ideal", *flags)

    def runs() -> Timing:
        importing_s = command(sys.executable, "-c", "import numpy, scipy.linalg")[0]
        return Timing(command(*KRISM, "runs", *catalog)[0], importing_s)

    work = "The whole of `krism acquire --attach --out cube.npz`"
    report.row(work, report.repeated(acquire), "the floor")
    report.row("`krism runs`", report.repeated(runs), "importing NumPy and SciPy")


def measure_session(report: Report, session: Session, folder: Path, nominal: bool) -> None:
    stored = Acquisition.stored_in(session.runs[-1])
    stored.reconstruct()

    def replay() -> Timing:
        replay_s = command(*KRISM, "replay", "last", "--catalog", session.location)[0]
        return Timing(replay_s, seconds_of(stored.reconstruct))

    def run(**arguments: Any) -> Timing:
        # Every run then begins with a change of the light path, as it does after another.
        session.instrument.mode.set("image").wait()
        return run_alone(session, nominal=nominal, **arguments)

    work = "The whole of `krism replay`"
    report.row(work, report.repeated(replay), "its reconstruction")
    run()
    alone = report.row("The run alone", report.repeated(run), "the floor")
    plain = Timing(plain_scan_seconds(session, session.runs[-1], folder / "tiled"), alone.basis_s)
    report.row("The same frames by `list_scan` and `TiledWriter`", [plain], "the floor")
    with LiveView(folder / "view.png") as view:
        token = session.RE.subscribe(view)

        def watched() -> Timing:
            timing = Timing(run().seconds, alone.seconds)
            view.wait()
            return timing

        watched()
        timings = report.repeated(watched)
        session.RE.unsubscribe(token)
    report.row("The run with the live view", timings, "the run alone")
    report.row("Hadamard's run", [run(method="hadamard")], "the floor")


def measure_fast_parts(report: Report, folder: Path, scene: str) -> None:
    (folder / "fast.toml").write_text(FAST_PARTS)
    with profiles.open_session(folder / "fast.toml", folder / "runs", scene=scene) as session:
        run_alone(session, nominal=True)
        timings = report.repeated(lambda: run_alone(session, nominal=True))
    work = "The run with fast parts: rotators 1 ms, panel 20 ms, readout 10 ms"
    report.row(work, timings, "the floor")


def measure_realistic(report: Report, folder: Path, scene: str) -> None:
    """With the basic effects, and with a simulator that each command starts for itself."""
    flags = ("--realistic", "basic", "--scene", scene, "--nominal", "--catalog", folder / "real")

    def whole() -> Timing:
        (folder / "real.npz").unlink(missing_ok=True)
        return report.acquire_command("realistic", *flags, "--out", folder / "real.npz")

    report.row(
        "The whole of `krism acquire --realistic basic`", report.repeated(whole), "the floor"
    )
    with profiles.open_session("sim", folder / "real", scene=scene, realistic="basic") as session:
        floor_s = run_alone(session, nominal=True).basis_s

        def to_cube() -> Timing:
            return Timing(seconds_of(lambda: session.acquire(nominal=True)), floor_s)

        report.row("`session.acquire()` on that bench", report.repeated(to_cube), "the floor")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", default="sim", choices=("sim", "sim-small"))
    parser.add_argument("--scene", default="colour-checker", help="a built-in name or a file")
    parser.add_argument("--repeats", type=int, default=3, help="of each measurement")
    parser.add_argument("--nominal", action="store_true", help="save the time of a calibration")
    args = parser.parse_args()
    scene = str(Path(args.scene).resolve()) if Path(args.scene).is_file() else args.scene
    warnings.simplefilter("ignore")
    for package in ("krism", "krism_devices", "plans", "profiles", "sim_iocs"):
        compileall.compile_dir(ROOT / package, quiet=1)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        profile = folder / "bench.toml"
        design = (BUILTIN_FOLDER / f"{args.profile}.toml").read_text()
        profile.write_text(f"{design}\n[ioc]\nport = {free_port()}\n")
        bench = ["--profile", profile, "--attach"]
        with serving(profile, scene):
            if not args.nominal:
                took_s = command(*KRISM, "calibrate", *bench, "--catalog", folder / "runs")[0]
                print(f"The whole of `krism calibrate` takes {took_s:.0f} s.\n")
            report = Report(args.repeats)
            measure_commands(report, bench, folder, args.nominal)
            with profiles.open_session(profile, folder / "runs", attach=True) as session:
                measure_session(report, session, folder, args.nominal)
        measure_fast_parts(report, folder, scene)
        measure_realistic(report, folder, scene)
    report.memory()


if __name__ == "__main__":
    main()
