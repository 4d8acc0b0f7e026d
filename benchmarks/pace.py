"""Time, memory and accuracy of whole acquisitions through the IOCs.

python -m benchmarks.pace SCENE [--methods lanczos hadamard] [--seed N] [--repeats 3]

With a seed above 0 it calibrates first, and also scores the paper's recipe at its best.
"""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import krism
import plans
import profiles
from benchmarks.methods.baseline import paper_lanczos, tuned_ritz
from krism.metrics import fit_gain
from sim_iocs.bench import OpticalBench

SCORED_NM = (420, 680)


def psnr_db(truth: np.ndarray, cube: krism.LowRankCube) -> float:
    """Over the waveband that the paper uses, after one fitted gain."""
    kept = (cube.wavelengths_nm >= SCORED_NM[0]) & (cube.wavelengths_nm <= SCORED_NM[1])
    scored = krism.LowRankCube.from_factors(
        cube.images * cube.singular_values[:, None, None],
        cube.spectra[:, kept],
        cube.wavelengths_nm[kept],
    )
    return krism.psnr(truth[..., kept], scored, gain=fit_gain(truth[..., kept], scored))


def run_seconds(run) -> float:
    return run.metadata["stop"]["time"] - run.metadata["start"]["time"]


def peak_gb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scene", help="a built-in name or a file")
    parser.add_argument("--profile", default="sim")
    parser.add_argument("--methods", nargs="+", default=["lanczos"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3, help="of the adaptive methods")
    args = parser.parse_args()
    warnings.simplefilter("ignore", krism.KrismWarning)

    rows = []
    with (
        tempfile.TemporaryDirectory() as folder,
        profiles.open_session(args.profile, folder, seed=args.seed, scene=args.scene) as session,
    ):
        instrument = session.instrument
        if args.seed:
            began_s = time.monotonic()
            session.RE(plans.calibrate(instrument))
            print(f"calibration: {time.monotonic() - began_s:.0f} s")
        for method in args.methods:
            for _ in range(args.repeats if method in ("lanczos", "block") else 1):
                acquired = session.run(
                    plans.acquire(instrument, method=method, nominal=not args.seed)
                )
                took_s, floor_s = run_seconds(session.catalog[acquired.uid]), acquired.floor_seconds
                timing = f"{took_s:.2f} s | floor {floor_s:.2f} s | x{took_s / floor_s:.3f}"
                print(f"{method} | {acquired.coded_frames} frames | {timing}", flush=True)
            rows.append((method, acquired.acquisition.reconstruct()))
            ioc_gb = peak_gb(session.connection.simulator.process.pid)
            print(f"peak memory: session {peak_gb(os.getpid()):.2f} GB, IOC {ioc_gb:.2f} GB")
        if args.seed:
            paper = session.run(plans.acquire(instrument, method=paper_lanczos)).acquisition

    truth = OpticalBench(instrument.design, scene=args.scene).scene.cube()
    if args.seed:
        first = paper.reconstruct(estimator="ritz")
        scaled = truth / fit_gain(truth, first)
        tuned = tuned_ritz(paper.frames, paper.calibration.optics(), scaled)
        rows += zip(("paper, shared weights", "paper, a weight a vector"), tuned, strict=True)
    for name, cube in rows:
        print(f"{name}: {psnr_db(truth, cube):.2f} dB")


if __name__ == "__main__":
    main()
