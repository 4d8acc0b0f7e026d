"""The detail that a code lets through when it diffracts: a quick form, for weighing many codes."""

from collections.abc import Sequence

import numpy as np

from krism.model.optics import Optics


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
