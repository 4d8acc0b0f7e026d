"""Time and memory of the default reconstruction, at the paper's size and at ten times that.

Run it with ``python -m benchmarks.reconstruction``. Each figure is the median of three.
"""

import argparse
import pickle
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy import ndimage

import krism
from krism.array_bench import ArrayBench
from krism.diffraction import design_optics
from krism.instrument.design import Design

MATERIALS = 8
FRAMES = 28
TRIALS = 3


def patchwork(optics: krism.Optics) -> krism.LowRankCube:
    """Textured patches of a few materials. It is no dense cube, so any size fits in memory."""
    rng = np.random.default_rng(0)
    fields = rng.standard_normal((MATERIALS + 1, *optics.shape), dtype=np.float32)
    patches = ndimage.gaussian_filter(fields[1:], (0, 8, 8)).argmax(axis=0)
    texture = np.exp(ndimage.gaussian_filter(fields[0], 1.5))
    bumps = rng.standard_normal((MATERIALS, optics.bands))
    spectra = np.exp(5 * ndimage.gaussian_filter1d(bumps, optics.bands / 12, axis=1))
    amounts = texture * (patches == np.arange(MATERIALS)[:, None, None])
    return krism.LowRankCube.from_factors(amounts, spectra, optics.wavelengths_nm)


def record_real(path: Path) -> None:
    """The colour checker on the realistic simulated bench, under its true calibration."""
    # Imported here, so that the process that is measured does not hold them.
    from krism.instrument.exposure import shots_for
    from krism.methods import DEFAULT_METHOD, start
    from profiles.profile import load_profile
    from sim_iocs.bench import OpticalBench
    from sim_iocs.direct import DirectRig
    from sim_iocs.truth import true_calibration

    bench = OpticalBench(load_profile("sim").design, 1, "colour-checker", realistic=True)
    calibration = true_calibration(bench)
    optics = calibration.optics()
    shots = shots_for(start(DEFAULT_METHOD, optics), calibration, method=DEFAULT_METHOD)
    path.write_bytes(
        pickle.dumps((list(DirectRig(bench).run(shots, calibration.drive)[0]), optics))
    )


def record(path: Path, pixels_times: float, frames_times: int) -> None:
    design = Design()
    rows, columns = (
        round(n * pixels_times**0.5) for n in (design.optics.rows, design.optics.columns)
    )
    optics = design_optics(design.optics, design.camera.pixel_um, (rows, columns))
    optics = replace(optics, pupil=None)
    frames = krism.acquire(
        ArrayBench(patchwork(optics), optics), optics, max_frames=FRAMES * frames_times
    )
    path.write_bytes(pickle.dumps((frames, optics)))


def measure(path: Path) -> tuple[krism.Optics, int, float, float, float]:
    """The optics, the rank, the seconds by the clock and of CPU, and the process's peak in GB."""
    with path.open("rb") as file:
        frames, optics = pickle.load(file)
    began_s, began_cpu_s = time.perf_counter(), time.process_time()
    cube = krism.reconstruct(frames, optics)
    seconds, cpu_s = time.perf_counter() - began_s, time.process_time() - began_cpu_s
    return optics, cube.rank, seconds, cpu_s, peak_bytes() / 1e9


def peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)


def in_new_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the paper's size")
    results = []
    cases = [(True, 1, 1), (False, 1, 1), (False, 10, 1), (False, 1, 10)]
    for real, *times in cases[: 2 if parser.parse_args().quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "run.pickle"
            in_new_process(*((record_real, path) if real else (record, path, *times)))
            trials = sorted(
                (in_new_process(measure, path) for _ in range(TRIALS)), key=itemgetter(2)
            )
        optics, rank, seconds, cpu_s, peak_gb = trials[TRIALS // 2]
        print(f"{'Real' if real else 'Ideal'} parts, {optics}, {FRAMES * times[1]} frames:")
        print(f"  rank {rank}, {seconds:.2f} s, {cpu_s:.2f} s of CPU, {peak_gb:.2f} GB")
        results.append((seconds, peak_gb))
    growths = np.divide(results[1:], results[1])
    for what, (seconds, memory) in zip(("pixels", "frames"), growths[1:], strict=False):
        print(f"ten times the {what}: {seconds:.1f} × the time, {memory:.1f} × the memory")


if __name__ == "__main__":
    main()
