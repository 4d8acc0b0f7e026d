"""What each effect of real parts costs a cube, with and without its term in the model.

    python -m benchmarks.effects [SCENE_FILE ...] [--profile sim-small] [--tables ...] [--write]

Every cube is compared with that of the same seed with ideal parts and pattern diffraction. It
exits with 1 if a target is missed.
"""

import argparse
import dataclasses
import itertools
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.effects_trials import Bench, Score, calibrate, score
from sim_iocs.effects import EFFECTS, RANGES, Effects
from sim_iocs.truth import true_calibration

PAGE = Path(__file__).parents[1] / "docs/explanations/accuracy.md"
MEAN_LOSS_DB, WORST_LOSS_DB = 1.5, 3.0
# A cube that loses no more than this is good, and must carry no warning.
GOOD_LOSS_DB = 1.0
# By a word in an effect's name, the words that point a user to its part.
PART_WORDS = {
    "panel": "panel",
    "rotator": "rotator",
    "lamp": "lamp",
    "pixel|nonlinearity|offsets": "camera|sensor",
    "filter": "filter",
    "mask": "aperture|mask",
    "pinhole": "pinhole",
    "glare": "glare|stray",
    "rainbow": "rainbow|grating",
    "distortion": "distort|lens",
    "focus": "focus",
    "stop": "field stop",
}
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


class Judge:
    """Runs the trials of one profile, and keeps a list of the targets that they miss."""

    def __init__(
        self, profile: str, scenes: list[str], seeds: int, seed: int, scenes_per_seed: int | None
    ) -> None:
        self.scenes_per_seed = scenes_per_seed
        self.profile, self.scenes, self.seeds, self.seed = profile, scenes, seeds, seed
        self.missed: list[str] = []
        self._ideal = cache(lambda seed: Bench(profile, seed))
        self._calibrate = cache(lambda bench: calibrate(bench, scenes[0]))
        self._score = cache(self._score_anew)

    def each(self) -> Iterator[str]:
        """Each effect alone at the top of its range, and then all as the seed draws them."""
        yield "| Effect | Unmodelled | Modelled |\n|---|--:|--:|"
        ideal, scene = self._ideal(self.seed), self.scenes[0]
        blind = true_calibration(ideal.rig(scene).bench)
        baseline = score(ideal, blind, scene)
        yield f"| None | | {_decibels(baseline)} |"
        benches = {f"`{name}`": self._alone(name, 1) for name in EFFECTS[1:]}
        benches["All"] = Bench(self.profile, self.seed, Effects.draw(self.seed, True))
        for name, bench in benches.items():
            found = score(bench, true_calibration(bench.rig(scene).bench), scene)
            self._check(name, found, baseline)
            yield f"| {name} | {_decibels(score(bench, blind, scene))} | {_decibels(found)} |"

    def by_seed(self) -> Iterator[str]:
        """The loss of each realistic seed on each scene, or on some of the scenes in turn."""
        names = " | ".join(Path(scene).stem for scene in self.scenes)
        yield f"| Seed | {names} | Calibration and warnings |"
        yield "|--:|" + "--:|" * len(self.scenes) + "---|"
        losses, turns = [], itertools.cycle(self.scenes)
        for seed in range(1, self.seeds + 1):
            bench = Bench(self.profile, seed, Effects.draw(seed, True))
            cells, said = dict.fromkeys(self.scenes, ""), []
            for scene in itertools.islice(turns, self.scenes_per_seed or len(self.scenes)):
                found, ideal = self._score(bench, scene), self._score(self._ideal(seed), scene)
                losses.append(self._check(f"seed {seed}", found, ideal))
                cells[scene] = f"{_number(found.psnr_db)} ({-losses[-1]:+.1f})"
                said.append(_said(found))
            yield f"| {seed} | {' | '.join(cells.values())} | {'; '.join(dict.fromkeys(said))} |"
        yield (
            f"\nThe mean loss is {np.mean(losses):.2f} dB (target: {MEAN_LOSS_DB} dB), and the "
            f"worst {np.max(losses):.2f} dB (target: {WORST_LOSS_DB:g} dB)."
        )
        if not np.mean(losses) <= MEAN_LOSS_DB:
            self.missed.append(f"the seeds' mean loss is {np.mean(losses):.2f} dB")

    def tripled(self) -> Iterator[str]:
        """Each effect that has a size, alone at three times the top of its range."""
        yield "| Effect | Loss, dB | Calibration and warnings |\n|---|--:|---|"
        ideal = self._score(self._ideal(self.seed), self.scenes[0])
        for name in (name for name, limits in RANGES.items() if limits):
            found = self._score(self._alone(name, 3), self.scenes[0])
            loss_db = ideal.psnr_db - found.psnr_db
            words = next(words for key, words in PART_WORDS.items() if re.search(key, name))
            named = re.search(words, " ".join([found.refusal, *found.warnings]))
            if not (named or loss_db <= WORST_LOSS_DB):
                self.missed.append(f"{name} × 3 loses {loss_db:.1f} dB, and its part is not named")
            yield f"| `{name}` | {_number(loss_db)} | {_said(found)} |"

    def others(self) -> Iterator[str]:
        """Realistic benches that are built otherwise."""
        yield "| Bench | Ideal parts | Real parts | Calibration and warnings |\n|---|--:|--:|---|"
        for name, (stated, unstated, half_waves) in OTHER_BENCHES.items():
            effects = dataclasses.replace(
                Effects.draw(self.seed, True), panel_half_waves=half_waves
            )
            bench = Bench(self.profile, self.seed, effects, stated, unstated)
            ideal = self._score(bench.ideal if stated else self._ideal(self.seed), self.scenes[0])
            found = self._score(bench, self.scenes[0])
            self._check(name, found, ideal)
            yield f"| {name} | {_decibels(ideal)} | {_decibels(found)} | {_said(found)} |"

    def _alone(self, name: str, scale: float) -> Bench:
        limits = RANGES[name]
        sizes = {name: scale * limits.high if limits else 1.0}
        return Bench(self.profile, self.seed, Effects(sizes, self.seed))

    def _score_anew(self, bench: Bench, scene: str) -> Score:
        calibration, refusal = self._calibrate(bench)
        return score(bench, calibration, scene, refusal)

    def _check(self, name: str, found: Score, ideal: Score) -> float:
        loss_db = ideal.psnr_db - found.psnr_db
        if found.refusal:
            self.missed.append(f"{name} is refused: {found.refusal}")
        elif not loss_db <= WORST_LOSS_DB:
            self.missed.append(f"{name} loses {loss_db:.1f} dB")
        elif found.warnings and loss_db <= GOOD_LOSS_DB:
            self.missed.append(f"{name} is good, but warns: {found.warnings[0]}")
        return loss_db


