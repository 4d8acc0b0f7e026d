"""What diffraction by the pattern costs the default method, against its offset.

Run it with ``python -m benchmarks.offsets CUBE...``. It prints the mean PSNR in dB.
"""

import argparse
from pathlib import Path

import numpy as np

import krism
from benchmarks.methods.scenes import DESIGN, Scene

OFFSETS = (0.0, 0.05, 0.1, 0.2, 0.4)
COLUMNS = ("Offset", "No diffraction", "Diffraction", "Diffraction, modelled")


def scores_db(scene: Scene, offset: float) -> list[float]:
    clear, shaded = (
        krism.acquire(scene.bench("10ke", diffraction=diffraction), scene.optics, offset=offset)
        for diffraction in (False, True)
    )
    cubes = (
        krism.reconstruct(frames, scene.optics, pattern_diffraction=design)
        for frames, design in ((clear, None), (shaded, None), (shaded, DESIGN))
    )
    return [krism.psnr(scene.cube, cube) for cube in cubes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cubes", nargs="+", type=Path)
    scenes = [Scene.read(path) for path in parser.parse_args().cubes]
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for offset in OFFSETS:
        means_db = np.mean([scores_db(scene, offset) for scene in scenes], axis=0)
        print(f"| {offset:g} | {' | '.join(f'{mean:.1f}' for mean in means_db)} |", flush=True)


if __name__ == "__main__":
    main()
