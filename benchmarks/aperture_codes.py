"""Compare aperture codes by the accuracy of a whole simulated acquisition.

    python -m benchmarks.aperture_codes [--write] [--scene FILE]...

With --write, the tables replace those in docs/guides/aperture.md.
"""

import argparse
from collections.abc import Iterator
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import krism
from benchmarks.aperture_page import markdown, publish
from krism.aperture import search
from krism.aperture.codes import code_text, measures, parse_code
from krism.aperture.comparison import customary_codes
from krism.aperture.expected_error import ExpectedError
from krism.array_bench import CAMERAS, PANEL_STEPS, RAINBOW_ROWS, ArrayBench
from krism.diffraction import design_optics
from krism.instrument.design import CameraDesign, OpticsDesign
from sim_iocs.builtin_scenes import BUILTIN_SCENES
from sim_iocs.scenes import scene_from_file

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


def score_table(codes: dict[str, str], scores: dict[str, np.ndarray]) -> str:
    """Each code's lead over the paper's, for each of the scores in turn."""
    leads = np.stack([one - one[0] for one in scores.values()], axis=-1)
    rows = [
        [name, *(" / ".join(f"{db:+.1f}" for db in cell) for cell in row)]
        for name, row in zip(codes, leads, strict=True)
    ]
    first = np.stack([one[0] for one in scores.values()], axis=-1)
    rows[0] = [f"{PAPERS}, PSNR", *(" / ".join(f"{db:.1f}" for db in cell) for cell in first)]
    return markdown([f"dB: {' / '.join(scores)}", *LIGHTS], rows)


def code_table(codes: dict[str, str]) -> str:
    rows = []
    for name, code in codes.items():
        of = measures(parse_code(code), OpticsDesign().bands)
        figures = [
            f"{of['throughput']:.0%}",
            f"{of['min_dft']:.2f}",
            f"{of['side_lobe_ratio']:.3f}",
        ]
        rows.append([name, f"`{code}`", *figures])
    return markdown(["Code", "Bits", "Throughput", "Least DFT", "Side lobe"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--write", action="store_true", help="update the docs")
    parser.add_argument("--scene", action="append", help="a cube's file, for the built-in scenes")
    args = parser.parse_args()
    if args.scene:
        scenes = {Path(f).stem: scene_from_file(f, DESIGN, stretch=True) for f in args.scene}
    else:
        scenes = {name: BUILTIN_SCENES[name](DESIGN) for name in ("colour-checker", "texture")}
    codes = find_codes()
    with threadpool_limits(1):
        scores = {name: scores_of(scene.cube(), codes) for name, scene in scenes.items()}
    table = score_table(codes, {"expected": expected_scores(codes), **scores})
    publish("codes", "\n".join([code_table(codes), table]), args.write)


if __name__ == "__main__":
    main()
