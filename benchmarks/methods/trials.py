"""Each group of methods, run on one scene with one camera."""

import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

import krism
from benchmarks.methods.baseline import paper_lanczos, tuned_ritz
from benchmarks.methods.cassi import Cassi
from benchmarks.methods.scenes import Scene
from benchmarks.methods.targets import Honesty, following, smallest_object_px, wide_mask_cube
from krism.array_bench import CAMERAS
from krism.cube import LowRankCube
from krism.metrics import psnr, sam
from krism.model.frames import Frame

FRAMES = 22
RANKS = range(1, 9)
COMPARED_VECTORS = 4
# The paper gives CASSI and the multiplexed spectra this N/M.
RIVAL_COMPRESSION = 5
MOST_MASKS = 2048
MOST_MASK_VALUES = 80_000_000


@dataclass(frozen=True)
class Cost:
    """exposure: of all frames, over that of one image through an open code."""

    frames: int
    exposure: float
    compression: float


@dataclass(frozen=True, eq=False)
class Score:
    psnr_db: float
    sam_deg: float
    solve_s: float | None
    cost: Cost | None
    psnr_by_rank_db: tuple[float, ...] = ()
    leading: LowRankCube | None = None
    figures: dict[str, float | None] = field(default_factory=dict)


Scores = dict[str, Score]


def exact(scene: Scene, camera: str) -> Scores:
    cube = scene.exact_svd(max(RANKS))
    return {
        "svd4": _score(scene, cube.truncated(4)),
        "svd6": _score(scene, cube.truncated(6)),
        "svd": _score(scene, cube, in_detail=True),
    }


def default(scene: Scene, camera: str) -> Scores:
    return {
        "default": _solve(scene, *_acquire(scene, camera, max_frames=FRAMES), in_detail=True),
        "real": _solve(scene, *_acquire(scene, camera, real=True, max_frames=FRAMES), real=True),
    }


def lanczos(scene: Scene, camera: str) -> Scores:
    take = partial(_acquire, scene, camera, method="lanczos", max_frames=FRAMES)
    return {
        "lanczos": _solve(scene, *take()),
        "real-lanczos": _solve(scene, *take(real=True), real=True),
    }


def targets(scene: Scene, camera: str) -> Scores:
    """The targets that are stated for one camera only take the noisier one."""
    scores = {"wide-mask": _score(scene, wide_mask_cube(scene, camera))}
    if camera == "10ke":
        bench = scene.bench(camera)
        earlier = krism.reconstruct(krism.acquire(bench, bench.optics), bench.optics)
        figures = dict(
            zip(("loss_db", "frames", "time"), following(scene, camera, earlier), strict=True)
        )
        figures["object_px"] = smallest_object_px(scene, camera)
        scores["following"] = replace(_score(scene, earlier), figures=figures)
    return scores


def paper(scene: Scene, camera: str) -> Scores:
    frames, cost = _acquire(scene, camera, method=paper_lanczos)
    shared, separate = tuned_ritz(frames, scene.optics, scene.cube)
    return {
        "shared": _score(scene, shared, cost=cost),
        "separate": _score(scene, separate, cost=cost),
        "ritz-tv": _solve(scene, frames, cost, estimator="ritz", spatial="tv"),
        "ritz-all": _solve(scene, frames, cost, in_detail=True, estimator="ritz", rank=max(RANKS)),
    }


def rival(method: str, scene: Scene, camera: str) -> Scores:
    pixels = int(np.prod(scene.optics.shape))
    masks = min(max(pixels // RIVAL_COMPRESSION, 1), MOST_MASKS, MOST_MASK_VALUES // pixels)
    max_frames = {"rowcol": FRAMES, "multiplexed": masks}.get(method)
    frames, cost = _acquire(scene, camera, method=method, max_frames=max_frames)
    return {method: _solve(scene, frames, cost, in_detail=method == "hadamard")}


def cassi(scene: Scene, camera: str) -> Scores:
    cube = np.moveaxis(scene.cube, 2, 0).astype(np.float32, order="C")
    # Never fewer images than Lanczos takes.
    imager = Cassi(cube.shape, frames=max(len(cube) // RIVAL_COMPRESSION, FRAMES // 2))
    frames, noise_power, exposure = imager.expose(cube, CAMERAS[camera])
    began_s = time.process_time()
    estimate = np.moveaxis(imager.solve(frames, noise_power), 0, 2)
    solve_s = time.process_time() - began_s
    cost = Cost(len(frames), exposure / scene.open_exposure(camera), cube.size / frames.size)
    return {"cassi": Score(psnr(scene.cube, estimate), sam(scene.cube, estimate), solve_s, cost)}


GROUPS: dict[str, Callable[[Scene, str], Scores]] = {
    "exact": exact,
    "default": default,
    "targets": targets,
    "lanczos": lanczos,
    "paper": paper,
    **{name: partial(rival, name) for name in ("scan", "hadamard", "rowcol", "multiplexed")},
    "cassi": cassi,
}


def _acquire(
    scene: Scene, camera: str, real: bool = False, **arguments: Any
) -> tuple[list[Frame], Cost]:
    bench = scene.bench(camera, real=real)
    frames = krism.acquire(bench, bench.optics, **arguments)
    rows, columns, bands = scene.cube.shape
    measured = sum(rows * columns if frame.product == "image" else bands for frame in frames)
    exposure = bench.exposure / scene.open_exposure(camera)
    return frames, Cost(len(frames), exposure, scene.cube.size / measured)


def _solve(
    scene: Scene,
    frames: Sequence[Frame],
    cost: Cost,
    in_detail: bool = False,
    real: bool = False,
    **options: Any,
) -> Score:
    began_s = time.process_time()
    optics = scene.real_optics if real else replace(scene.optics, pupil=None)
    cube = krism.reconstruct(frames, optics, **options)
    return _score(scene, cube, time.process_time() - began_s, cost, in_detail)


def _score(
    scene: Scene,
    cube: LowRankCube,
    solve_s: float | None = None,
    cost: Cost | None = None,
    in_detail: bool = False,
) -> Score:
    by_rank = tuple(psnr(scene.cube, cube.truncated(rank)) for rank in RANKS if in_detail)
    leading = cube.truncated(COMPARED_VECTORS) if in_detail else None
    figures = {} if cube.error_images is None else asdict(Honesty.of(scene.cube, cube))
    return Score(
        psnr(scene.cube, cube), sam(scene.cube, cube), solve_s, cost, by_rank, leading, figures
    )
