"""Compare aperture codes by the accuracy of a whole simulated acquisition.

    python -m benchmarks.aperture_codes [--write] [--scene FILE]...

With --write, the tables replace those in docs/aperture.md.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import krism
from benchmarks.aperture_page import markdown, publish
from krism.aperture import search
from krism.aperture.codes import code_text, measures, parse_code
from krism.aperture.comparison import customary_codes, expose_for
from krism.array_bench import CAMERAS, PANEL_STEPS, RAINBOW_ROWS, ArrayBench
from krism.diffraction import design_optics, rainbow_samples_nm, spectral_blur
from krism.instrument.design import CameraDesign, OpticsDesign
from sim_iocs.builtin_scenes import BUILTIN_SCENES
from sim_iocs.scenes import scene_from_file

DESIGN = OpticsDesign(rows=96, columns=160)
PIXEL_UM = CameraDesign().pixel_um
FRAMES = 22
PAPERS = "paper's objective"


@dataclass(frozen=True)
class Condition:
    """time_share: of the times that fill the well through the open aperture; None always fills it.

    bit_width_error: the share by which the real bits are wider than the reconstruction believes.
    """

    time_share: float | None
    bit_width_error: float = 0.0


FILLED = Condition(None)
CONDITIONS = {
    "Filled well": FILLED,
    "Equal time": Condition(1.0),
    "Equal time, dim": Condition(1 / 30),
    "Equal time, 1% error": Condition(1.0, 0.01),
}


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
        values, variance, exposure = expose_for(
            CAMERAS["10ke"], np.maximum(light, 0), exposure, self._rng, rows
        )
        self.times_taken.append(exposure / self._throughput)
        return values, variance


def _eight_bit(pattern: np.ndarray) -> np.ndarray:
    return np.round(pattern * PANEL_STEPS) / PANEL_STEPS


def find_codes() -> dict[str, str]:
    bits, bands = len(DESIGN.aperture_code), DESIGN.bands
    goals = {
        PAPERS: {},
        "compact, α = 0.1": {"objective": "compact", "alpha": 0.1},
        **{f"throughput ≥ {share:.0%}": {"min_throughput": share} for share in (0.6, 0.75, 0.85)},
    }
    found = {
        name: code_text(search(bits, bands, progress=False, **goal).code)
        for name, goal in goals.items()
    }
    return found | customary_codes(bits, bands)


def acquire(
    cube: np.ndarray, code: str, condition: Condition, open_times: list[float]
) -> tuple[list[krism.Frame], krism.Optics, list[float]]:
    design = DESIGN.model_copy(update={"aperture_code": code})
    optics = design_optics(design, PIXEL_UM)
    real = _with_wider_bits(design, optics, condition.bit_width_error)
    share = condition.time_share
    times = repeat(np.inf) if share is None else (share * time for time in open_times)
    bench = TimedBench(ArrayBench(cube, real, camera=None), design.code_bits.mean(), times)
    return krism.acquire(bench, optics, max_frames=FRAMES), optics, bench.times_taken


def _with_wider_bits(design: OpticsDesign, optics: krism.Optics, error: float) -> krism.Optics:
    """The same samples of the rainbow plane, and both blurs of the larger aperture."""
    wider = design.model_copy(update={"bit_width_um": design.bit_width_um * (1 + error)})
    samples_nm = rainbow_samples_nm(design, PIXEL_UM, optics.wavelengths_nm)
    bit_nm = wider.bit_width_um / wider.dispersion_um_per_nm
    blur = spectral_blur(wider.code_bits, bit_nm, optics.wavelengths_nm, samples_nm)
    return replace(design_optics(wider, PIXEL_UM), spectral_blur=blur)


def scene_table(title: str, cube: np.ndarray, codes: dict[str, str]) -> str:
    open_times = acquire(cube, codes["open"], FILLED, [])[2]
    scores, times = {}, {}
    for name, code in tqdm(codes.items(), title, disable=None, leave=False):
        scores[name] = []
        for condition in CONDITIONS.values():
            frames, optics, taken = acquire(cube, code, condition, open_times)
            scores[name].append(round(krism.psnr(cube, krism.reconstruct(frames, optics)), 1))
            times.setdefault(name, sum(taken) / sum(open_times))
    best = np.max(list(scores.values()), axis=0)
    rows = [
        [name, f"{times[name]:.1f}"]
        + [f"**{db}**" if db == top else f"{db}" for db, top in zip(row, best, strict=True)]
        for name, row in scores.items()
    ]
    table = markdown([f"PSNR (dB), {title}", "Time to fill", *CONDITIONS], rows)
    return f"{table}\n{_verdict(scores)}\n"


def _verdict(scores: dict[str, list[float]]) -> str:
    column = list(CONDITIONS).index("Equal time")
    leads = {name: row[column] - scores[PAPERS][column] for name, row in scores.items()}
    ahead = [f"{name} ({lead:.1f} dB)" for name, lead in leads.items() if lead > 0]
    return f"Ahead of the {PAPERS} at equal time: {'; '.join(ahead) or 'none'}."


def code_table(codes: dict[str, str]) -> str:
    rows = []
    for name, code in codes.items():
        of = measures(parse_code(code), DESIGN.bands)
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
        scenes = {name: make(DESIGN) for name, make in BUILTIN_SCENES.items()}
    codes = find_codes()
    with threadpool_limits(1):
        tables = [scene_table(name, scene.cube(), codes) for name, scene in scenes.items()]
    publish("codes", "\n".join([code_table(codes), *tables]), args.write)


if __name__ == "__main__":
    main()
