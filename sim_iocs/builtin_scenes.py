"""The built-in scenes: a colour chart, a texture, and the kinds that are hard to measure.

A name may end in a seed, as in "lasers:3". It draws the scene, and has nothing to do with the
bench's seed. Reflectances and lamps are measured ones, copied from colour-science, which takes a
second to import.
"""

import json
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, special

from krism.errors import InputError
from krism.instrument.design import OpticsDesign
from krism.plugins import suggestion
from sim_iocs.scenes import Scene, Window, resample, scene_from_cube, scene_from_file

SceneSource = str | PathLike[str] | np.ndarray | Scene

MEASURED_SPECTRA = Path(__file__).with_name("measured_spectra.json")
CHART_GRID = (4, 6)
TILE_GRID = (5, 6)
CARD_REFLECTANCE = 0.04
FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
# The share of a usual scene's light that the dyes give.
DYE_BRIGHTNESS = 0.1


def colour_checker(optics: OpticsDesign, seed: int = 0) -> Scene:
    """The 24 patches on a dark card, under tungsten. It is the same for every seed."""
    return _chart(optics, measured("A", optics)[1][0])


def texture(optics: OpticsDesign, seed: int = 0) -> Scene:
    """A weave of the chart's colours, with detail down to a pixel, under a fluorescent tube."""
    rng, shape = np.random.default_rng(seed), optics.shape
    reflectances = measured("ColorChecker N Ohta", optics)[1]
    blotches = [_roughness(rng, shape, (1.5, 5.0, 15.0)) for _ in reflectances]
    owner = np.argmax(blotches, axis=0)
    row, column = np.ogrid[: shape[0], : shape[1]]
    weave = np.sin(2 * np.pi * row / 5.3) * np.sin(2 * np.pi * column / 4.1)
    shading = np.clip(0.7 + 0.15 * weave + 0.1 * _roughness(rng, shape, (0.7, 3.0)), 0.05, 1)
    images = np.stack([shading * (owner == k) for k in range(len(blotches))], dtype=np.float32)
    lamp = measured("Philips TL-84", optics)[1]
    return Scene(images, reflectances * lamp, shape, lamp[0])


def smooth(optics: OpticsDesign, seed: int = 0) -> Scene:
    """An ordinary scene: shaded areas of white and seven other chart colours, in daylight."""
    rng, shape = np.random.default_rng([seed, 1]), optics.shape
    chart = measured("BabelColor Average", optics)[1]
    reflectances = chart[[18, *rng.choice(18, 7, replace=False)]]
    side = min(shape)
    areas = [_roughness(rng, shape, (side / 14,)) for _ in reflectances]
    shading = np.clip(0.7 + 0.12 * _roughness(rng, shape, (side / 60, side / 12)), 0.2, 1)
    images = shading * special.softmax(np.multiply(areas, side / 8), axis=0)
    lamp = measured("D50", optics)[1][0]
    lamp /= lamp.max()
    return Scene(images.astype(np.float32), reflectances * lamp, shape, lamp)


def lamp_lines(optics: OpticsDesign, seed: int = 0) -> Scene:
    """The chart under 3 to 5 lines, 2 to 10 nm wide, on a weak continuum."""
    rng = np.random.default_rng([seed, 2])
    count = int(rng.integers(3, 6))
    lines = _lines(optics, _spaced_nm(rng, optics, count), rng.uniform(2, 10, count))
    continuum = _lines(optics, _spaced_nm(rng, optics, 1), optics.max_nm - optics.min_nm)[0]
    return _chart(optics, rng.uniform(0.3, 1, count) @ lines + rng.uniform(0.04, 0.1) * continuum)


def lasers(optics: OpticsDesign, seed: int = 0) -> Scene:
    """3 to 6 discs on dim grey, with lines 1 to 6 nm wide. Half are pairs, 5 to 15 nm apart."""
    rng, shape = np.random.default_rng([seed, 3]), optics.shape
    count = int(rng.integers(3, 7))
    discs = _discs(rng, shape, min(shape) * rng.uniform(0.05, 0.1, count))
    spectra = []
    for index, centre_nm in enumerate(_spaced_nm(rng, optics, count)):
        offsets_nm = np.array([-0.5, 0.5] if index % 2 else [0]) * rng.uniform(5, 15)
        lines = _lines(optics, centre_nm + offsets_nm, rng.uniform(1, 6, len(offsets_nm)))
        spectra.append(rng.uniform(0.5, 1, len(lines)) @ lines)
    grey = np.full((1, optics.bands), rng.uniform(0.01, 0.03))
    ground = Scene(np.ones((1, *shape), np.float32), grey, shape, np.ones(optics.bands))
    return _with(ground, "spot", discs, spectra)


