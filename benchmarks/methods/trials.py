"""Each group of trials, run on one scene. A trial gives one row of figures.

Every method has the same rule for its exposures: a frame fills the camera, unless that would take
longer than a limit that is the same for all its frames.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import krism
from benchmarks.methods.baseline import paper_lanczos, tuned_ritz
from benchmarks.methods.cassi import Cassi
from benchmarks.methods.scenes import DESIGN, Scene
from krism.array_bench import CAMERAS, ArrayBench
from krism.cube import LowRankCube
from krism.diffraction import design_optics, spectral_blur
from krism.metrics import fit_gain, psnr, sam
from krism.model.frames import Frame

Row = dict[str, Any]

FRAMES = 22
# (parts, camera). Every method is run on the first, and the default and the paper's on all.
BENCHES = (("real", "10ke"), ("real", "60dB"), ("ideal", "10ke"))
# The limits on a frame's exposure, in units of what an image through an open code takes.
LIMITS = (None, 8.0, 1.0, 0.125)
# The seconds of one such unit.
OPEN_EXPOSURE_S = 0.002
COMPARED_VECTORS = 4
# The paper gives CASSI and the multiplexed spectra a fifth as many values as the cube has.
RIVAL_COMPRESSION = 5
MOST_MASKS = 256
WIDER = 1.01
MOVED_PX = (3, 5)


def whole(scene: Scene) -> Iterator[Row]:
    """The default method on a cube at its own size."""
    for parts, camera in (*BENCHES, ("ideal", "60dB")):
        yield _trial(replace(scene, parts=parts, camera=camera), "default")


def default(scene: Scene) -> Iterator[Row]:
    for one in _on_each_bench(scene):
        yield from (_trial(one, "default", longest) for longest in LIMITS)


def paper(scene: Scene) -> Iterator[Row]:
    """The best of three deconvolutions, two of them with weights tuned against the truth."""
    for index, one in enumerate(_on_each_bench(scene)):
        for longest in LIMITS[: 1 if index else 3]:
            frames, cost = _acquire(one, longest, method=paper_lanczos)
            smooth = krism.reconstruct(frames, one.optics, estimator="ritz", spatial="tv")
            cubes = (*tuned_ritz(frames, one.optics, one.cube), smooth)
            scores = (_score(one, "paper", cube) for cube in cubes)
            yield max(scores, key=lambda row: row["psnr_db"]) | cost


def reference(method: str, limits: Sequence[float | None], scene: Scene) -> Iterator[Row]:
    scene = scene.binned()
    yield from (_trial(scene, method, longest, method=method) for longest in limits)


def rivals(scene: Scene) -> Iterator[Row]:
    scene = scene.binned()
    yield _trial(scene, "lanczos", method="lanczos", max_frames=FRAMES)
    yield _trial(scene, "rowcol", method="rowcol", max_frames=FRAMES)
    masks = int(np.clip(np.prod(scene.optics.shape) // RIVAL_COMPRESSION, 1, MOST_MASKS))
    yield _trial(scene, "multiplexed", method="multiplexed", max_frames=masks)

    cube = np.moveaxis(scene.cube, 2, 0).astype(np.float32, order="C")
    # Never fewer images than Lanczos takes.
    imager = Cassi(cube.shape, frames=max(len(cube) // RIVAL_COMPRESSION, FRAMES // 2))
    images, noise_power, exposure = imager.expose(cube, CAMERAS[scene.camera])
    found = np.moveaxis(imager.solve(images, noise_power), 0, 2)
    yield _score(scene, "cassi", found) | _cost(scene, ["image"] * len(images), exposure)
    for rank in (4, 6):
        yield _score(scene, f"svd{rank}", _exact_svd(scene, rank))


def robustness(scene: Scene) -> Iterator[Row]:
    """The default with an aperture that was printed too wide, and after an earlier cube."""
    scene = scene.binned()
    optics, design, pupil = scene.optics, DESIGN.optics, scene.optics.pupil
    assert pupil is not None
    printed = design.model_copy(update={"bit_width_um": WIDER * design.bit_width_um})
    true = replace(
        optics,
        psfs=design_optics(
            printed, DESIGN.camera.pixel_um, optics.shape, optics.wavelengths_nm
        ).psfs,
        spectral_blur=spectral_blur(
            pupil.bits, WIDER * pupil.bit_nm, optics.wavelengths_nm, pupil.samples_nm
        ),
        pupil=replace(pupil, bit_width_um=printed.bit_width_um, bit_nm=WIDER * pupil.bit_nm),
    )
    frames = krism.acquire(ArrayBench(scene.cube, true, pattern_diffraction=True), optics)
    yield _score(scene, "wide aperture", krism.reconstruct(frames, optics))

    earlier = krism.reconstruct(krism.acquire(scene.bench(), optics), optics)
    moved = replace(scene, cube=np.roll(scene.cube, MOVED_PX, axis=(0, 1)))
    yield _trial(moved, "following", start=earlier)


GROUPS: dict[str, Callable[[Scene], Iterator[Row]]] = {
    "whole": whole,
    "default": default,
    "robustness": robustness,
    "paper": paper,
    "hadamard": partial(reference, "hadamard", (None, 0.25)),
    "scan": partial(reference, "scan", (None, 8.0)),
    "rivals": rivals,
}


def _on_each_bench(scene: Scene) -> list[Scene]:
    scene = scene.binned()
    return [replace(scene, parts=parts, camera=camera) for parts, camera in BENCHES]


def _trial(scene: Scene, name: str, longest: float | None = None, **arguments: Any) -> Row:
    frames, cost = _acquire(scene, longest, **arguments)
    return _score(scene, name, krism.reconstruct(frames, scene.optics)) | cost


def _acquire(scene: Scene, longest: float | None, **arguments: Any) -> tuple[list[Frame], Row]:
    bench = scene.bench(longest)
    frames = krism.acquire(bench, scene.optics, **arguments)
    cost = _cost(scene, [frame.product for frame in frames], bench.exposure)
    return frames, {"longest": longest, **cost}


def _cost(scene: Scene, products: Sequence[str], exposure: float) -> Row:
    """The time is that of the paper's bench, on which a run begins by switching the path."""
    switches = 1 + np.count_nonzero(np.not_equal(products[1:], products[:-1]))
    waits_s = len(products) * (DESIGN.panel.settle_s + DESIGN.camera.readout_s)
    waits_s += switches * DESIGN.input_rotator.settle_s
    exposure /= scene.open_exposure
    time_s = waits_s + OPEN_EXPOSURE_S * exposure
    return {"frames": len(products), "exposure": round(exposure, 2), "time_s": round(time_s, 2)}


