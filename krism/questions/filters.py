"""What would this filter see?"""

import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
from scipy import ndimage, optimize

from krism.errors import InputError, KrismWarning
from krism.files.spectra import Spectrum, as_spectrum, on_bands
from krism.methods.signed import measure_each
from krism.model.blur import SpectralInverse
from krism.model.frames import Bench, Frame, Requests
from krism.model.optics import Optics
from krism.model.stray import corrected
from krism.questions.answers import FilteredImage
from krism.questions.asking import ask, check_frames, least_level, merged
from krism.questions.sharpening import ANYTHING, MOST_CODES, Sharpener, flattened, likely_spectra
from krism.reconstruction import reconstruct

FRAMES = 2
# What a code's size and its roughness cost, against a wrong response.
SIZE_COST, ROUGHNESS_COST = 0.01, 0.01
# A response that is further than this from the one asked for gets a warning.
FAR_OFF = 0.25
_LEAST_SINGULAR = 0.01


def measure_image(
    bench: Bench, optics: Optics, response: Any, *, max_frames: int = FRAMES
) -> FilteredImage:
    """Measure the sharp image that a filter would give: ``scene @ response``.

    Args:
        bench: The instrument.
        optics: The model of that instrument.
        response: The weight of each band, of any sign: an array (B,); a filter's data sheet, whose
            percentages become fractions; or a pair (centre, full width at half height) in
            nanometres, for a Gaussian whose peak is 1.
        max_frames: How many images to take. A signed response needs two, and more make it surer.

    Returns:
        The image's `values` and `error`, and the `response` that was really achieved.

    Example:
        >>> import numpy as np
        >>> from krism.array_bench import ArrayBench
        >>> optics = Optics((6, 8), [450.0, 550.0, 650.0], np.eye(3), np.ones((1, 1, 1)), [550.0])
        >>> bench = ArrayBench(np.ones((6, 8, 1)) * [5, 3, 1], optics)
        >>> round(float(measure_image(bench, optics, [-1, 0, 1]).values.mean()))
        -4
    """
    return ask(bench, optics, "measure_image", filter_arguments, response, max_frames)


def filter_arguments(optics: Optics, response: Any, frames: int) -> dict[str, Any]:
    """The arguments of `filter_pair`, as a run stores them."""
    weights = weights_of(response, optics.wavelengths_nm)
    if not weights.any():
        raise InputError("the response is zero in all the instrument's bands; check its units")
    check_frames(frames, least=2 if weights.min() < 0 < weights.max() else 1)
    return {"response": weights.tolist(), "frames": frames}


def weights_of(response: Any, nm: np.ndarray) -> np.ndarray:
    """A response, in any form that `measure_image` takes, on the bands at these wavelengths."""
    if isinstance(response, str | PathLike | Spectrum):
        sheet = as_spectrum(response, nm)
        places, values = sheet.wavelengths_nm, sheet.fractions
        # A data sheet ends where the filter is shut.
        if np.abs(values[[0, -1]]).max() <= 0.01 * np.abs(values).max():
            beyond = [min(nm[0], places[0] - 2e-3), places[0] - 1e-3]
            beyond += [places[-1] + 1e-3, max(nm[-1], places[-1] + 2e-3)]
            places, values = np.insert(beyond, 2, places), np.pad(values, 2)
        return on_bands(Spectrum(places, values), nm)
    try:
        numbers = np.asarray(response, dtype=float)
    except (TypeError, ValueError):
        raise InputError("a response is an array, a file, or (centre, width) in nm") from None
    if numbers.shape != (2,) or (len(nm) == 2 and not isinstance(response, tuple)):
        return on_bands(numbers, nm)
    centre_nm, width_nm = numbers
    if not (nm[0] <= centre_nm <= nm[-1] and 0 < width_nm < np.inf):
        raise InputError(
            f"a filter at {centre_nm:g} nm, {width_nm:g} nm wide, cannot be made: its centre must "
            f"be from {nm[0]:g} to {nm[-1]:g} nm, and its width positive"
        )
    places = np.union1d(nm, centre_nm + width_nm * np.linspace(-3, 3, 121))
    return on_bands(Spectrum(places, 0.5 ** (2 * (places - centre_nm) / width_nm) ** 2), nm)


