"""The figures of docs/guides/aperture.md. `speed` needs a POSIX system.

    python -m benchmarks.aperture speed [--write]                    each search in a fresh process
    python -m benchmarks.aperture codes [--write] [--scene FILE]...  codes by a whole acquisition
    python -m benchmarks.aperture figure [--write]                   the picture of the two blurs

`speed` fails if the exact search of 32 bits takes 10 s or 500 MB.
"""

import argparse
import csv
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import krism
from krism.aperture import search
from krism.aperture.codes import code_text, measures, parse_code
from krism.aperture.comparison import customary_codes
from krism.aperture.expected_error import ExpectedError
from krism.array_bench import CAMERAS, PANEL_STEPS, RAINBOW_ROWS, ArrayBench
from krism.diffraction import design_optics
from krism.instrument.design import CameraDesign, OpticsDesign
from sim_iocs.builtin_scenes import BUILTIN_SCENES
from sim_iocs.scenes import scene_from_file

DOCS = Path(__file__).parents[1] / "docs"
COMMAND = [sys.executable, "-c", "from profiles.cli import main; raise SystemExit(main())"]
TARGET = "--bits 32"
LIMIT_S, LIMIT_MB = 10, 500
SEARCHES = [
    TARGET,
    "--bits 32 --objective weighted",
    "--bits 36",
    "--bits 64 --heuristic",
    "--bits 128 --heuristic",
]
RIVALS = ("compact=11011101111010100111100101000101", "bright=11111111110011110110111111011101")

DESIGN = OpticsDesign(rows=96, columns=128, bands=96)
PIXEL_UM = CameraDesign().pixel_um
FRAMES = 22
PAPERS = "paper's objective"
# By name, the share of the times that fill the well through the open aperture.
LIGHTS = {"Ample light": np.inf, "Equal time": 1.0, "Equal time, dim": 1 / 30}