def _score(scene: Scene, name: str, cube: LowRankCube | np.ndarray) -> Row:
    truth, gain = scene.cube, fit_gain(scene.cube, cube)
    row: Row = {
        "shape": "x".join(map(str, truth.shape)),
        "parts": scene.parts,
        "camera": scene.camera,
        "method": name,
        "psnr_db": round(psnr(truth, cube, gain=gain), 2),
        "sam_deg": round(sam(truth, cube), 2),
    }
    if isinstance(cube, np.ndarray):
        return row
    row |= {"warnings": len(cube.warnings), **_angles(_exact_svd(scene, COMPARED_VECTORS), cube)}
    if cube.estimated_rmse and cube.error_images is not None and cube.error_spectra is not None:
        errors = cube.to_array() - truth / gain
        variance = np.tensordot(cube.error_images, cube.error_spectra, axes=(0, 0))
        row["true_over_estimate"] = round(
            float(np.sqrt(np.mean(errors**2))) / cube.estimated_rmse, 2
        )
        row["within_95"] = round(float(np.mean(errors**2 < 1.96**2 * variance)), 3)
    return row


def _angles(exact: LowRankCube, cube: LowRankCube) -> Row:
    """The mean angles between the leading singular vectors, whose signs are arbitrary."""
    row, rank = {}, min(exact.rank, cube.rank)
    for side in ("spectra", "images"):
        theirs, ours = (getattr(one, side)[:rank].reshape(rank, -1) for one in (exact, cube))
        cosines = np.minimum(np.abs(np.vecdot(theirs, ours)), 1)
        row[f"{side}_deg"] = round(float(np.degrees(np.arccos(cosines)).mean()), 1)
    return row


def _exact_svd(scene: Scene, rank: int) -> LowRankCube:
    matrix = scene.cube.reshape(-1, scene.optics.bands)
    spectra = np.linalg.eigh(matrix.T @ matrix)[1].T[::-1][:rank]
    images = (spectra @ matrix.T).reshape(-1, *scene.optics.shape)
    return LowRankCube.from_factors(images, spectra, scene.optics.wavelengths_nm)
