"""Take the leak and the scatter out of frames, whose scene is not yet known.

The frames themselves show enough of the scene to predict these small terms of the operator.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from krism.model.blur import SpectralInverse
from krism.model.frames import AIMED, HELD_OUT, SURVEY, Frame
from krism.model.noise import bridged, unknown
from krism.model.optics import Optics
from krism.threads import in_parallel

# The share of the predicted scatter by which the prediction may be wrong. Faint components are
# differences of nearly equal spectra, and such an error would otherwise be all that they hold.
SCATTER_DOUBT = 0.3
# Frames that show less than this share of the predicted scatter are taken to have none.
LEAST_SCATTER = 0.4
_SAMPLED_ROWS = 64
_ITERATIONS = 4
# No calibration predicts a sample better than this share of the spectrum's mean.
_MODEL_ERROR = 0.002
# How far, and over what span, a pixel's spectrum is expected to stray from a level one.
_COLOUR_SPREAD, _COLOUR_SPAN_NM = 1.0, 100.0
_RIDGE = 1e-4
_SAMPLED_PIXELS = 10_000
# The first frames of a product have the broadest patterns, and tell enough for so faint a light.
_MOST_SOURCES = 16
_NO_SOURCES = (HELD_OUT, SURVEY, AIMED)


def corrected(
    frames: Sequence[Frame],
    optics: Optics,
    others: Sequence[Frame] = (),
    spared: Sequence[str] = (),
) -> list[Frame]:
    """A run's frames, less the other path's leak and the masks' scatter.

    Each is predicted from what the frames themselves show of the scene. A spectrum needs an image
    for that, and stays as it is without one. A frame that is `corrected` already is not changed.

    Args:
        frames: The frames.
        optics: The instrument.
        others: Further frames of the same scene, for a product that `frames` lack.
        spared: The purposes of frames that are to stay as they are.
    """
    frames = list(frames)
    raw = [index for index, f in enumerate(frames) if not (f.corrected or f.purpose in spared)]
    if not raw or (optics.leak is None and optics.scatter is None):
        return frames
    images, spectra = (
        _sources(frames, product) or _sources(others, product) for product in ("image", "spectrum")
    )
    if not images:
        return frames
    taken = [frames[index] for index in raw]
    if optics.leak is not None:
        taken = _without_leak(taken, optics, images[:_MOST_SOURCES], spectra[:_MOST_SOURCES])
    if optics.scatter is not None and optics.scatter.share != 0:
        taken = _without_scatter(taken, optics, images)
    for index, frame in zip(raw, taken, strict=True):
        frames[index] = replace(frame, corrected=True)
    return frames


def scatter_strength(frames: Sequence[Frame], optics: Optics) -> float:
    """The share of the predicted scatter that some raw frames show: near 1, or near 0.

    There are more samples than bands, so part of the scatter is light that no scene could give.

    Args:
        frames: At least one image, and spectra through masks that have detail.
        optics: The instrument, with its `scatter`.
    """
    frames = corrected(frames, replace(optics, scatter=None))
    spectra = _sources(frames, "spectrum")
    return _strength(spectra, _scattered(spectra, optics, _sources(frames, "image")), optics)


def scatter_matrix(optics: Optics, mask: np.ndarray, light: np.ndarray) -> np.ndarray:
    """(S, S) from a sharp spectrum to the one that a mask gives, where `light` is its picture.

    Undoing the scatter of a narrow mask is ill-posed, and fitting through this matrix is not.
    """
    if optics.scatter is None or not optics.scatter.share:
        return np.eye(optics.samples)
    scattering, rows = optics.scattering, np.flatnonzero(np.sum(mask * light, axis=1) > 0)
    overlaps = scattering.overlaps(scattering.amplitudes(mask, rows), light[None, rows])
    transfer = optics.scatter.share * overlaps / np.maximum(overlaps[..., :1], 1e-300)
    sharp = np.eye(optics.samples)
    return sharp + np.transpose(
        [scattering.added(transfer, scattering.parts(x[None])) for x in sharp]
    )


def _sources(frames: Sequence[Frame], product: str) -> list[Frame]:
    return [
        frame for frame in frames if frame.product == product and frame.purpose not in _NO_SOURCES
    ]


def _without_leak(
    frames: Sequence[Frame], optics: Optics, images: Sequence[Frame], spectra: Sequence[Frame]
) -> list[Frame]:
    """What leaks is one more product of the same scene, so it is a mixture of the known ones."""
    leak = optics.leak
    assert leak is not None
    apart_nm = optics.wavelengths_nm[:, None] - optics.wavelengths_nm
    prior = 1 + _COLOUR_SPREAD**2 * np.exp(-np.abs(apart_nm) / _COLOUR_SPAN_NM)
    seen = np.array([optics.band_weights(image) for image in images])
    colours = _regression(seen @ prior @ seen.T, prior @ seen.T).T
    summed = np.array([leak.image_to_spectrum @ image.values.ravel() for image in images])

    stride = max(int(np.sqrt(np.prod(optics.shape) / _SAMPLED_PIXELS)), 1)
    pictures = np.array([image.values[::stride, ::stride].ravel() for image in images], float)
    blur = optics.spectral_blur * optics.mask_colours[0]
    if spectra:
        pictures /= np.maximum(np.linalg.norm(pictures, axis=1, keepdims=True), 1e-30)
        sums = np.array([one.pattern[::stride, ::stride].ravel() for one in spectra]) @ pictures.T
        rainbows = _regression(sums @ sums.T, sums.T) @ np.array([one.values for one in spectra])
    else:
        rainbows = colours @ blur.T * np.prod(optics.shape) / pictures.shape[1]
    # The leak's colour applies to the bands, which the aperture has mixed.
    bands = SpectralInverse(blur, power=_RIDGE * np.sum(blur**2) / optics.bands)(rainbows)
    mean = leak.into_image.mean()
    rainbows = mean * rainbows + (bands * (leak.into_image - mean)) @ blur.T

    def leaked(frame: Frame) -> np.ndarray:
        if frame.product == "spectrum":
            weights = optics.band_weights(leak.code_of(frame.pattern)) * leak.into_spectrum
            return colours @ weights @ summed
        rainbow = pictures @ leak.mask_of(frame.pattern, stride).ravel() @ rainbows
        return (leak.spectrum_to_image @ rainbow.astype(np.float32)).reshape(optics.shape)

    return in_parallel(lambda frame: replace(frame, values=frame.values - leaked(frame)), frames)


def _regression(gram: np.ndarray, across: np.ndarray) -> np.ndarray:
    ridge = _RIDGE * np.diag(gram).mean() + 1e-300
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), across.T).T


def _without_scatter(frames: list[Frame], optics: Optics, images: Sequence[Frame]) -> list[Frame]:
    assert optics.scatter is not None
    spectra = [
        frame
        for frame in frames
        if frame.product == "spectrum" and not unknown(frame.values, frame.variance).all()
    ]
    if not spectra:
        return frames
    if (share := optics.scatter.share) is None:
        tested = spectra[:_MOST_SOURCES]
        if _strength(tested, _scattered(tested, optics, images), optics) < LEAST_SCATTER:
            return frames
    sharpened = {}
    for frame, added in zip(spectra, _scattered(spectra, optics, images), strict=True):
        added = added * (share or 1.0)
        # A stop may cut off what is scattered past the rainbow's ends, but no light is negative.
        values = frame.values - np.minimum(added, np.maximum(frame.values, 0))
        variance = frame.variance + SCATTER_DOUBT**2 * np.mean(added**2)
        sharpened[frame] = replace(frame, values=values, variance=variance)
    return [sharpened.get(frame, frame) for frame in frames]


def _scattered(spectra: Sequence[Frame], optics: Optics, images: Sequence[Frame]) -> np.ndarray:
    """(spectra, S) what scatter added to each, if every band looks like the images' sum."""
    light = np.maximum(reduce(np.add, (image.values for image in images)), 0)
    added = np.zeros((len(spectra), optics.samples))
    if not light.any():
        return added
    # Rows that each stand for an equal share of the light.
    gathered = np.cumsum(light.sum(axis=1, dtype=float))
    rows = np.searchsorted(
        gathered, (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS * gathered[-1]
    )
    light = light[rows] / light[rows].sum(axis=1, keepdims=True)
    scattering = optics.scattering
    for frame, one in zip(spectra, added, strict=True):
        overlaps = scattering.overlaps(scattering.amplitudes(frame.pattern, rows), light[None])
        if overlaps[..., 0].min() > 0:
            transfer = np.maximum(overlaps / overlaps[..., :1], 0)
            measured = bridged(frame.values, frame.variance)[0]
            for _ in range(_ITERATIONS):
                one[:] = scattering.added(transfer, scattering.parts((measured - one)[None]))
    return added


def _strength(spectra: Sequence[Frame], added: np.ndarray, optics: Optics) -> float:
    values, variance = np.array([bridged(f.values, f.variance) for f in spectra]).swapaxes(0, 1)
    sizes = np.maximum(np.abs(values).mean(axis=1, keepdims=True), 1e-30)
    deviations = np.sqrt(np.mean(variance / sizes**2, axis=0) + _MODEL_ERROR**2)
    axes = np.linalg.qr(optics.spectral_blur / deviations[:, None], mode="complete")[0]
    found, predicted = (x / sizes / deviations @ axes[:, optics.bands :] for x in (values, added))
    return float(np.vdot(found, predicted) / (np.vdot(predicted, predicted) or np.inf))