def _number(value: float) -> str:
    return f"{value:.1f}" if np.isfinite(value) else "no cube"


def _decibels(found: Score) -> str:
    return _number(found.psnr_db) + (f" ({found.sam_deg:.1f}°)" if found.sam_deg >= 0 else "")


def _said(found: Score) -> str:
    if not (found.refusal or found.warnings):
        return "passes"
    text = f"refuses, in {found.refusal}" if found.refusal else f"warns: {found.warnings[0]}"
    return re.sub(r" \((warns|at least|at most)[^)]*\)", "", text).replace("|", "/")


def _write(name: str, table: str) -> None:
    """Replaces what stands between a table's two markers on the page."""
    opening, closing = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(opening)
    if not rest:
        sys.exit(f"{PAGE.name} has no place marked {opening.strip()}")
    PAGE.write_text(
        f"{before}{opening}\n{table}\n\n{rest[rest.index(closing) :]}", encoding="utf-8"
    )


TABLES: dict[str, Callable[[Judge], Iterator[str]]] = {
    "each": Judge.each,
    "seeds": Judge.by_seed,
    "tripled": Judge.tripled,
    "others": Judge.others,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("scenes", nargs="*", help="cubes; all tables but `seeds` use the first")
    parser.add_argument("--profile", default="sim-small", help="the design of the benches")
    parser.add_argument("--seeds", type=int, default=10, help="`seeds` scores seeds 1 to this")
    parser.add_argument("--per-seed", type=int, help="how many scenes each of those gets, in turn")
    parser.add_argument("--seed", type=int, default=1, help="the seed of the other tables")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES), help="to make")
    parser.add_argument("--write", action="store_true", help=f"put the tables in docs/{PAGE.name}")
    args = parser.parse_args()
    judge = Judge(
        args.profile, args.scenes or ["colour-checker"], args.seeds, args.seed, args.per_seed
    )
    for name in args.tables:
        rows = []
        for row in TABLES[name](judge):
            print(row, flush=True)
            rows.append(row)
        print()
        if args.write:
            _write(f"{name} on {args.profile}", "\n".join(rows))
    for miss in dict.fromkeys(judge.missed):
        print("MISSED:", miss)
    return int(bool(judge.missed))


if __name__ == "__main__":
    sys.exit(main())
