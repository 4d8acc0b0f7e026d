"""The default method against its targets: accuracy, error bars, a wrong mask, and a time series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

import krism
from benchmarks.methods.scenes import DESIGN, Scene
from krism.array_bench import ArrayBench
from krism.cube import LowRankCube
from krism.diffraction import design_optics, spectral_blur
from krism.model.frames import Frame
from krism.model.optics import Optics

WIDER = 1.01
MOVED_PX = (3, 5)
OBJECT_SIDES_PX = (2, 3, 5)
# An object is found if it is flagged, or if its spectrum is right to within this angle.
FOUND_DEG = 5.0
# The exposure of an image through an open code, which sets those of all the frames.
OPEN_EXPOSURE_S = 0.002


@dataclass(frozen=True)
class Honesty:
    """ratio: of `estimated_rmse` to the true one. covered: the share within the 95% intervals."""

    ratio: float
    covered: float

    @classmethod
    def of(cls, truth: np.ndarray, cube: LowRankCube) -> "Honesty":
        assert cube.error_images is not None and cube.error_spectra is not None
        errors = cube.to_array() - truth
        variance = np.tensordot(cube.error_images, cube.error_spectra, axes=(0, 0))
        covered = np.mean(errors**2 < 1.96**2 * variance)
        return cls(float((cube.estimated_rmse or 0) / np.sqrt(np.mean(errors**2))), float(covered))


def wide_mask_cube(scene: Scene, camera: str) -> LowRankCube:
    """From a bench whose mask was printed 1% too wide, which the optics do not know."""
    optics, design = replace(scene.optics, pupil=None), DESIGN.optics
    assert scene.optics.pupil is not None
    printed = design.model_copy(update={"bit_width_um": WIDER * design.bit_width_um})
    true = design_optics(printed, DESIGN.camera.pixel_um, optics.shape, optics.wavelengths_nm)
    bit_nm = printed.bit_width_um / printed.dispersion_um_per_nm
    blur = spectral_blur(
        design.code_bits, bit_nm, optics.wavelengths_nm, scene.optics.pupil.samples_nm
    )
    bench = ArrayBench(scene.cube, replace(true, spectral_blur=blur, pupil=None), camera)
    return krism.reconstruct(krism.acquire(bench, optics), optics)


def following(scene: Scene, camera: str, earlier: LowRankCube) -> tuple[float, int, float]:
    """For the scene moved: the dB lost to a fresh run, the frames, and the share of its time."""
    moved, optics = np.roll(scene.cube, MOVED_PX, axis=(0, 1)), replace(scene.optics, pupil=None)
    bench = ArrayBench(moved, optics, camera, seed=1)
    bench.image(np.ones(optics.samples))
    open_exposure, runs = bench.exposure, []
    for arguments in ({"max_frames": 22}, {"max_frames": 12, "start": earlier}):
        before = bench.exposure
        frames = krism.acquire(bench, optics, **arguments)
        exposure_s = OPEN_EXPOSURE_S * (bench.exposure - before) / open_exposure
        runs.append(
            (krism.psnr(moved, krism.reconstruct(frames, optics)), exposure_s + _waits_s(frames))
        )
    return runs[0][0] - runs[1][0], len(frames), runs[1][1] / runs[0][1]


def smallest_object_px(scene: Scene, camera: str) -> int | None:
    """The side of the smallest square of a foreign spectrum that is found in the scene."""
    middle = tuple(slice(max(n // 2 - 48, 0), n // 2 + 48) for n in scene.optics.shape)
    crop = Scene(scene.name, scene.cube[middle])
    optics: Optics = replace(crop.optics, pupil=None)
    foreign = crop.cube.mean() * (1 + 0.8 * np.sin(np.linspace(0, 9, optics.bands)))
    for side in OBJECT_SIDES_PX:
        spot = tuple(slice(n // 2, n // 2 + side) for n in optics.shape)
        truth = crop.cube.copy()
        truth[spot] = foreign
        cube = krism.reconstruct(krism.acquire(ArrayBench(truth, optics, camera), optics), optics)
        is_flagged = cube.unexplained is not None and cube.unexplained[spot].any()
        if is_flagged or krism.sam(foreign, cube.to_array()[spot].mean(axis=(0, 1))) < FOUND_DEG:
            return side
    return None


def _waits_s(frames: Sequence[Frame]) -> float:
    """Settling and readout on the paper's bench. A run begins by switching the path."""
    products = [frame.product for frame in frames]
    switches = 1 + np.count_nonzero(np.not_equal(products[1:], products[:-1]))
    each_s = DESIGN.panel.settle_s + DESIGN.camera.readout_s
    return float(len(frames) * each_s + switches * DESIGN.input_rotator.settle_s)
