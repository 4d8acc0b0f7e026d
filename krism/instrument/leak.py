"""The other path's light: a faint image in each spectrum's frame, and a rainbow in each image.

The panel's levels act on both paths at once, a mask as a code and a code as a mask. What leaks is
therefore one more product of the same scene, and the run's own frames of that product predict it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from krism.instrument.reduction import Reducer
from krism.model.frames import Frame, Product

# How far, and over what span, a pixel's spectrum is expected to stray from a level one.
_COLOUR_SPREAD, _COLOUR_SPAN_NM = 1.0, 100.0
_RIDGE = 1e-4
_MASK_SAMPLES = 10_000
# The first frames of a product have the broadest patterns, and tell enough for so faint a light.
_MOST_SOURCES = 16


def leaking_pattern(reducer: Reducer, product: Product, levels: np.ndarray) -> np.ndarray | None:
    """What a frame's levels show on the other path, in brief; None if no leak is calibrated."""
    known = reducer.calibration
    if product == "spectrum":
        return None if known.spectrum_leak is None else reducer.shown("image", levels)
    if known.image_leak is None:
        return None
    return reducer.display.sampled_mask(levels, _stride(known.shape))


def without_leak(
    reducer: Reducer,
    frames: Sequence[Frame],
    leaking: Sequence[np.ndarray | None],
    spare_images: Sequence[Frame] = (),
) -> list[Frame]:
    """A run's frames, less the other path's light, as far as the run has measured that light.

    Args:
        reducer: The one that made the frames.
        frames: The frames.
        leaking: `leaking_pattern` of each.
        spare_images: Images of the same scene, for a run that has none among its frames.
    """
    images = [frame for frame in frames if frame.product == "image"] or spare_images
    spectra = [frame for frame in frames if frame.product == "spectrum"]
    cleaned = list(frames)
    if not images or not spectra:
        return cleaned
    for product, predict in (("spectrum", _images_in_spectra), ("image", _rainbows_in_images)):
        patterns = {
            index: pattern
            for index, pattern in enumerate(leaking)
            if pattern is not None and frames[index].product == product
        }
        if patterns:
            sources = (images[:_MOST_SOURCES], spectra[:_MOST_SOURCES])
            leaks = predict(reducer, np.array(list(patterns.values())), *sources)
            for index, leak in zip(patterns, leaks, strict=True):
                cleaned[index] = replace(frames[index], values=frames[index].values - leak)
    return cleaned


def _images_in_spectra(
    reducer: Reducer, codes: np.ndarray, images: Sequence[Frame], _: Sequence[Frame]
) -> Sequence[np.ndarray]:
    known = reducer.calibration
    optics = known.optics()
    apart_nm = optics.wavelengths_nm[:, None] - optics.wavelengths_nm
    prior = 1 + _COLOUR_SPREAD**2 * np.exp(-np.abs(apart_nm) / _COLOUR_SPAN_NM)
    seen = np.array([optics.band_weights(image) for image in images])
    wanted = optics.band_weights(np.minimum(codes, 1)) * known.spectrum_leak
    mixtures = _regression(seen @ prior @ seen.T, wanted @ prior @ seen.T)

    whole, sums = np.zeros(known.design.camera.shape, dtype=np.float32), []
    for image in images:
        whole[known.design.field] = image.values * reducer.display.flat
        sums.append(reducer.sum_along_tilt(whole))
    return list(mixtures @ np.array(sums) / reducer.spectrum_scale)


def _rainbows_in_images(
    reducer: Reducer, masks: np.ndarray, images: Sequence[Frame], spectra: Sequence[Frame]
) -> Sequence[np.ndarray]:
    known = reducer.calibration
    assert known.image_leak is not None
    every = (slice(None, None, _stride(known.shape)),) * 2
    pictures = np.array([image.values[every].ravel() for image in images], dtype=float)
    pictures /= np.maximum(np.linalg.norm(pictures, axis=1, keepdims=True), 1e-30)
    seen = np.array([spectrum.pattern[every].ravel() for spectrum in spectra]) @ pictures.T
    wanted = masks.reshape(len(masks), -1) @ pictures.T
    rainbows = _regression(seen @ seen.T, wanted @ seen.T) @ np.array([s.values for s in spectra])

    # The leak's colour applies to the bands, which the aperture has mixed.
    blur, mean = known.optics().spectral_blur, known.image_leak.mean()
    bands = _regression(blur.T @ blur, rainbows @ blur)
    leaks = mean * rainbows + (bands * (known.image_leak - mean)) @ blur.T
    field, flat = known.design.field, reducer.display.flat
    return [reducer.draw_rainbow(leak * reducer.spectrum_scale)[field] / flat for leak in leaks]


def _regression(gram: np.ndarray, across: np.ndarray) -> np.ndarray:
    ridge = _RIDGE * np.diag(gram).mean() + 1e-300
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), across.T).T


def _stride(shape: tuple[int, int]) -> int:
    return max(int(np.sqrt(shape[0] * shape[1] / _MASK_SAMPLES)), 1)
