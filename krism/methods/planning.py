"""Choose the codes whose images will cut a cube's error most, given the frames so far.

Late Lanczos codes are broad, so their two images barely differ and the difference drowns in
photon noise. A window on the part of the rainbow where a component stands out shows it at a
higher contrast, and in one frame.
"""

from collections.abc import Sequence

import numpy as np

from krism.methods.belief import Belief, thinned
from krism.model.frames import Frame
from krism.model.noise import bridged
from krism.model.optics import Optics

# The candidates are windows on the rainbow, of these shares of its length.
# Where codes diffract, the narrow ones would blur their images too much.
NARROW_WIDTHS, WIDE_WIDTHS = (0.02, 0.04), (0.08, 0.16, 0.32)
# With scarce light a narrow window would show little but the camera's own noise.
SCARCE_WIDTHS = (0.16, 0.32)
# Light is scarce if an image's brightest pixels hold fewer electrons than any camera's well, or
# than this share of another image's.
LEAST_WELL_E, UNFILLED_SHARE = 2000.0, 0.4
PLACES = 49
# Where codes diffract, a window stands on one of these levels, which keeps the pupil open.
OFFSETS = (5 / 255, 13 / 255, 26 / 255)
# A dimmer code would need a long exposure, and stray light would rule it.
LEAST_LIGHT = 0.01
# How a scene's variance is spread over rings of spatial frequency: (radius in cycles a pixel,
# power after the blur, share of all).
DETAIL = ((0.02, 1.0, 0.03), (0.07, 0.1, 0.06), (0.17, 0.01, 0.25), (0.35, 0.001, 0.7))
# The part of a ring's frequency that lies across the columns, at 22.5° and 67.5°.
ACROSS = (0.38, 0.92)
# An open code's noise, as a share of its image. Were it believed to be worse than the second, the
# design would give up on colour, which the estimator still finds by averaging.
USUAL_NOISE, MOST_NOISE = 0.01, 0.04


def detail_responses(
    optics: Optics, codes: np.ndarray, spectra: np.ndarray, frequencies: Sequence[float]
) -> np.ndarray:
    """How strongly each code shows each spectrum, in detail at frequencies across the columns.

    Such detail is carried by pairs of points a fixed distance apart in the pupil, so the code
    must pass both. At frequency 0, or without a pupil, the response follows `Optics.band_weights`.

    Args:
        optics: The instrument.
        codes: (n, S) in 0..1.
        spectra: (F, B).
        frequencies: In cycles a pixel.

    Returns:
        (frequencies, n, F), complex, relative to a clear pupil's transfer at each frequency.
    """
    pupil, blur = optics.pupil, optics.spectral_blur
    whole = optics.band_weights(codes) @ spectra.T
    responses = np.array([whole] * len(frequencies), dtype=complex)
    if pupil is None or optics.samples < 2:
        return responses
    amplitude = np.sqrt(codes.astype(np.complex64))
    if optics.panel is not None and optics.panel.phase_rad is not None:
        phase_rad = np.interp(codes, optics.panel.values, optics.panel.phase_rad.mean(axis=1))
        amplitude *= np.exp(1j * phase_rad.astype(np.float32))
    tints = whole - codes @ (blur @ spectra.T)
    sample_um = np.ptp(pupil.samples_nm) / (optics.samples - 1) / pupil.bit_nm * pupil.bit_width_um
    cycle_um = optics.wavelengths_nm.mean() * pupil.focal_length_mm / pupil.pixel_um
    root = np.sqrt(np.maximum(blur, 0))
    for response, frequency in zip(responses, frequencies, strict=True):
        lag = round(frequency * cycle_um / sample_um)
        if 0 < lag < optics.samples:
            pairs = root[lag:] * root[:-lag]
            pairs *= blur.sum(axis=0) / np.maximum(pairs.sum(axis=0), 1e-300)
            passed = amplitude[:, lag:] * amplitude[:, :-lag].conj()
            response[:] = passed @ (pairs @ spectra.T) + tints
    return responses


