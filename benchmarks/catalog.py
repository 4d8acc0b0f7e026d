"""What storing, verifying and listing runs cost, and whether a large catalog slows a command.

    python -m benchmarks.catalog [--runs 100 1000]

All times are CPU time. It fails if verifying reads under 100 MB a second, or if a command takes
twice as long in the larger catalog.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import closing, redirect_stdout
from pathlib import Path
from statistics import median

from plans.documents import documents_of
from profiles import cli
from profiles.catalog.runs import open_runs
from profiles.catalog.writer import RunStore
from tests.catalog.synthetic import store

REPEATS, GREATEST_RATIO, LEAST_MB_PER_S = 5, 2.0, 100.0
KRISM = ("-m", "profiles")


def python_seconds(*arguments: object) -> float:
    """Of a whole Python process, with its start."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def in_turns(*commands: tuple[object, ...]) -> list[float]:
    """Each command's median time. They take turns, so that a busy machine slows all alike."""
    rounds = [[python_seconds(*command) for command in commands] for _ in range(REPEATS)]
    return [median(times) for times in zip(*rounds, strict=True)]


def real_run_figures(scratch: Path) -> tuple[float, float, float]:
    """For an acquisition on `sim`: ms to store a frame, ms to end the run, and MB/s verified."""
    python_seconds(*KRISM, "acquire", "--profile", "sim", "--nominal", "--catalog", scratch / "sim")
    with open_runs(scratch / "sim") as taken:
        documents, size_bytes = list(documents_of(taken[-1])), taken[-1].size_bytes
    rounds = []
    for repeat in range(REPEATS):
        copy, marks = scratch / f"copy-{repeat}", []
        with open_runs(copy, create=True) as runs, closing(RunStore(runs)) as storing:
            for name, document in documents:
                marks.append(time.process_time())
                storing(name, document)
        marks.append(time.process_time())
        with redirect_stdout(None):
            assert cli.main(["verify", "--catalog", str(copy)]) == 0
        verify_s = time.process_time() - marks[-1]
        frames = sum("shot" in document.get("data", ()) for _, document in documents)
        storing_ms, ending_ms = 1e3 * (marks[-2] - marks[0]), 1e3 * (marks[-1] - marks[-2])
        rounds.append((storing_ms / frames, ending_ms, size_bytes / 1e6 / verify_s))
    return tuple(median(figures) for figures in zip(*rounds, strict=True))


def grown(folder: Path, count: int) -> Path:
    with open_runs(folder, create=True) as runs:
        for number in range(len(runs) + 1, count + 1):
            store(runs, scan_id=number, sample=f"sample {number}")
    return folder


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs=2, default=(100, 1000), metavar=("FEW", "MANY"))
    sizes = parser.parse_args().runs
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        frame_ms, ending_ms, rate = real_run_figures(scratch)
        few = grown(scratch / "few", sizes[0])
        many = grown(shutil.copytree(few, scratch / "many"), sizes[1])
        times = {
            command: in_turns(*((*KRISM, *command.split(), "--catalog", at) for at in (few, many)))
            for command in ("runs", "verify last", f"verify {sizes[0] // 2}")
        }
    print(f"Storing a frame with its pattern: {frame_ms:.1f} ms. Ending a run: {ending_ms:.0f} ms.")
    print(f"Verifying: {rate:.0f} MB of stored data a second.\n")
    print(f"| Command | {sizes[0]:,} runs | {sizes[1]:,} runs | Ratio |\n|---|--:|--:|--:|")
    for command, (small, large) in times.items():
        print(f"| `krism {command}` | {small:.2f} s | {large:.2f} s | {large / small:.2f} |")
    return rate < LEAST_MB_PER_S or any(b > GREATEST_RATIO * a for a, b in times.values())


if __name__ == "__main__":
    sys.exit(main())
