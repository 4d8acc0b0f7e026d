"""The paper's real experiments, repeated on a simulated bench with real parts, once calibrated.

python -m benchmarks.paper [--profile sim] [--seed 1] [--write]
"""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import signal

import krism
from benchmarks import pages
from benchmarks.calibration import calibrate
from krism.calibration.names import VERIFICATION
from krism.cube import LowRankCube
from krism.instrument.design import OpticsDesign
from krism.instrument.exposure import shots_for
from krism.methods import start
from krism.metrics import fit_gain
from profiles.profile import load_profile
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig

VECTORS = 4
DICE_NM = (450.0, 515.0, 580.0, 645.0)
PEAKS = 3


def dice(optics: OpticsDesign, seed: int) -> np.ndarray:
    """Four dice of different colours and sizes, each with three pips, on a dark cloth."""
    rng, nm = np.random.default_rng(seed), optics.wavelengths_nm
    down, across = np.indices(optics.shape) / np.reshape(optics.shape, (2, 1, 1))
    cube = np.full((*optics.shape, optics.bands), 0.03, np.float32)
    for index, colour_nm in enumerate(DICE_NM):
        y, x = down - 0.27 - 0.46 * (index // 2), across - 0.27 - 0.46 * (index % 2)
        band = np.exp(-0.5 * ((nm - colour_nm - rng.uniform(-15, 15)) / rng.uniform(22, 45)) ** 2)
        cube[np.maximum(abs(y), abs(x)) < rng.uniform(0.1, 0.18)] = (
            0.05 + rng.uniform(0.5, 1) * band
        )
        for offset in (-0.055, 0, 0.055):
            cube[np.hypot(y - offset, x - offset) < 0.02] *= 0.2
    return cube


def angles_deg(first: LowRankCube, second: LowRankCube) -> np.ndarray:
    """(2, 4) between the leading singular vectors: the images', and then the spectra's."""
    cosines = [
        np.vecdot(*(getattr(cube, side)[:VECTORS].reshape(VECTORS, -1) for cube in (first, second)))
        for side in ("images", "spectra")
    ]
    return np.degrees(np.arccos(np.minimum(np.abs(cosines), 1)))


def experiments(profile: str, seed: int) -> Iterator[tuple[str, str, str]]:
    """(figure, the paper's, the simulated one)."""
    design = load_profile(profile).design
    outcomes = calibrate(DirectRig(OpticalBench(design, seed, realistic=True)))
    known = outcomes[VERIFICATION].calibration

    def cube_of(bench: OpticalBench, method: str, **arguments: Any) -> LowRankCube:
        shots = shots_for(start(method, known.optics(), **arguments), known, method=method)
        return krism.reconstruct(DirectRig(bench).run(shots, known.drive)[0], known.optics())

    bench = OpticalBench(design, seed, dice(design.optics, seed), realistic=True)
    lanczos, hadamard = cube_of(bench, "lanczos", steps=6), cube_of(bench, "hadamard")
    worst_deg = angles_deg(hadamard, lanczos).max(axis=0)
    yield (
        "Dice: first three singular vectors, from Hadamard's",
        "under 8°",
        f"{max(worst_deg[:3]):.1f}°",
    )
    yield "Dice: the fourth", "under 20°", f"{worst_deg[3]:.1f}°"

    bench = OpticalBench(design, seed, "colour-checker", realistic=True)
    truth, found = bench.scene.cube(), cube_of(bench, "lanczos", steps=6).to_array()
    found *= fit_gain(truth, found)
    means = [
        [one[box].mean(axis=(0, 1)) for one in (truth, found)]
        for box in bench.scene.patches.values()
    ]
    sam_deg, psnr_db = (
        np.mean([krism.sam(*pair) for pair in means]),
        np.mean([krism.psnr(*pair) for pair in means]),
    )
    yield (
        "Colour checker: the patches' spectra, on average",
        "over 25 dB, under 6°",
        f"{psnr_db:.0f} dB, {sam_deg:.1f}°",
    )

    bench = OpticalBench(design, seed, "texture", realistic=True)
    cubes = (bench.scene.cube(), cube_of(bench, "lanczos", steps=6).to_array())
    true, measured = (cube.mean(axis=(0, 1)) for cube in cubes)
    nm = design.optics.wavelengths_nm
    off_nm = np.abs(nm[_peaks(true)] - nm[_peaks(measured)]).max()
    yield "Fluorescent lamp: the spectrum", "14.7°", f"{krism.sam(true, measured):.1f}°"
    yield (
        "Fluorescent lamp: its peaks' places",
        "within 2 nm",
        f"within {max(off_nm, known.band_nm):.1f} nm",
    )

    findings = outcomes["resolution"].findings
    fwhm_nm = max(float(one.value) for one in findings if "FWHM" in one.label)
    mtf30 = min(float(one.value) for one in findings if "after deconvolution" in one.label)
    yield "Spectral resolution (FWHM)", "2.9 nm", f"{fwhm_nm:.1f} nm"
    yield "MTF30, in cycles a pixel", "nearly 0.4", f"{'at least ' * (mtf30 >= 0.5)}{mtf30:.2f}"


def _peaks(spectrum: np.ndarray) -> np.ndarray:
    places, details = signal.find_peaks(spectrum, prominence=0)
    return np.sort(places[np.argsort(details["prominences"])[-PEAKS:]])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--profile", default="sim")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    args = parser.parse_args(arguments)
    header = ["Figure", "The paper, measured", f"Simulated on `{args.profile}`"]
    text = pages.table(header, experiments(args.profile, args.seed))
    print(text)
    if args.write:
        pages.fill("experiments", text)


if __name__ == "__main__":
    main()