def dyes(optics: OpticsDesign, seed: int = 0) -> Scene:
    """3 to 6 dim bands of emission, 25 to 60 nm wide, that overlap in place and colour."""
    rng, shape = np.random.default_rng([seed, 4]), optics.shape
    count = int(rng.integers(3, 7))
    widths_nm = rng.uniform(25, 60, count)
    centres_nm = np.cumsum(widths_nm * rng.uniform(0.5, 0.9, count))
    centres_nm += np.median(optics.wavelengths_nm) + rng.uniform(-30, 30) - centres_nm.mean()
    spectra = _lines(optics, centres_nm, widths_nm) * rng.uniform(0.4, 1, (count, 1))
    stains = np.array([_roughness(rng, shape, (min(shape) / 20,)) for _ in spectra])
    images = np.clip(stains - np.quantile(stains, 0.8, axis=(1, 2), keepdims=True), 0, 1)
    features = {f"dye {n}": image > image.max() / 2 for n, image in enumerate(images, start=1)}
    bright = Scene(images.astype(np.float32), spectra, shape, np.ones(optics.bands))
    return replace(bright, spectra=spectra * DYE_BRIGHTNESS, features=features, lit_as=bright)


def speck(optics: OpticsDesign, seed: int = 0) -> Scene:
    """`smooth`, with a line 8 to 20 nm wide on 0.1 to 0.5% of it, at 20 to 60% of its peak."""
    rng, ground = np.random.default_rng([seed, 5]), smooth(optics, seed)
    area_px = rng.uniform(0.0012, 0.0047) * optics.rows * optics.columns
    disc = _discs(rng, ground.field_shape, [np.sqrt(area_px / np.pi)])
    peak = max(np.tensordot(band, ground.images, 1).max() for band in ground.spectra.T)
    line = _lines(optics, _spaced_nm(rng, optics, 1), rng.uniform(8, 20))
    return replace(_with(ground, "speck", disc, line * peak * rng.uniform(0.2, 0.6)), lit_as=ground)


def absorption(optics: OpticsDesign, seed: int = 0) -> Scene:
    """`smooth`, with a pale tile that has 4 to 6 dips, 5 to 15 nm wide, as rare earths do."""
    rng, ground = np.random.default_rng([seed, 6]), smooth(optics, seed)
    side = max(1, round(min(ground.field_shape) * rng.uniform(0.25, 0.4)))
    top, left = (round((size - side) * rng.uniform(0.15, 0.85)) for size in ground.field_shape)
    (tile,) = _maps([np.s_[top : top + side, left : left + side]], ground.field_shape)
    count = int(rng.integers(4, 7))
    dips = _lines(optics, _spaced_nm(rng, optics, count), rng.uniform(5, 15, count))
    reflectance = 0.85 * np.prod(1 - rng.uniform(0.4, 0.8, (count, 1)) * dips, axis=0)
    around = replace(ground, images=ground.images * ~tile)
    return _with(around, "tile", [tile], [reflectance * ground.illuminant])


def glints(optics: OpticsDesign, seed: int = 0, times_white: float = 30.0) -> Scene:
    """`smooth`, with ten mirror images of its lamp that are 2 to 4 pixels wide."""
    rng, ground = np.random.default_rng([seed, 7]), smooth(optics, seed)
    spots = _discs(rng, ground.field_shape, rng.uniform(1, 2, 10))
    spectra = [times_white * ground.illuminant] * len(spots)
    return replace(_with(ground, "glint", spots, spectra), lit_as=ground)


