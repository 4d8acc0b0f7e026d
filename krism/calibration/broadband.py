"""A white standard seen on both paths: its shading over the field, and its spectrum."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from krism.calibration.recording import Recording
from krism.calibration.separation import Separation
from krism.instrument import geometry
from krism.instrument.shots import Shots

# The optics are known no better than this share of a sample, however many photons it has.
_MODEL_ERROR = 0.002
_PX_PER_NODE = 24
_FEWEST_NODES = 9


def measure(recording: Recording, target: str) -> Shots[None]:
    repeats = 1 + recording.repeats_against_flicker
    image = yield from recording.expose(recording.shot("image", target=target))
    yield from recording.repeat(image, repeats)
    yield from recording.take_dark(image)
    spectrum = yield from recording.expose(image, "spectrum", path="spectrum")
    yield from recording.repeat(spectrum, 2)
    # Light from beyond the field reaches a white panel, so the scale comes from the field alone.
    reducer = Separation(recording, "image").reducer
    levels = reducer.levels("spectrum", np.ones(recording.calibration.shape))
    for number in range(repeats):
        yield from recording.take(spectrum, "field", number, levels=levels)


@dataclass(frozen=True, eq=False)
class Broadband:
    """In counts a second, before any flat field, response or gain is divided out.

    Attributes:
        image: The standard over the field, (rows, columns).
        spectrum: Its rainbow (S,), scaled to hold the same light as `image`.
        variance: That of `spectrum`.
        gain: The light that the spectrum's path passed, over that of the image's path.
    """

    image: np.ndarray
    spectrum: np.ndarray
    variance: np.ndarray
    gain: float

    @classmethod
    def of(cls, recording: Recording, parts: Separation | None = None) -> Self:
        parts = parts or Separation(recording, "image")
        frame = parts.image
        recording.lit("spectrum")
        rainbows = recording.repeats("spectrum")
        spectrum, variance = parts.spectrum(rainbows)
        leak = recording.calibration.image_leak
        ghost = 1 / recording.design.output_rotator.contrast if leak is None else leak.mean()
        image = (frame - np.float32(ghost) * parts.mean_rate(rainbows))[recording.design.field]

        masked = recording.repeats("field")
        passed = parts.rainbow(parts.mean_rate(masked)).sum()
        gain = passed / np.sum(parts.reducer.shown("spectrum", masked[0].shot.levels) * image)
        scale = image.sum(dtype=float) / spectrum.sum()
        return cls(image, scale * spectrum, scale**2 * with_model_error(spectrum, variance), gain)


def with_model_error(spectrum: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A spectrum's variance, with an allowance for what is not known of the aperture."""
    level = np.maximum(spectrum, 0.05 * abs(spectrum.mean()))
    return np.minimum(variance, 1e30) + (_MODEL_ERROR * level) ** 2


def smooth_shading(image: np.ndarray) -> tuple[np.ndarray, float]:
    """The coarse grid that best fits an image, and the share of the image that it leaves out."""
    down, across = (
        np.linalg.pinv(geometry.hat_weights(min(max(n // _PX_PER_NODE, _FEWEST_NODES), n), n))
        for n in image.shape
    )
    coarse = down @ image @ across.T
    residual = image - geometry.enlarge(coarse, image.shape)
    # Noise and the pixels' own gains differ from one pixel to the next. Dirt and print do not.
    structure = max(np.mean(residual[1:, 1:] * residual[:-1, :-1]), 0)
    return coarse, float(np.sqrt(structure) / image.mean())