def best_codes(
    belief: Belief,
    images: Sequence[Frame],
    optics: Optics,
    count: int,
    offset: float | None = None,
    least_light: float = LEAST_LIGHT,
) -> list[np.ndarray]:
    """A greedy A-optimal design, then one round in which each code may be exchanged.

    Args:
        belief: What is known of the scene's spectra.
        images: The images that were already taken.
        optics: The instrument.
        count: How many codes to choose.
        offset: The level outside a window. None leaves it to the design. With 0, codes are planned
            as if they did not diffract.
        least_light: The least share of the rainbow's light that a window must pass.

    Returns:
        `count` codes (S,), or none if the scene is dark.
    """
    rainbow = np.maximum(optics.spectral_blur @ belief.mean, 0)
    if count < 1 or not rainbow.any():
        return []
    diffracts, scarce = optics.pupil is not None and offset != 0, is_scarce(images)
    offsets = (offset,) if offset is not None else OFFSETS if diffracts else (0.0,)
    widths = WIDE_WIDTHS if diffracts else NARROW_WIDTHS + WIDE_WIDTHS
    shapes = _windows(rainbow, SCARCE_WIDTHS if scarce else widths, least_light)
    windows = np.vstack([np.maximum(level, shapes) for level in offsets])
    codes = np.vstack([*(frame.pattern for frame in images), windows])
    weights = optics.band_weights(codes)
    # Mean × peak: the photon noise of an image whose exposure fills the well.
    brightness = (weights @ belief.mean) * (belief.pixels @ weights.T).max(axis=0)
    brightness = np.maximum(brightness, 1e-8 * rainbow.sum() ** 2)
    if scarce:
        variances = np.maximum(_starved(images, weights @ belief.mean), USUAL_NOISE**2 * brightness)
        variances *= min(1, MOST_NOISE**2 * brightness[-1] / variances[-1])
    else:
        factor, exponent = _noise_law(images, brightness[: len(images)])
        variances = factor * brightness**exponent
    noise = np.sqrt(variances)[:, None]

    # Where codes diffract, serving the coarsest ring costs fine detail, which good light shows.
    rings = (
        np.repeat(DETAIL[0 if scarce else 1 :], len(ACROSS), axis=0)
        if diffracts
        else np.array(DETAIL)
    )
    radii, powers, shares = rings.T
    responses = weights @ belief.factors.T
    if diffracts:
        frequencies = radii * np.resize(ACROSS, len(radii))
        responses = detail_responses(optics, codes, belief.factors, frequencies.tolist())
    sensitivities = responses * np.sqrt(powers)[:, None, None] / noise
    taken, offered = np.split(sensitivities, [len(images)], axis=1)
    gram = belief.factors @ belief.factors.T
    chosen: list[int] = []
    for _ in range(2 * count):
        chosen = chosen[1:] if len(chosen) == count else chosen
        so_far = np.concatenate([taken, offered[:, chosen]], axis=1)
        chosen.append(int(np.argmax(shares * powers @ _gains(gram, so_far, offered))))
    return list(windows[chosen])


def is_scarce(images: Sequence[Frame]) -> bool:
    """Whether a budget or the camera's longest exposure kept the first images from filling it."""
    electrons = []
    for frame in images[:2]:
        values, variance = thinned(frame)
        electrons.append(np.quantile(values**2 / (variance + 1e-300), 0.995, method="lower"))
    return bool(electrons and min(electrons) < max(LEAST_WELL_E, UNFILLED_SHARE * max(electrons)))


def _windows(rainbow: np.ndarray, widths: Sequence[float], least_light: float) -> np.ndarray:
    places = (np.arange(len(rainbow)) + 0.5) / len(rainbow)
    distances = np.abs(places - np.linspace(0, 1, PLACES)[:, None])
    windows = np.vstack([distances <= width / 2 for width in widths] + [np.ones(len(rainbow))])
    return windows[windows @ rainbow >= least_light * rainbow.sum()]


def _starved(images: Sequence[Frame], means: np.ndarray) -> np.ndarray:
    """The variance of images with these means, at the exposure of the dimmer of the first two."""
    values, variance = bridged(*thinned(min(images[:2], key=lambda frame: frame.values.mean())))
    slope = np.vdot(values - values.mean(), variance) / (values.size * values.var() + 1e-300)
    slope = np.clip(slope, 0, variance.mean() / (abs(values.mean()) + 1e-300))
    return variance.mean() + slope * (means - values.mean())


def _noise_law(images: Sequence[Frame], brightness: np.ndarray) -> tuple[float, float]:
    """Variance is factor × brightness ** exponent, which is 1 if exposure follows the light."""
    if not images:
        return USUAL_NOISE**2, 1.0
    noise = np.array([bridged(*thinned(frame))[1].mean() for frame in images])
    noise = np.log(np.maximum(noise, 1e-10 * brightness))
    centred = np.log(brightness) - np.log(brightness).mean()
    exponent = float(np.clip((centred @ noise + 0.05) / (centred @ centred + 0.05), 0, 1))
    exponent = 1.0 if exponent > 0.75 else exponent
    return float(np.exp(np.mean(noise - exponent * np.log(brightness)))), exponent


def _gains(gram: np.ndarray, taken: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """(rings, offered): how much each offered image would cut the squared error."""
    pulls = offered @ np.linalg.inv(taken.conj().mT @ taken + np.eye(len(gram)))
    learnt = np.vecdot(pulls, pulls @ gram).real
    return learnt / (1 + np.vecdot(offered, pulls).real)
