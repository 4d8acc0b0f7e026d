"""The closing test: frames of patterns that no step has used, against what the model predicts.

The scene is the white standard. One image and one spectrum under a white panel say what it is.
Every other frame goes through the same reduction and the same `Optics` as an acquisition's does.
Nothing is fitted, and nothing in the calibration changes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from krism.calibration.outcome import Finding, Fit
from krism.calibration.recording import Recording
from krism.calibration.standard import Separation, fit_spline, with_model_error
from krism.instrument.calibration import Calibration
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Shots
from krism.model.frames import PRODUCTS, Frame, Product

_WHITE = "white"
# The lamp may explain this many standard deviations of a frame's light.
_FLICKER_REACH = 2.5


def patterns(known: Calibration, product: Product) -> Iterator[tuple[str, np.ndarray]]:
    """White, and then smooth grey patterns, by name. Fine detail would test diffraction too."""
    if product == "image":
        nm = known.design.optics.wavelengths_nm
        place = np.interp(known.samples_nm, nm[[0, -1]], (0, 1))
        yield _WHITE, np.ones(len(place))
        yield "blue end, grey", 0.25 * np.clip(3 - 8 * place, 0, 1)
        yield "red end, grey", 0.3 * np.clip(8 * place - 5, 0, 1)
        yield "wave", 0.45 + 0.4 * np.cos(5 * np.pi * place)
    else:
        down, across = np.indices(known.shape) / np.reshape(known.shape, (2, 1, 1))
        yield _WHITE, np.ones(known.shape)
        yield "dark ramp", 0.3 * across
        yield "egg box", 0.5 + 0.45 * np.sin(3 * np.pi * down) * np.cos(4 * np.pi * across)
        yield "bright spot", 0.05 + 0.8 * np.exp(-12 * ((down - 0.4) ** 2 + (across - 0.6) ** 2))


def measure(recording: Recording) -> Shots[None]:
    known = recording.calibration
    reducer = Reducer(known)
    for product in PRODUCTS:
        for name, pattern in patterns(known, product):
            role, levels = f"{product}: {name}", reducer.levels(product, pattern)
            if name == _WHITE:
                like = recording.shot(role, path=product, levels=levels)
                shot = white = yield from recording.expose(like)
                yield from recording.take_black(white)
            else:
                like = replace(white, levels=levels, exposure_s=2 * white.exposure_s)
                shot = (yield from recording.take_unclipped(like, role)).shot
            yield from recording.repeat(shot, min(recording.repeats_against_flicker, 2))
    yield from recording.take_dark(shot)


def fit(recording: Recording) -> Fit:
    known = recording.calibration
    parts, optics = Separation(recording, f"image: {_WHITE}"), known.optics()
    recording.lit(f"image: {_WHITE}")
    recording.lit(f"spectrum: {_WHITE}")
    reducer = recording.reducer()
    codes, masks = (_frames(recording, reducer, parts, product) for product in PRODUCTS)
    white_code, white_mask = codes.pop(_WHITE), masks.pop(_WHITE)

    # The scene is one image times one spectrum, which is found through the model of a white mask.
    image = white_code.values[None]
    sums = np.tensordot(optics.mask_terms(white_mask), image[0], axes=2)
    model = optics.spectral_blur * (sums @ optics.mask_colours)
    model *= (scale := white_mask.values.sum() / model.sum())
    variance = with_model_error(white_mask.values, white_mask.variance)
    spectrum = scale * fit_spline(model, white_mask.values, variance)
    white_fit = optics.spectrum_of(white_mask, image, spectrum[None])

    repeats = len(recording.repeats(f"image: {_WHITE}"))
    reach = _FLICKER_REACH * max(known.flicker, recording.flicker()) * np.sqrt(2 / repeats)
    errors, curves = {}, {}
    # The white code's image is the scene's only if the two paths agree on how bright it is.
    for name, frame in {"white": white_code, **codes}.items():
        predicted = optics.band_weights(frame) @ spectrum
        seen = frame.values.sum(dtype=float) / image.sum(dtype=float)
        errors[f"code: {name}"] = max(abs(seen / predicted - 1) - reach, 0)
    known_samples = white_mask.variance < 1e20
    floor = 0.02 * white_fit.max()
    for name, frame in masks.items():
        expected = optics.spectrum_of(frame, image, spectrum[None])
        # What a smooth spectrum misses of the white frame is the scene's, and no error.
        expected = (expected * (white_mask.values + floor) / (white_fit + floor))[known_samples]
        values = frame.values[known_samples]
        expected *= np.clip(values.sum() / expected.sum(), 1 - reach, 1 + reach)
        errors[f"mask: {name}"] = np.linalg.norm(values - expected) / np.linalg.norm(expected)
        curves[name] = (known.samples_nm[known_samples], values, expected)

    findings = [Finding(label, 100 * float(error), "%") for label, error in errors.items()]
    worst = Finding(
        "worst error of a predicted frame",
        100 * float(np.max(list(errors.values()))),
        "%",
        most=5,
        warn_above=2.5,
        cost="is likely to cost 2 dB or more",
        advice="the panel is uneven or its colour is not known, the rotators pass too little "
        "of some colour, or the panel or the lamp has drifted; let them warm up, and run "
        "`krism calibrate --from response`",
    )
    return Fit(known, [*findings, worst], {"masks": curves, "errors": errors})


def _frames(
    recording: Recording, reducer: Reducer, parts: Separation, product: Product
) -> dict[str, Frame]:
    """By its name, the mean of each pattern's frames, without the ghost of the other path."""
    frames = {}
    for name, _ in patterns(recording.calibration, product):
        captures = recording.repeats(f"{product}: {name}")
        counts = np.array([capture.counts for capture in captures], dtype=np.float32).mean(axis=0)
        frames[name] = reducer.frame(
            product, captures[0].shot.levels, counts, captures[0].exposure_s
        )
        if product == "spectrum":
            values = parts.rainbow(parts.mean_rate(captures)) / reducer.spectrum_scale
            frames[name] = replace(frames[name], values=values)
    return frames