class TimedBench:
    """A noisy camera behind an exact bench. Frame n is exposed for the nth of `times` at most."""

    def __init__(self, exact: ArrayBench, throughput: float, times: Iterator[float]) -> None:
        self._exact, self._throughput, self._times = exact, throughput, times
        self._rng = np.random.default_rng(0)
        self.times_taken: list[float] = []

    def image(self, code: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._read(self._exact.image(_eight_bit(code))[0], 1)

    def spectrum(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._read(self._exact.spectrum(_eight_bit(mask))[0], RAINBOW_ROWS)

    def _read(self, light: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
        exposure = next(self._times) * self._throughput
        values, variance, exposure = CAMERAS["10ke"].expose(
            np.maximum(light, 0), self._rng, rows, exposure
        )
        self.times_taken.append(exposure / self._throughput)
        return values, variance


def _eight_bit(pattern: np.ndarray) -> np.ndarray:
    return np.round(pattern * PANEL_STEPS) / PANEL_STEPS


def find_codes() -> dict[str, str]:
    bits, bands = len(DESIGN.aperture_code), OpticsDesign().bands
    goals: dict[str, dict[str, Any]] = {
        PAPERS: {},
        "`--min-throughput 0.75`": {"min_throughput": 0.75},
        "`--light 30`": {"objective": "error", "light": 30, "rounds": 6},
        "`--light 1`": {"objective": "error", "light": 1, "rounds": 6},
        "`--light 0.033`": {"objective": "error", "light": 0.033, "rounds": 6},
    }
    found = {
        name: code_text(search(bits, bands, progress=False, **goal).code)
        for name, goal in goals.items()
    }
    return found | {name: customary_codes(bits, bands)[name] for name in ("M-sequence", "open")}


def acquire(cube: np.ndarray, code: str, times: Iterator[float]) -> tuple[float, list[float]]:
    """The PSNR of the default acquisition through a code, and the times that its frames took."""
    design = DESIGN.model_copy(update={"aperture_code": code})
    optics = design_optics(design, PIXEL_UM)
    exact = ArrayBench(cube, optics, camera=None, pattern_diffraction=True)
    bench = TimedBench(exact, design.code_bits.mean(), times)
    found = krism.reconstruct(krism.acquire(bench, optics, max_frames=FRAMES), optics)
    return krism.psnr(cube, found), bench.times_taken


def scores_of(cube: np.ndarray, codes: dict[str, str]) -> np.ndarray:
    """(codes, lights) in dB. Each frame may take as long as the open aperture's first image."""
    fill_s = acquire(cube, codes["open"], repeat(np.inf))[1][1]
    return np.array(
        [
            [acquire(cube, code, repeat(share * fill_s))[0] for share in LIGHTS.values()]
            for code in tqdm(codes.values(), disable=None, leave=False)
        ]
    )


def expected_scores(codes: dict[str, str]) -> np.ndarray:
    lights = [ExpectedError(OpticsDesign(), CameraDesign(), min(x, 30)) for x in LIGHTS.values()]
    return np.array([[x.psnr_db(parse_code(code)) for x in lights] for code in codes.values()])


def compare(files: list[str] | None, write: bool) -> None:
    if files:
        scenes = {Path(f).stem: scene_from_file(f, DESIGN, stretch=True) for f in files}
    else:
        scenes = {name: BUILTIN_SCENES[name](DESIGN) for name in ("colour-checker", "texture")}
    codes = find_codes()
    with threadpool_limits(1):
        scores = {name: scores_of(scene.cube(), codes) for name, scene in scenes.items()}
    rows = []
    for (name, code), means in zip(codes.items(), np.mean([*scores.values()], 0), strict=True):
        of = measures(parse_code(code), OpticsDesign().bands)
        rows.append(
            [
                name,
                f"{of['throughput']:.0%}",
                f"{of['min_dft']:.2f}",
                *(f"{db:.1f}" for db in means),
            ]
        )
    publish("codes", ["Code", "Throughput", "Least DFT", *LIGHTS], rows, write)
    if write:
        scores["expected by the formula"] = expected_scores(codes)
        with (DOCS / "figures/aperture-codes.csv").open("w", newline="") as file:
            table = csv.writer(file, lineterminator="\n")
            table.writerow(["scene", "code", "bits", *(f"{light} (dB)" for light in LIGHTS)])
            for scene, figures in scores.items():
                for (name, code), row in zip(codes.items(), figures.round(1).tolist(), strict=True):
                    table.writerow([scene, name.strip("`"), code, *row])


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


def time_searches(write: bool) -> None:
    results = {flags: measure(flags) for flags in SEARCHES}
    header = ["`krism aperture --bands 256`", "Least DFT", "Wall (s)", "CPU (s)", "Memory (MB)"]
    rows = [
        [f"`{flags}`", *map(format, figures, (".5f", ".1f", ".1f", ".0f"))]
        for flags, figures in results.items()
    ]
    publish("speed", header, rows, write)
    _, wall_s, _, peak_mb = results[TARGET]
    if wall_s >= LIMIT_S or peak_mb >= LIMIT_MB:
        raise SystemExit(f"{TARGET} missed its limits of {LIMIT_S} s and {LIMIT_MB} MB")


def publish(name: str, header: list[str], rows: list[list[str]], write: bool) -> None:
    """Print a table, and put it between the page's pair of comments that name it."""
    text = "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
    print(text)
    if write:
        page = DOCS / "guides/aperture.md"
        block = re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", re.DOTALL)
        page.write_text(block.sub(lambda _: f"\n{text}\n", page.read_text("utf-8")), "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("what", choices=("speed", "codes", "figure"))
    parser.add_argument("--write", action="store_true", help="update the docs")
    parser.add_argument("--scene", action="append", help="a cube's file, for the built-in scenes")
    args = parser.parse_args()
    if args.what == "speed":
        time_searches(args.write)
    elif args.what == "codes":
        compare(args.scene, args.write)
    else:
        figure = ["--figure", str(DOCS / "images/aperture-codes.png"), "--overwrite"]
        rivals = [word for rival in RIVALS for word in ("--against", rival)]
        subprocess.run([*COMMAND, "aperture", *rivals, *figure * args.write], check=True)


if __name__ == "__main__":
    main()
