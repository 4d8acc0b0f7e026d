"""A white standard seen on both paths: its shading over the field, and its spectrum."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from krism.calibration.recording import Recording
from krism.instrument import geometry
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Shots

_REPEATS = 2
# The optics are known no better than this share of a sample, however many photons it has.
_MODEL_ERROR = 0.002
_PX_PER_NODE = 24
_FEWEST_NODES = 9
_FEWEST_GHOST_PIXELS = 100


def measure(recording: Recording, target: str) -> Shots[None]:
    image = yield from recording.expose(recording.shot("image", target=target))
    yield from recording.take_dark(image)
    spectrum = yield from recording.expose(image, "spectrum", path="spectrum")
    for number in range(1, _REPEATS):
        yield from recording.take(spectrum, "spectrum", number)
    # Light from beyond the field reaches a white panel, so the scale comes from the field alone.
    known = recording.calibration
    levels = _unshaded(recording).levels("spectrum", np.ones(known.shape))
    yield from recording.take(spectrum, "field", levels=levels)


@dataclass(frozen=True, eq=False)
class Broadband:
    """In counts a second, before any flat field, response or gain is divided out.

    spectrum, variance: (S,), scaled to hold the same light as `image`.
    gain: the light that the spectrum's path passed, over that of the image's path.
    """

    image: np.ndarray
    spectrum: np.ndarray
    variance: np.ndarray
    gain: float

    @classmethod
    def of(cls, recording: Recording) -> Self:
        reducer, field = _unshaded(recording), recording.design.field
        frame = recording.lit("image")
        rainbow = recording.lit("spectrum")
        reduced = [recording.reduced(reducer, "spectrum", "spectrum", n) for n in range(_REPEATS)]
        spectrum, variance = np.mean(reduced, axis=0)

        # Under one white panel, each path's frame holds a faint copy of the other's.
        beside = reducer.lit_pixels("image") & ~reducer.lit_pixels("spectrum")
        ghost = 1 / recording.design.output_rotator.contrast
        if beside.sum() >= _FEWEST_GHOST_PIXELS:
            ghost = float(np.clip(rainbow[beside].sum() / frame[beside].sum(), 0, 10 * ghost))
        spectrum -= ghost * reducer.sum_along_tilt(frame)
        image = (frame - ghost * rainbow)[field]

        masked = recording.find("field")
        passed = reducer.reduce("spectrum", masked.counts, masked.exposure_s)[0].sum()
        gain = passed / np.sum(reducer.shown("spectrum", masked.shot.levels) * image)
        level = np.maximum(spectrum, 0.05 * spectrum.mean())
        variance = variance / _REPEATS + (_MODEL_ERROR * level) ** 2
        scale = image.sum(dtype=float) / spectrum.sum()
        return cls(image, scale * spectrum, scale**2 * variance, float(gain))


def smooth_shading(image: np.ndarray) -> tuple[np.ndarray, float]:
    """The coarse grid that best fits an image, and the share of the image that it leaves out."""
    down, across = (
        np.linalg.pinv(geometry.hat_weights(min(max(n // _PX_PER_NODE, _FEWEST_NODES), n), n))
        for n in image.shape
    )
    coarse = down @ image @ across.T
    residual = image - geometry.enlarge(coarse, image.shape)
    # Noise and the pixels' own gains differ from one pixel to the next. Dirt and print do not.
    structure = max(np.mean(residual[1:] * residual[:-1]), 0)
    return coarse, float(np.sqrt(structure) / image.mean())


def _unshaded(recording: Recording) -> Reducer:
    plain = dataclasses.replace(recording.calibration, flat=np.ones((2, 2)), spectrum_gain=1.0)
    return Reducer(plain).with_darks([(c.counts, c.exposure_s) for c in recording.series("dark")])
