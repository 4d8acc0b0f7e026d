"""What the effects of real parts cost a cube, with and without their terms in the model.

    python -m benchmarks.effects [CUBE ...] [--profile sim-small] [--tables ...] [--write]

Each table is a CSV file under docs/figures. `seeds` also fills the manual's summary.
"""

import argparse
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.effects_trials import Bench, Score, calibrate, score
from benchmarks.pages import DOCS, fill, table, write_csv
from sim_iocs.effects import BASIC_EFFECTS, EFFECTS, RANGES, Effects
from sim_iocs.truth import true_calibration

Row = dict[str, object]

_RETARDER, _SLOW = {"cell": "retarder"}, {"settle_s": 0.05}
_REVERSED = {"image_volts": 1.2, "spectrum_volts": 6.0}
# By name: changes that the profile states, changes that it does not, and the panel's retardance.
OTHER_BENCHES: dict[str, tuple[dict, dict, float]] = {
    "a panel of a full wave": ({}, {}, 2.0),
    "a panel of 1.4 half waves": ({}, {}, 1.4),
    "a panel of 0.6 half waves": ({}, {}, 0.6),
    "retarders for rotators": ({}, {"input_rotator": _RETARDER, "output_rotator": _RETARDER}, 1.0),
    "rotators that turn the image's light": (
        {"input_rotator": _REVERSED, "output_rotator": _REVERSED},
        {},
        1.0,
    ),
    "a panel that takes 0.1 to 0.3 s": ({"panel": _SLOW}, {}, 1.0),
    "a panel of 200:1 contrast": ({}, {"panel": {"contrast": 200.0}}, 1.0),
    "another code, 41 bands of 420 to 680 nm": (
        {
            "optics": {
                "aperture_code": "10110111000101001101",
                "bit_width_um": 50.0,
                "bands": 41,
                "min_nm": 420.0,
                "max_nm": 680.0,
            }
        },
        {},
        1.0,
    ),
    "other pixels, and a field of 150 × 131": (
        {
            "optics": {"rows": 150, "columns": 131, "aperture_height_mm": 1.6},
            "camera": {"rows": 181, "columns": 350, "pixel_um": 11.0, "bits": 10},
            "panel": {"rows": 180, "columns": 320, "pixel_um": 12.5},
        },
        {},
        1.0,
    ),
}


SUMMARY = """\
Each trial builds a simulated `{profile}` bench, calibrates it from a profile that says nothing
of its parts' colour, and takes the default run. The loss is against the same seed with ideal
parts, which diffract too. It includes the luck of the noise, which is a few tenths of a decibel.
The table has {count} trials, on {seeds} seeds and {scenes} scenes.

{table}

The [effects](../guides/simulator.md#effects-of-real-parts) are the basic ones and seven further
flaws of glass. `python -m benchmarks.effects CUBE... --tables seeds each --write` makes the table,
[its rows](../figures/effects-seeds.csv), and the cost of
[each effect alone](../figures/effects-each.csv), unmodelled and modelled. Pixel gains that were
never calibrated cost several decibels, so do not rely on `--nominal` with a real camera.

Two flaws get no warning when they are three times the top of their range (`--tables tripled`).
Filters that far from their stated centres spoil the last band, and such offsets of rows and
columns pass for faint components of the scene. Each costs several decibels."""


