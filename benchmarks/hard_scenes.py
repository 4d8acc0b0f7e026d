"""The default run on hard scenes, scored feature by feature on calibrated realistic benches.

Run it with ``python -m benchmarks.hard_scenes``. With --write it fills the manual's table. Scene
seeds below 60 were in view while the method was tuned, so it reports on those from 61 on.
"""

import argparse
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

import krism
from benchmarks.effects_trials import Bench, calibrate
from benchmarks.pages import DOCS, fill, table, write_csv
from krism import methods, metrics
from krism.instrument.calibration import Calibration
from krism.instrument.exposure import shots_for
from sim_iocs.builtin_scenes import load_scene
from sim_iocs.direct import DirectRig
from sim_iocs.effects import Effects
from sim_iocs.scenes import Scene

FIRST_SEED = 61
KINDS = (
    *("smooth", "lamp-lines", "dyes", "absorption", "lasers", "speck"),
    *("glints", "glints-100", "glints-1000"),
)
TOLERANCES = {"wedge": (0.15, 80), "tiles": (0.2, 120)}
# "The rest" of a scene lies further than this from every glint.
GLINT_PX = 3

Row = dict[str, Any]


def acquired(
    rig: DirectRig, calibration: Calibration, scene: Scene, **arguments: Any
) -> tuple[krism.LowRankCube, Row]:
    """One default run, and its scores."""
    rig.bench.set_scene(scene)
    optics, doubts = calibration.optics(), list[str]()
    requests = methods.start("block", optics, **arguments)
    shots = shots_for(requests, calibration, method="block", warn=doubts.append)
    frames, captures = rig.run(shots, calibration.drive)
    if start := arguments.get("start"):
        frames[0] = replace(frames[0], start=methods.carried_over(start))
    with warnings.catch_warnings(action="ignore", category=krism.KrismWarning):
        cube = krism.reconstruct(frames, optics)
    exposure_s = sum(one.exposure_s for one in captures if one.shot.shutter_open)
    said = " | ".join(dict.fromkeys([*doubts, *cube.warnings]))
    run = {"frames": len(frames), "exposure_s": round(exposure_s, 3)}
    return cube, {**run, **scores(cube, scene), "warnings": said}


def scores(cube: krism.LowRankCube, scene: Scene) -> Row:
    """Over the field less any glints, and at the feature that is furthest off."""
    truth, found = scene.cube(), cube.to_array()
    glints = [where for name, where in scene.features.items() if name.startswith("glint")]
    rest = np.ones(cube.shape[:2], bool)
    if glints:
        rest = ndimage.distance_transform_edt(~np.any(glints, axis=0)) > GLINT_PX
    gain = metrics.fit_gain(truth[rest], found[rest])
    errors = gain * found - truth
    deviations = gain * np.sqrt(np.tensordot(*cube.error_factors(), axes=(0, 0)))
    held = np.abs(errors) < 1.96 * deviations
    row = {
        "psnr_db": metrics.psnr(truth[rest], found[rest], gain=gain),
        "relative_error": np.linalg.norm(errors[rest]) / np.linalg.norm(truth[rest]),
        "error_over_estimate": np.sqrt(np.mean(errors**2)) / (gain * cube.estimated_rmse),
        "intervals_hold": held[rest].mean(),
        "marked": cube.unexplained.mean(),
    }
    if scene.features and not glints:
        angles = {
            name: metrics.sam(truth[where].mean(axis=0), found[where].mean(axis=0))
            for name, where in scene.features.items()
        }
        worst = scene.features[max(angles, key=angles.__getitem__)]
        row["worst_feature_deg"] = max(angles.values())
        row["its_intervals_hold"] = held[worst].mean()
        row["it_is_marked"] = cube.unexplained[worst].mean()
    return {name: round(float(value), 3) for name, value in row.items()}


