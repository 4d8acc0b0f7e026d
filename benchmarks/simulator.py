"""Start-up, time for a frame, and memory of the simulated bench, at the paper's size.

Usage: python benchmarks/simulator.py [SCENE_FILE ...] [--picture FILE]
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from krism.instrument.design import Design
from krism.instrument.shots import Setpoints, Shot
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig

FRAMES = 15
PARTS: dict[str, bool | list[str]] = {
    "ideal": ["pattern_diffraction"],
    "basic effects": ["basic"],
    "all effects": True,
}


def measure(scene: str, parts: str) -> str:
    """One row of the table. Times are CPU times, and each frame has a new random pattern."""
    design, rng = Design(), np.random.default_rng(0)
    began_s = time.process_time()
    bench = OpticalBench(design, seed=1, scene=scene, realistic=PARTS[parts])
    start_up_s = time.process_time() - began_s

    bench.set_shutter(True, 0)
    moments_s = []
    for now_s in range(FRAMES):
        levels = rng.integers(256, size=design.panel.shape, dtype=np.uint8)
        shown_s = time.process_time()
        bench.show(levels, now_s)
        bench.prepare(now_s)
        prepared_s = time.process_time()
        bench.render("camera", now_s + 0.5, 0.01)
        moments_s.append((shown_s, prepared_s, time.process_time()))
    ahead_ms, exposing_ms = 1000 * np.median(np.diff(moments_s), axis=0)
    return (
        f"| {Path(scene).name} | {parts} | {start_up_s:.1f} s | {ahead_ms + exposing_ms:.0f} ms | "
        f"{exposing_ms:.0f} ms | {peak_memory_bytes() / 1e9:.2f} GB |"
    )


def peak_memory_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def write_full_rank_scene(path: Path) -> None:
    optics = Design().optics
    shape = (optics.rows, optics.columns, optics.bands)
    np.savez(
        path, cube=np.random.default_rng(0).random(shape), wavelengths_nm=optics.wavelengths_nm
    )


def draw_frames(path: str) -> None:
    from matplotlib.figure import Figure

    design = Design()
    rig, drive = (
        DirectRig(OpticalBench(design, 3, pattern_diffraction=True)),
        Setpoints.nominal(design),
    )
    levels = np.full(design.panel.shape, 255, dtype=np.uint8)
    levels[:, 1000:1150] = 0
    shots = {
        "image": Shot("image", levels, 0.002),
        "rainbow": Shot("spectrum", levels, 0.005),
        "image, 15 ms after switching": Shot("image", levels, 0.002, settle_s=0.015),
        "panel, image's path": Shot("image", levels, 0.005, camera="aux_camera"),
        "panel, spectrum's path": Shot("spectrum", levels, 0.002, camera="aux_camera"),
        "514.5 nm line": Shot("spectrum", levels, 0.1, filter="514.5", target="white"),
    }
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    for axes, (title, shot) in zip(figure.subplots(2, 3).flat, shots.items(), strict=True):
        axes.imshow(np.sqrt(rig.take(shot, drive).counts), cmap="gray", vmin=8, vmax=64)
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", help="cubes to measure as well")
    parser.add_argument("--picture", help="draw some raw frames to this file, and measure nothing")
    args = parser.parse_args()
    if args.picture:
        draw_frames(args.picture)
        return
    print("| Scene | Parts | Start-up | A frame | Of which in the exposure | Peak memory |")
    print("|---|---|---|---|---|---|")
    # Each job has a new process, so that its peak memory is its own.
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        noise = Path(folder) / "random-550x560x256.npz"
        pool.submit(write_full_rank_scene, noise).result()
        for parts in PARTS:
            for scene in ("colour-checker", "texture", *args.scenes, str(noise)):
                print(pool.submit(measure, scene, parts).result(), flush=True)


if __name__ == "__main__":
    main()
