"""What flawed glass does to a scene before the aperture blurs it, and the dust that it carries."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from sim_iocs.effects import Effects
from sim_iocs.scenes import Scene, centred

GHOST_OFFSET_PX = (5, 15)
DUST_SPECKS = 6
DUST_RADIUS_UM = (20.0, 60.0)
_LOBES = 4
# A component whose light spans less than this share of the waveband is magnified as one colour.
_NARROW = 1 / 8
# Other components are magnified at these places in the waveband, with a parabola between them.
_NODES = (-0.43, 0.0, 0.43)


def through_lenses(scene: Scene, effects: Effects) -> Scene:
    """The scene with the lenses' soft corners and colour fringes, and a plate's ghost of it."""
    if not any(map(effects.size, ("field_blur", "lateral_colour", "ghost"))):
        return scene
    images, spectra = scene.with_margin(scene.images), scene.spectra
    # Light spreads into the black around a small scene.
    reach_px = 2 * (GHOST_OFFSET_PX[1] + _LOBES)
    shape = np.minimum(np.add(images.shape[1:], reach_px), scene.field_shape)
    shape += (shape - scene.field_shape) % 2
    images = centred(images, tuple(np.maximum(shape, images.shape[1:])))
    if sigma_px := effects.size("field_blur"):
        y, x = (np.arange(size, dtype=np.float32) - (size - 1) / 2 for size in images.shape[1:])
        share = np.minimum((y[:, None] ** 2 + x**2) * 4 / np.hypot(*scene.field_shape) ** 2, 1)
        for image in images:
            image += share * (ndimage.gaussian_filter(image, sigma_px) - image)
    if size := effects.size("ghost"):
        offset_px = effects.stream("ghost").uniform(*GHOST_OFFSET_PX)
        shift = (0, round(np.copysign(offset_px, effects.signed("ghost", "side"))))
        for image in images:
            image += size * (ndimage.shift(image, shift, order=0, mode="nearest") - image)
    if growth := effects.signed("lateral_colour"):
        images, spectra = _magnified(images, spectra, growth)
    return replace(scene, images=images, spectra=spectra, mirrored_px=(0, 0))


def dust(effects: Effects, part: str, shape: tuple[int, ...], pixel_um: float) -> np.ndarray:
    """The share of the light that the dust on a part passes, over a grid of pixels."""
    passed, rng = np.ones(shape, dtype=np.float32), effects.stream("dust", part)
    row, column = np.ogrid[: shape[0], : shape[1]]
    for _ in range(DUST_SPECKS if "dust" in effects else 0):
        y, x = np.divide(shape, 2) + min(shape) * rng.uniform(-0.42, 0.42, 2)
        radius_px = rng.uniform(*DUST_RADIUS_UM) / pixel_um
        covered = np.clip((radius_px - np.hypot(row - y, column - x)) / 2 + 0.5, 0, 1)
        passed *= 1 - min(effects.size("dust") * rng.uniform(0.5, 1), 1) * covered
    return passed


def _magnified(
    images: np.ndarray, spectra: np.ndarray, growth: float
) -> tuple[np.ndarray, np.ndarray]:
    """Factors of the scene whose red end is larger than its blue by the share `growth`."""
    along = np.linspace(-0.5, 0.5, spectra.shape[1])
    parabolas = np.vander(along, 3) @ np.linalg.inv(np.vander(_NODES, 3))
    parts = []
    for index, spectrum in enumerate(spectra):
        lit = along[np.abs(spectrum) >= 1e-3 * np.abs(spectrum).max()]
        if np.ptp(lit) < _NARROW:
            parts.append((index, lit.mean(), spectrum))
        else:
            parts += [(index, at, spectrum * w) for at, w in zip(_NODES, parabolas.T, strict=True)]
    magnified = np.empty((len(parts), *images.shape[1:]), dtype=np.float32)
    for result, (index, at, _) in zip(magnified, parts, strict=True):
        down, across = (_zoom(size, 1 + growth * at) for size in images.shape[1:])
        result[:] = down @ images[index] @ across.T
    return magnified, np.array([spectrum for *_, spectrum in parts])


def _zoom(size: int, factor: float) -> sparse.csr_array:
    """Magnifies a line of pixels about its middle with Lanczos's kernel, which hardly blurs."""
    sources = (np.arange(size)[:, None] - (size - 1) / 2) / factor + (size - 1) / 2
    taps = np.floor(sources).astype(int) + np.arange(1 - _LOBES, 1 + _LOBES)
    weights = np.sinc(sources - taps) * np.sinc((sources - taps) / _LOBES)
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    places = (np.repeat(np.arange(size), 2 * _LOBES), np.clip(taps, 0, size - 1).ravel())
    return sparse.csr_array((weights.ravel(), places), shape=(size, size))