def wedge(optics: OpticsDesign, seed: int = 0) -> Scene:
    """A filter whose band, 15 to 25 nm wide, sweeps over the waveband across the field."""
    rng, shape = np.random.default_rng([seed, 8]), optics.shape
    angle = rng.choice([0, np.pi]) + rng.uniform(-0.3, 0.3)
    along = np.tensordot([np.sin(angle), np.cos(angle)], np.indices(shape), 1)
    first_nm, last_nm = _inner_nm(optics)
    centre_nm = np.interp(along, [along.min(), along.max()], [first_nm, last_nm])
    # A Gaussian is the convolution of two narrower ones, so a few dozen products make the wedge.
    sigma_nm = rng.uniform(15, 25) / FWHM_PER_SIGMA / np.sqrt(2)
    nodes_nm = np.arange(first_nm - 2 * sigma_nm, last_nm + 3 * sigma_nm, 1.2 * sigma_nm)
    images = np.exp(-0.5 * ((centre_nm - nodes_nm[:, None, None]) / sigma_nm) ** 2)
    spectra = _lines(optics, nodes_nm, sigma_nm * FWHM_PER_SIGMA, as_peaks=False)
    return Scene(images.astype(np.float32), spectra, shape, np.ones(optics.bands))


def tiles(optics: OpticsDesign, seed: int = 0) -> Scene:
    """30 tiles on black, each with a line of its own that is 8 to 20 nm wide."""
    rng, shape = np.random.default_rng([seed, 9]), optics.shape
    maps = _maps(_windows(shape, TILE_GRID), shape)
    lines = _lines(optics, _spaced_nm(rng, optics, len(maps)), rng.uniform(8, 20, len(maps)))
    black = Scene(np.zeros((0, *shape), np.float32), lines[:0], shape, np.ones(optics.bands))
    return _with(black, "tile", maps, lines * rng.uniform(0.5, 1, (len(maps), 1)))


BUILTIN_SCENES: dict[str, Callable[..., Scene]] = {
    "colour-checker": colour_checker,
    "texture": texture,
    "smooth": smooth,
    "lamp-lines": lamp_lines,
    "lasers": lasers,
    "dyes": dyes,
    "speck": speck,
    "absorption": absorption,
    "glints": glints,
    "glints-100": partial(glints, times_white=100.0),
    "glints-1000": partial(glints, times_white=1000.0),
    "wedge": wedge,
    "tiles": tiles,
}


def load_scene(scene: SceneSource, optics: OpticsDesign, stretch: bool = False) -> Scene:
    """The scene that a name, a file or an array stands for.

    Args:
        scene: One of `BUILTIN_SCENES`, perhaps with a seed as in "lasers:3"; a cube's file; or
            radiance (rows, columns, bands) whose bands span the waveband evenly.
        optics: Gives the field's size and the bands.
        stretch: Whether to spread a file's bands evenly over the waveband.
    """
    if isinstance(scene, Scene):
        return scene
    if isinstance(scene, np.ndarray):
        return scene_from_cube(scene, None, optics, stretch=True)
    name, colon, seed = str(scene).partition(":")
    if name in BUILTIN_SCENES:
        if colon and not re.fullmatch("[0-9]{1,18}", seed):
            raise InputError(f"a scene's seed is a whole number, as in {name}:3, not {seed!r}")
        return BUILTIN_SCENES[name](optics, int(seed or 0))
    if re.fullmatch(r"[\w -]+(:\w*)?", str(scene)) and not Path(scene).exists():
        raise InputError(
            f"no scene is named {name!r}{suggestion(name.lower(), BUILTIN_SCENES)}; "
            f"give a file, or one of {', '.join(BUILTIN_SCENES)}"
        )
    return scene_from_file(scene, optics, stretch)


def measured(table: str, optics: OpticsDesign) -> tuple[list[str], np.ndarray]:
    """The names and the spectra (n, bands) of a chart's patches, or of one lamp."""
    rows = json.loads(MEASURED_SPECTRA.read_bytes())[table]
    nm = np.array(rows.pop("nm"), dtype=float)
    return list(rows), resample(np.array(list(rows.values())), nm, optics.wavelengths_nm)


