"""Scenes made from the measured spectra that colour-science carries."""

import re
import warnings
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from krism.errors import InputError
from krism.instrument.design import OpticsDesign
from sim_iocs.scenes import Scene, Window, resample, scene_from_cube, scene_from_file

SceneSource = str | PathLike[str] | np.ndarray | Scene

CHART_GRID = (4, 6)
CARD_REFLECTANCE = 0.04


def colour_checker(optics: OpticsDesign) -> Scene:
    """The 24 patches on a dark card, under tungsten."""
    colour = _colour_science()
    chart = colour.SDS_COLOURCHECKERS["BabelColor Average"]
    shape = (optics.rows, optics.columns)
    patches = dict(zip(chart, _chart_windows(shape), strict=True))
    images = np.zeros((len(patches) + 1, *shape), dtype=np.float32)
    for image, window in zip(images, patches.values(), strict=False):
        image[window] = 1
    images[-1] = 1 - images.sum(axis=0)
    card = np.full(optics.bands, CARD_REFLECTANCE)
    reflectances = np.vstack([_sampled(chart.values(), optics), card])
    lamp = _sampled([colour.SDS_ILLUMINANTS["A"]], optics)
    return Scene(images, reflectances * lamp, shape, lamp[0], patches=patches)


def texture(optics: OpticsDesign) -> Scene:
    """A weave of the chart's colours, with detail down to a pixel, under a fluorescent tube."""
    colour = _colour_science()
    rng = np.random.default_rng(0)
    shape = (optics.rows, optics.columns)
    reflectances = _sampled(colour.SDS_COLOURCHECKERS["ColorChecker N Ohta"].values(), optics)
    blotches = [_roughness(rng, shape, (1.5, 5.0, 15.0)) for _ in reflectances]
    owner = np.argmax(blotches, axis=0)
    row, column = np.ogrid[: shape[0], : shape[1]]
    weave = np.sin(2 * np.pi * row / 5.3) * np.sin(2 * np.pi * column / 4.1)
    shading = np.clip(0.7 + 0.15 * weave + 0.1 * _roughness(rng, shape, (0.7, 3.0)), 0.05, 1)
    images = np.stack([shading * (owner == k) for k in range(len(blotches))], dtype=np.float32)
    lamp = _sampled([colour.SDS_LIGHT_SOURCES["Philips TL-84"]], optics)
    return Scene(images, reflectances * lamp, shape, lamp[0])


BUILTIN_SCENES: dict[str, Callable[[OpticsDesign], Scene]] = {
    "colour-checker": colour_checker,
    "texture": texture,
}


def load_scene(scene: SceneSource, optics: OpticsDesign, stretch: bool) -> Scene:
    """The scene that a built-in name, a file or an array (rows, columns, bands) stands for."""
    if isinstance(scene, Scene):
        return scene
    if isinstance(scene, np.ndarray):
        return scene_from_cube(scene, None, optics, stretch=True)
    if scene in BUILTIN_SCENES:
        return BUILTIN_SCENES[str(scene)](optics)
    if re.fullmatch(r"[\w-]+", str(scene)) and not Path(scene).exists():
        raise InputError(
            f"no scene is named {scene!r}; give a file, or {' or '.join(BUILTIN_SCENES)}"
        )
    return scene_from_file(scene, optics, stretch)


def _colour_science() -> Any:
    with np.printoptions(), warnings.catch_warnings(action="ignore"):
        import colour
    return colour


def _sampled(distributions: Iterable[Any], optics: OpticsDesign) -> np.ndarray:
    return np.vstack(
        [resample(sd.values[None], sd.wavelengths, optics.wavelengths_nm) for sd in distributions]
    )


def _chart_windows(shape: tuple[int, int]) -> list[Window]:
    pitch = 0.92 * min(np.divide(shape, CHART_GRID))
    side = max(1, round(0.84 * pitch))
    tops, lefts = (
        np.round((size - side) / 2 + pitch * (np.arange(count) - (count - 1) / 2)).astype(int)
        for size, count in zip(shape, CHART_GRID, strict=True)
    )
    return [(slice(top, top + side), slice(left, left + side)) for top in tops for left in lefts]


def _roughness(
    rng: np.random.Generator, shape: tuple[int, int], sizes_px: tuple[float, ...]
) -> np.ndarray:
    """Noise of unit variance, with like power at each size."""
    noise = np.fft.rfft2(rng.standard_normal(shape, dtype=np.float32))
    layers = sum(size * ndimage.fourier_gaussian(noise, size, n=shape[1]) for size in sizes_px)
    field = np.fft.irfft2(layers, shape)
    return field / (field.std() or 1)