def on_bench(profile: str, seeds: range, slow_seeds: int, bench_seed: int) -> list[Row]:
    """Every kind of scene, at each of the seeds, on one bench."""
    bench = Bench(profile, bench_seed, Effects.draw(bench_seed, "basic"))
    calibration, rig = calibrate(bench)[0], bench.rig("colour-checker")
    assert calibration is not None

    def trials(seed: int) -> Iterator[tuple[str, Row]]:
        scenes = {k: load_scene(f"{k}:{seed}", bench.design.optics) for k in (*KINDS, *TOLERANCES)}
        cubes = {}
        for kind in KINDS:
            cubes[kind], row = acquired(rig, calibration, scenes[kind])
            yield kind, row
        smooth, cube = scenes["smooth"], cubes["smooth"]
        tilt = np.linspace(0.97, 1.03, smooth.spectra.shape[1])
        slid = np.roll(smooth.images, (5, 9), axis=(1, 2))
        moved = replace(smooth, images=slid, spectra=smooth.spectra * tilt)
        for kind, scene in (("slid and tilted", moved), ("new speck", scenes["speck"])):
            cube, row = acquired(rig, calibration, scene, start=cube)
            yield f"series, {kind}", row
        for kind, (tolerance, most) in TOLERANCES.items() if seed in seeds[:slow_seeds] else ():
            row = acquired(rig, calibration, scenes[kind], tolerance=tolerance, max_frames=most)[1]
            yield f"{kind}, tolerance {tolerance}", row

    return [
        {"scene": kind, "scene_seed": seed, "bench_seed": bench_seed, **row}
        for seed in seeds
        for kind, row in trials(seed)
    ]


def summary(rows: list[Row], profile: str) -> str:
    """The manual's table, and how it was measured."""

    def span(kind: str, column: str, form: str) -> str:
        values = [row[column] for row in rows if row["scene"] == kind and column in row]
        ends = (f"{one:{form}}" for one in (min(values), max(values))) if values else ()
        return " to ".join(dict.fromkeys(ends))

    columns = {
        "Frames": ("frames", "d"),
        "PSNR, dB": ("psnr_db", ".0f"),
        "Error": ("relative_error", ".0%"),
        "Worst feature, degrees": ("worst_feature_deg", ".0f"),
        "Error over its estimate": ("error_over_estimate", ".1f"),
        "95% intervals hold": ("intervals_hold", ".0%"),
        "Marked": ("marked", ".0%"),
    }
    kinds = dict.fromkeys(row["scene"] for row in rows)
    lines = ([kind, *(span(kind, *column) for column in columns.values())] for kind in kinds)
    seeds, benches = (len({row[name] for row in rows}) for name in ("scene_seed", "bench_seed"))
    return (
        f"`python -m benchmarks.hard_scenes --write` runs the default method on {seeds} seeds of "
        f"each built-in scene, shared between {benches} calibrated `{profile}` benches with the "
        "basic effects. The runs to a tolerance have fewer seeds. No seed was used for tuning. "
        "Each cell gives the lowest and the highest of [the runs](../figures/hard-scenes.csv).\n\n"
        f"{table(['Scene', *columns], lines)}\n\n"
        "The error is the RMS error over the scene's RMS. A feature is a spot, a speck, a dye or a "
        "tile, and its figure is the angle between its mean spectrum and the true one. With "
        f"glints, the PSNR, the error and the intervals leave out all within {GLINT_PX} pixels of "
        "a glint. [The estimator](estimator.md#limits) says where the method falls short."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", default="sim-small")
    parser.add_argument("--benches", type=int, default=2)
    parser.add_argument("--seeds", type=int, default=5, help="of each scene, on each bench")
    parser.add_argument("--slow-seeds", type=int, default=2, help="of those, with a tolerance too")
    parser.add_argument("--write", action="store_true", help="fill the manual's table")
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        pending = []
        for index in range(args.benches):
            seeds = range(FIRST_SEED + index * args.seeds, FIRST_SEED + (index + 1) * args.seeds)
            pending.append(
                pool.submit(partial(on_bench, args.profile, seeds, args.slow_seeds), 9 + index)
            )
        rows = [row for future in pending for row in future.result()]
    print(text := summary(rows, args.profile))
    if args.write:
        write_csv(DOCS / "figures/hard-scenes.csv", rows)
        fill("hard scenes", text)


if __name__ == "__main__":
    main()