def _chart(optics: OpticsDesign, lamp: np.ndarray) -> Scene:
    (names, chart), shape = measured("BabelColor Average", optics), optics.shape
    patches = dict(zip(names, _windows(shape, CHART_GRID), strict=True))
    maps = _maps(patches.values(), shape)
    images = np.array([*maps, ~np.any(maps, axis=0)], dtype=np.float32)
    card = np.full(optics.bands, CARD_REFLECTANCE)
    spectra = np.vstack([chart, card]) * lamp
    features = dict(zip(names, maps, strict=True))
    return Scene(images, spectra, shape, lamp, patches=patches, features=features)


def _with(ground: Scene, kind: str, maps: list[np.ndarray], spectra: Any) -> Scene:
    """A scene with features added, each of one spectrum. They are named "kind 1" and so on."""
    return replace(
        ground,
        images=np.concatenate([ground.images, maps], dtype=np.float32),
        spectra=np.vstack([ground.spectra, spectra]),
        features={f"{kind} {n}": place for n, place in enumerate(maps, start=1)},
    )


def _inner_nm(optics: OpticsDesign) -> tuple[float, float]:
    """The part of the waveband in which lines lie."""
    margin_nm = (optics.max_nm - optics.min_nm) / 15
    return optics.min_nm + margin_nm, optics.max_nm - margin_nm


def _spaced_nm(rng: np.random.Generator, optics: OpticsDesign, count: int) -> np.ndarray:
    """One wavelength from each of `count` equal parts of the waveband, in any order."""
    shares = (rng.permutation(count) + rng.random(count)) / count
    return np.interp(shares, [0, 1], _inner_nm(optics))


def _lines(
    optics: OpticsDesign, centres_nm: np.ndarray, fwhm_nm: Any, as_peaks: bool = True
) -> np.ndarray:
    """(lines, bands) Gaussians averaged over each band, with a peak of 1 or else an area of 1."""
    half_nm = (optics.wavelengths_nm[1] - optics.wavelengths_nm[0]) / 2
    edges_nm = np.append(optics.wavelengths_nm - half_nm, optics.max_nm + half_nm)
    lines = np.diff(special.ndtr((edges_nm[:, None] - centres_nm) * FWHM_PER_SIGMA / fwhm_nm).T)
    return lines / np.maximum(lines.max(axis=1, keepdims=True), 1e-30) if as_peaks else lines


def _discs(rng: np.random.Generator, shape: tuple[int, int], radii_px: Any) -> list[np.ndarray]:
    """Boolean discs, each in a cell of its own of a 4 by 4 grid, and clear of the field's edge."""
    row, column = np.indices(shape)
    cell_px, discs = 0.9 * np.array(shape) / 4, []
    for cell, radius_px in zip(rng.permutation(16), radii_px, strict=False):
        play_px = np.maximum(cell_px / 2 - radius_px - 1, 0) * rng.uniform(-1, 1, 2)
        y, x = (np.array(shape) - 1) / 2 + cell_px * (np.array(divmod(cell, 4)) - 1.5) + play_px
        discs.append(np.hypot(row - y, column - x) <= max(radius_px, 0.71))
    return discs


def _windows(shape: tuple[int, int], grid: tuple[int, int]) -> list[Window]:
    pitch = 0.92 * min(np.divide(shape, grid))
    side = max(1, round(0.84 * pitch))
    tops, lefts = (
        np.round((size - side) / 2 + pitch * (np.arange(count) - (count - 1) / 2)).astype(int)
        for size, count in zip(shape, grid, strict=True)
    )
    return [(slice(top, top + side), slice(left, left + side)) for top in tops for left in lefts]


def _maps(windows: Iterable[Window], shape: tuple[int, int]) -> list[np.ndarray]:
    maps = []
    for window in windows:
        maps.append(np.zeros(shape, dtype=bool))
        maps[-1][window] = True
    return maps


def _roughness(
    rng: np.random.Generator, shape: tuple[int, int], sizes_px: tuple[float, ...]
) -> np.ndarray:
    """Noise of unit variance, with like power at each size."""
    noise = np.fft.rfft2(rng.standard_normal(shape, dtype=np.float32))
    layers = sum(size * ndimage.fourier_gaussian(noise, size, n=shape[1]) for size in sizes_px)
    field = np.fft.irfft2(layers, shape)
    return field / (field.std() or 1)
