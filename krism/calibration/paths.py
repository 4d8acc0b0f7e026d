"""Each light path's throughput and leak against wavelength, from codes that pass one colour."""

import dataclasses
from typing import Any

import numpy as np

from krism.calibration.broadband import with_model_error
from krism.calibration.recording import Recording
from krism.calibration.separation import Separation
from krism.calibration.smooth_spectra import fit_polynomial
from krism.instrument.shots import Capture, Shots

_WINDOWS = 8
_LEAK_WINDOWS = (1, 3, 4, 6)
_MOST_LENGTHENING = 30.0
# The least by which a code's light may be wrong, over and above the lamp's flicker.
_CODE_ERROR = 0.003
_COLOUR_SIZES = (10.0, 0.1, 0.1, 0.04, 0.02, 0.005)
_USUAL_COLOUR = 0.2
_IMAGE_LEAK_SIZES = (1.0, 0.004, 0.004)
_RIM_MARGIN = 0.03


def measure(recording: Recording) -> Shots[None]:
    """Follows `broadband.measure`, and starts on the spectrum's path where that ended."""
    known, parts = recording.calibration, Separation(recording, "image")
    image, spectrum = (recording.find(role).shot for role in ("image", "spectrum"))
    light = parts.rainbow(parts.rate(recording.find("spectrum")))
    limits, samples_nm = recording.design.camera, known.samples_nm
    centres_nm = np.linspace(known.design.optics.min_nm, known.design.optics.max_nm, _WINDOWS)
    windows = []
    for centre_nm in centres_nm:
        # Soft edges, as sharp ones would diffract.
        offsets = (samples_nm - centre_nm) / (centres_nm[1] - centres_nm[0])
        code = np.clip(1.5 - np.abs(offsets) * 1.5, 0, 1)
        factor = np.clip(0.9 * light.sum() / max(code @ light, 1e-9), 1, _MOST_LENGTHENING)
        exposure_s = min(factor * image.exposure_s, limits.max_exposure_s)
        levels = parts.reducer.levels("image", code)
        windows.append(dataclasses.replace(image, levels=levels, exposure_s=exposure_s))

    if parts.beside is not None:
        for index in _LEAK_WINDOWS:
            exposure_s = min(3 * spectrum.exposure_s, limits.max_exposure_s)
            state: dict[str, Any] = {"path": "spectrum", "exposure_s": exposure_s}
            yield from recording.take_unclipped(windows[index], "window leak", index, **state)
        # White above and below the rainbow lights the spectrum's path, and not the image's.
        height = known.rainbow_to_panel.inverse().grid(recording.design.panel.shape)[0]
        black, white = np.array(known.level_range, dtype=np.uint8)
        rim = np.where(np.abs(height) > 0.5 + _RIM_MARGIN, white, black)
        direct = yield from recording.take(spectrum, "rim", levels=rim)
        exposure_s = min(_MOST_LENGTHENING * spectrum.exposure_s, limits.max_exposure_s)
        state = {"path": "image", "exposure_s": exposure_s}
        yield from recording.take_unclipped(direct.shot, "rim leak", **state)
    for index, window in enumerate(windows):
        for number in range(recording.repeats_against_flicker):
            yield from recording.take_unclipped(window, f"window {index}", number)


def window_frames(recording: Recording) -> list[Capture]:
    """The images of the white standard that were taken through the codes."""
    return [one for index in range(_WINDOWS) for one in recording.repeats(f"window {index}")]


@dataclasses.dataclass(frozen=True, eq=False)
class Paths:
    """What the codes found. Each curve is (B,).

    Attributes:
        spectrum_colour: The spectrum's path over the image's, with a mean of 1 under the lamp.
        image_leak: The share of the rainbow that an image holds, or None if it was not seen.
        spectrum_leak: The share of the image that a spectrum's frame holds, or None likewise.
        residual: The RMS share by which the codes' light missed the fit, beyond their flicker.
    """

    spectrum_colour: np.ndarray
    image_leak: np.ndarray | None
    spectrum_leak: np.ndarray | None
    residual: float

    @classmethod
    def of(cls, recording: Recording, parts: Separation, light: np.ndarray) -> "Paths":
        """`light` (B,) is the lamp as the spectrum's path sees it through a white panel."""
        known, bands_nm = parts.calibration, recording.design.optics.wavelengths_nm
        optics, blur = known.optics(), known.spectral_blur()
        white = optics.spectral_blur.sum(axis=0)
        passed, shares = [np.ones(len(light))], [1.0]
        for index in range(_WINDOWS):
            captures = recording.repeats(f"window {index}")
            first = captures[0]
            frame = parts.reducer.frame("image", first.shot.levels, first.counts, first.exposure_s)
            passed.append(optics.band_weights(frame) / white)
            shares.append(parts.image_share(parts.mean_rate(captures)))
        weights, seen = np.array(passed) * light / light.sum(), np.maximum(shares, 1e-6)
        doubt = np.hypot(known.flicker / np.sqrt(len(captures)), _CODE_ERROR)
        inverse = fit_polynomial(weights, seen, doubt * seen, bands_nm, _COLOUR_SIZES)
        # Half-wave retarders have far more colour than twisted cells, in every term.
        sizes = tuple(max(np.ptp(inverse) / _USUAL_COLOUR, 1) * size for size in _COLOUR_SIZES)
        inverse = fit_polynomial(weights, seen, doubt * seen, bands_nm, sizes)
        residual = np.sqrt(max(np.mean((weights @ inverse / seen - 1) ** 2) - doubt**2, 0))
        inverse = np.clip(inverse / np.average(inverse, weights=light), 0.2, 5)
        if parts.beside is None or not recording.series("rim"):
            return cls(1 / inverse, None, None, residual)

        rows = np.array([0, *np.add(_LEAK_WINDOWS, 1)])
        frames = [recording.find("spectrum")]
        frames += [recording.find("window leak", index) for index in _LEAK_WINDOWS]
        ghosts = np.array([parts.ghost_share(parts.rate(frame)) for frame in frames])
        # Glare from the rainbow is removed only so well, however dim the code's image is.
        doubts = 0.1 * ghosts + 5e-5
        # A leak varies with colour by about its own size.
        size = max(2 * float(ghosts[0]), 1e-3)
        sizes = (1.0, size, size)
        spectrum_leak = fit_polynomial(weights[rows] * inverse, ghosts, doubts, bands_nm, sizes)

        direct, ghost = (parts.spectrum([recording.find(role)]) for role in ("rim", "rim leak"))
        image_leak = spectrum_leak
        if direct[0].sum() > 0.01 * parts.rainbow(parts.rate(frames[0])).sum():
            model = blur * light * direct[0].sum() / light.sum()
            doubts = np.sqrt(with_model_error(*ghost)) + 0.5 * np.abs(ghost[0]).mean()
            image_leak = fit_polynomial(model, ghost[0], doubts, bands_nm, _IMAGE_LEAK_SIZES)
        return cls(1 / inverse, image_leak.clip(0, 0.5), spectrum_leak.clip(0, 0.5), residual)