class Trials:
    """The trials of one profile. Each calibration and each cube is made only once."""

    def __init__(self, profile: str, scenes: list[str], seeds: int, seed: int) -> None:
        self.profile, self.scenes, self.seeds, self.seed = profile, scenes, seeds, seed
        self._bench = cache(lambda seed, names: Bench(profile, seed, Effects.draw(seed, names)))
        self._calibrate = cache(calibrate)
        self._score = cache(self._score_anew)

    def each(self) -> Iterator[Row]:
        """Each effect alone at the top of its range, with the true values as the calibration."""
        ideal, scene = self._bench(self.seed, False), self.scenes[0]
        blind = true_calibration(ideal.rig(scene).bench)
        benches = {"none": ideal} | {name: self._alone(name, 1) for name in EFFECTS[1:]}
        for name, bench in (benches | {"all": self._bench(self.seed, True)}).items():
            modelled = score(bench, true_calibration(bench.rig(scene).bench), scene)
            unmodelled_db = round(score(bench, blind, scene).psnr_db, 2)
            yield {"effect": name, "unmodelled_db": unmodelled_db, **_cells(modelled)}

    def by_seed(self) -> Iterator[Row]:
        """Each seed with ideal parts, the basic effects and all, on two of the scenes in turn."""
        turns = itertools.cycle(self.scenes)
        for seed in range(1, self.seeds + 1):
            for scene in itertools.islice(turns, min(len(self.scenes), 2)):
                for parts, names in (("ideal", False), ("basic", BASIC_EFFECTS), ("all", True)):
                    found = self._score(self._bench(seed, names), scene)
                    yield {"seed": seed, "scene": Path(scene).stem, "parts": parts, **_cells(found)}

    def tripled(self) -> Iterator[Row]:
        """Each effect that has a size, alone at three times the top of its range."""
        yield {
            "effect": "none",
            **_cells(self._score(self._bench(self.seed, False), self.scenes[0])),
        }
        for name in (name for name, limits in RANGES.items() if limits):
            yield {"effect": name, **_cells(self._score(self._alone(name, 3), self.scenes[0]))}

    def others(self) -> Iterator[Row]:
        """Benches with the basic effects that are built otherwise."""
        basic = Effects.draw(self.seed, BASIC_EFFECTS)
        for name, (stated, unstated, half_waves) in OTHER_BENCHES.items():
            effects = dataclasses.replace(basic, panel_half_waves=half_waves)
            bench = Bench(self.profile, self.seed, effects, stated, unstated)
            ideal = bench.ideal if stated else self._bench(self.seed, False)
            ideal_db = round(self._score(ideal, self.scenes[0]).psnr_db, 2)
            yield {
                "bench": name,
                "ideal_db": ideal_db,
                **_cells(self._score(bench, self.scenes[0])),
            }

    def _alone(self, name: str, scale: float) -> Bench:
        limits = RANGES[name]
        sizes = {name: scale * limits.high if limits else 1.0}
        return Bench(self.profile, self.seed, Effects(sizes, self.seed))

    def _score_anew(self, bench: Bench, scene: str) -> Score:
        calibration, refusal = self._calibrate(bench)
        return score(bench, calibration, scene, refusal)


def _cells(found: Score) -> Row:
    figures = {"psnr_db": round(found.psnr_db, 2), "sam_deg": round(found.sam_deg, 2)}
    return {**figures, "refusal": found.refusal, "warnings": " / ".join(found.warnings)}


def summary(rows: list[Row], trials: Trials) -> str:
    """The manual's paragraph, from the rows of `seeds`."""
    psnr_db = np.array([row["psnr_db"] for row in rows], dtype=float).reshape(-1, 3)
    troubles = np.reshape([bool(row["refusal"] or row["warnings"]) for row in rows], (-1, 3))
    losses = psnr_db[:, :1] - psnr_db
    lines = [
        (name, f"{losses[:, n].mean():.1f}", f"{losses[:, n].max():.1f}", f"{troubles[:, n].sum()}")
        for n, name in enumerate(("The basic effects", "All effects"), start=1)
    ]
    text = table(("Parts", "Mean loss, dB", "Worst loss, dB", "Trials with a warning"), lines)
    counts = {"count": len(losses), "seeds": trials.seeds, "scenes": len(trials.scenes)}
    return SUMMARY.format(profile=trials.profile, table=text, **counts)


TABLES: dict[str, Callable[[Trials], Iterator[Row]]] = {
    "seeds": Trials.by_seed,
    "each": Trials.each,
    "tripled": Trials.tripled,
    "others": Trials.others,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("scenes", nargs="*", help="cubes; all tables but `seeds` use the first")
    parser.add_argument("--profile", default="sim-small", help="the design of the benches")
    parser.add_argument("--seeds", type=int, default=3, help="`seeds` scores seeds 1 to this")
    parser.add_argument("--seed", type=int, default=3, help="the seed of the other tables")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES), help="to make")
    parser.add_argument("--write", action="store_true", help="put the tables in the manual")
    args = parser.parse_args()
    trials = Trials(args.profile, args.scenes or ["colour-checker"], args.seeds, args.seed)
    for name in args.tables:
        rows = []
        for row in TABLES[name](trials):
            print(*row.values(), sep="  ", flush=True)
            rows.append(row)
        if args.write:
            write_csv(DOCS / f"figures/effects-{name}.csv", rows)
        if name == "seeds":
            print(text := summary(rows, trials))
            if args.write:
                fill("effects", text)


if __name__ == "__main__":
    main()
