"""Time the aperture's searches, each in a fresh process. Needs a POSIX system.

    python -m benchmarks.aperture [--write]

It fails if the exact search of 32 bits takes 10 s or 500 MB.
"""

import argparse
import json
import os
import subprocess
import sys
import time

from benchmarks.aperture_page import markdown, publish

COMMAND = [sys.executable, "-c", "from profiles.cli import main; raise SystemExit(main())"]
TARGET = "--bits 32"
LIMIT_S, LIMIT_MB = 10, 500
SEARCHES = [
    "--bits 24",
    TARGET,
    "--bits 32 --objective weighted",
    "--bits 32 --objective compact",
    "--bits 36",
    "--bits 32 --heuristic",
    "--bits 64 --heuristic",
    "--bits 128 --heuristic",
]


def measure(flags: str) -> tuple[float, float, float, float]:
    """The smallest magnitude of the DFT, the wall and CPU times in s, and the peak memory in MB."""
    start_s = time.perf_counter()
    command = [*COMMAND, "aperture", "--bands", "256", "--json", *flags.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        result = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    wall_s = time.perf_counter() - start_s
    return result["min_dft"], wall_s, usage.ru_utime + usage.ru_stime, peak_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--write", action="store_true", help="update the docs")
    write = parser.parse_args().write
    results = {flags: measure(flags) for flags in SEARCHES}
    header = ["`krism aperture --bands 256`", "Least DFT", "Wall (s)", "CPU (s)", "Memory (MB)"]
    rows = [
        [f"`{flags}`", *map(format, figures, (".5f", ".1f", ".1f", ".0f"))]
        for flags, figures in results.items()
    ]
    publish("speed", markdown(header, rows), write)
    _, wall_s, _, peak_mb = results[TARGET]
    if wall_s >= LIMIT_S or peak_mb >= LIMIT_MB:
        raise SystemExit(f"{TARGET} missed its limits of {LIMIT_S} s and {LIMIT_MB} MB")


if __name__ == "__main__":
    main()
