"""Choose the codes whose images will cut a cube's error most, given the frames so far.

Late Lanczos codes are broad, so their two images barely differ and the difference drowns in
photon noise. A window on the part of the rainbow where a component stands out shows it at a
higher contrast, and in one frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krism.frames import Frame
from krism.noise import bridged
from krism.optics import Optics

# The candidates are windows on the rainbow, of these shares of its length.
WIDTHS = (0.04, 0.08, 0.16, 0.32)
PLACES = 49
# A dimmer code would need a long exposure, and stray light would rule it.
LEAST_LIGHT = 0.01
# How a scene's variance is spread over spatial frequencies: (power after the blur, share of all).
DETAIL = ((0.1, 0.06), (0.01, 0.25), (0.001, 0.7))
SAMPLE_PIXELS = 2000
USUAL_NOISE = 0.01
UNEXPLORED, UNEXPLORED_SIZE = 12, 0.3


@dataclass(frozen=True, eq=False)
class _Scene:
    """A pixel's spectrum is a sum of `factors` (F, B) under weights of unit variance.

    rainbows: (F, S), the factors as the panel sees them.
    mean: (S,), the mean pixel's.
    pixels: (n, S), those of a sample of the pixels.
    """

    factors: np.ndarray
    rainbows: np.ndarray
    mean: np.ndarray
    pixels: np.ndarray


def best_codes(
    frames: Sequence[Frame], optics: Optics, count: int, offset: float = 0.0
) -> list[np.ndarray]:
    """A greedy A-optimal design, then one round in which each code may be exchanged."""
    scene = _scene([frame for frame in frames if frame.product == "spectrum"], optics)
    if not scene.mean.any():
        return []
    images = [frame for frame in frames if frame.product == "image"]
    windows = np.maximum(offset, _windows(scene.mean))
    codes = np.vstack([*(frame.pattern for frame in images), windows])
    brightness = _brightness(scene, codes)
    factor, exponent = _noise_law(images, brightness[: len(images)])
    sensitivities = codes @ scene.rainbows.T / np.sqrt(factor * brightness**exponent)[:, None]
    taken, offered = np.split(sensitivities, [len(images)])
    chosen: list[int] = []
    for _ in range(2 * count):
        chosen = chosen[1:] if len(chosen) == count else chosen
        chosen.append(int(_gains(scene, np.vstack([taken, offered[chosen]]), offered).argmax()))
    return list(windows[chosen])


def _windows(mean: np.ndarray) -> np.ndarray:
    places = (np.arange(len(mean)) + 0.5) / len(mean)
    distances = np.abs(places - np.linspace(0, 1, PLACES)[:, None])
    windows = np.vstack([distances <= width / 2 for width in WIDTHS] + [np.ones(len(mean))])
    return windows[windows @ mean >= LEAST_LIGHT * mean.sum()]


def _scene(spectra: Sequence[Frame], optics: Optics) -> _Scene:
    """The Ritz model: the scene projected on the masks, lightly deconvolved."""
    masks = np.array([frame.pattern.ravel() for frame in spectra], dtype=float)
    values, variances = np.stack([bridged(f.values, f.variance) for f in spectra], axis=1)
    powers, axes = np.linalg.eigh(masks @ masks.T)
    distinct = powers > 1e-9 * powers[-1]
    mixing = (axes[:, distinct] / np.sqrt(powers[distinct])).T
    mixing = np.linalg.svd(mixing @ values, full_matrices=False)[0].T @ mixing
    blur = optics.spectral_blur
    factors = _deconvolved(mixing @ values, mixing**2 @ variances.mean(axis=1), blur)
    sample = masks[:, :: 2 * (masks.shape[1] // (2 * SAMPLE_PIXELS)) + 1]
    pixels = (mixing @ sample).T @ factors @ blur.T
    factors /= np.sqrt(masks.shape[1])

    # Smooth spectra that no mask has shown may still be there, fainter than the fourth.
    waves = np.cos(np.pi * np.outer(np.arange(UNEXPLORED), np.linspace(0, 1, optics.bands)))
    lengths = np.linalg.norm(factors, axis=1)
    faintness = UNEXPLORED_SIZE * lengths[min(3, len(lengths) - 1)] / (lengths[0] or 1.0)
    unexplored = faintness * factors[0] * waves / (1.5 + np.arange(UNEXPLORED)[:, None] / 1.2)
    factors = np.vstack([factors, unexplored])
    return _Scene(factors, factors @ blur.T, np.maximum(pixels.mean(axis=0), 0), pixels)


def _deconvolved(spectra: np.ndarray, noise: np.ndarray, blur: np.ndarray) -> np.ndarray:
    gram, bands = blur.T @ blur, blur.shape[1]
    steps = np.diff(np.eye(bands), axis=0)
    penalty = gram.sum() / bands * (steps.T @ steps * bands / 30 + 1e-6 * np.eye(bands))
    power = np.mean(spectra**2, axis=1)
    weights = noise / np.maximum(power - noise, 0.05 * noise + 1e-300) + 1e-6
    return np.array(
        [
            np.linalg.solve(gram + weight * penalty, spectrum @ blur)
            for spectrum, weight in zip(spectra, weights, strict=True)
        ]
    )


def _brightness(scene: _Scene, codes: np.ndarray) -> np.ndarray:
    """Mean × peak: the photon noise of an image whose exposure fills the well."""
    product = (codes @ scene.mean) * (scene.pixels @ codes.T).max(axis=0)
    return np.maximum(product, 1e-8 * scene.mean.sum() ** 2)


def _noise_law(images: Sequence[Frame], brightness: np.ndarray) -> tuple[float, float]:
    """Variance is factor × brightness ** exponent, which is 1 if exposure follows the light."""
    if not images:
        return USUAL_NOISE**2, 1.0
    noise = np.array([bridged(*_thinned(frame))[1].mean() for frame in images])
    noise = np.log(np.maximum(noise, 1e-10 * brightness))
    centred = np.log(brightness) - np.log(brightness).mean()
    exponent = float(np.clip((centred @ noise + 0.05) / (centred @ centred + 0.05), 0, 1))
    exponent = 1.0 if exponent > 0.75 else exponent
    return float(np.exp(np.mean(noise - exponent * np.log(brightness)))), exponent


def _thinned(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    step = 2 * (frame.values.size // (2 * SAMPLE_PIXELS)) + 1
    return np.ravel(frame.values)[::step], np.ravel(frame.variance)[::step]


def _gains(scene: _Scene, taken: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """How much each offered image would cut the squared error, after those taken."""
    gram = scene.factors @ scene.factors.T
    total = np.zeros(len(offered))
    for power, share in DETAIL:
        pulls = offered @ np.linalg.inv(taken.T @ taken + np.eye(len(gram)) / power)
        learnt = np.sum(pulls @ gram * pulls, axis=1)
        total += share * learnt / (1 + np.sum(pulls * offered, axis=1))
    return total