def filter_pair(optics: Optics, *, response: Sequence[float], frames: int) -> Requests:
    """The method: two codes whose difference has the response, once the aperture has blurred it."""
    blur, wanted = optics.spectral_blur, np.array(response)
    gain = np.linalg.norm(blur, 2) ** 2
    stiffness = ROUGHNESS_COST * (optics.samples / 100) ** 2
    code_for = SpectralInverse(blur.T, stiffness * gain, SIZE_COST * gain)
    signed, offset = code_for(wanted), least_level(optics)
    if frames == 1:
        signed = optimize.nnls(code_for.root, code_for.root @ signed * np.sign(wanted.sum()))[0]
    aim = signed @ blur
    # The panel has a colour at each grey level, so the codes are corrected for what they give.
    for _ in range(4):
        peak = np.abs(signed).max()
        parts = np.maximum([signed / peak, -signed / peak][:frames], 0)
        codes = offset + (1 - offset) * parts
        given = peak / (1 - offset) * np.array([1, -1][:frames]) @ optics.band_weights(codes)
        signed = signed + code_for(aim - given)
    # Further frames split a code by colour, which tells better how each part of it was blurred.
    shown, lit = [], [code for code in codes if code.max() > 0.002]
    for index, code in enumerate(lit):
        count = len(range(index, min(frames, MOST_CODES), len(lit)))
        places = np.cumsum(code - offset + 1e-9) / np.sum(code - offset + 1e-9)
        hats = [np.interp(places, np.linspace(0.2, 0.8, count), one) for one in np.eye(count)]
        for part in (code - offset) * np.array(hats):
            shown.append(np.minimum(offset + part * (code.max() - offset) / (part.max() or 1), 1))
    yield from measure_each([], "image", (shown * frames)[:frames], frames_after=0)


def read_image(
    frames: Sequence[Frame], optics: Optics, arguments: Mapping[str, Any]
) -> FilteredImage:
    """The reader. It takes the mean of two estimates, whose errors differ.

    A cube's own errors would not serve, since most of them lie in colours that no code passed.
    """
    frames, wanted = merged(corrected(frames, optics)), np.array(arguments["response"])
    weights = np.array([optics.band_weights(frame) for frame in frames])
    mixture = np.linalg.lstsq(weights.T, wanted, _LEAST_SINGULAR)[0]
    achieved = mixture @ weights
    with warnings.catch_warnings(action="ignore", category=KrismWarning):
        cube = reconstruct(frames, optics, estimator="gaussian")
    estimated = np.tensordot(cube.weighted_spectra @ achieved, cube.images, axes=1)

    spectra = likely_spectra(frames, optics, np.ones(optics.bands))
    sharpen = Sharpener(frames, optics, spectra)
    root, (sharp, noise) = np.linalg.cholesky(sharpen.error()), sharpen(frames)
    points = flattened(np.tensordot(np.linalg.inv(root), sharp, axes=1), noise)
    mixture = mixture * weights.sum(axis=1) / sharpen.weights.sum(axis=1)
    filtered = np.tensordot(mixture @ root, points, axes=1)

    brightness = sharp.sum(axis=0) / (sharp.sum(axis=0).mean() or 1)
    unseen = ANYTHING**2 * np.sum((spectra @ (wanted - achieved)) ** 2)
    variance = unseen * brightness**2 + (estimated - filtered) ** 2 / 2
    variance += optics.flicker**2 * np.tensordot(mixture**2, sharp**2, axes=1)
    variance = ndimage.uniform_filter(variance, 3) + noise * (mixture @ sharpen.error(3) @ mixture)
    doubts: tuple[str, ...] = ()
    if (off := np.linalg.norm(achieved - wanted) / np.linalg.norm(wanted)) > FAR_OFF:
        doubts = (
            f"the response that was achieved is {off:.0%} from the one asked for; see `response`, "
            "ask for a smoother one, or take the image from a cube",
        )
    values, error = (estimated + filtered) / 2, np.sqrt(np.maximum(variance, 0))
    return FilteredImage(values, error, achieved, wanted, optics.wavelengths_nm, warnings=doubts)
