"""What is the spectrum here?

The aperture spreads half of a region's light beyond it, and brings its neighbours' light in. Signed
masks undo that, one pair for each of a few wavelengths. Every band is then found by itself, under
a prior that says only that near pixels and near bands are alike.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft, linalg, ndimage

from krism.cube.selection import mask_of
from krism.errors import InputError
from krism.methods.signed import measure_each
from krism.model.blur import Convolution, SpectralInverse
from krism.model.frames import AIMED, FOR_CUBE, Bench, Frame, Requests
from krism.model.noise import bridged
from krism.model.optics import Optics
from krism.model.stray import LEAST_SCATTER, corrected, scatter_matrix, scatter_strength
from krism.questions.answers import RegionSpectrum
from krism.questions.asking import ask, check_frames, merged
from krism.questions.sharpening import known, line_power

FRAMES = 9
# How gently a mask undoes the blur. Fine detail in it would scatter the rainbow.
GENTLENESS = 0.02
# The blur is worked out at so many wavelengths.
NODES = 8
# The spans over which a spectrum varies.
BROAD_NM, FINE_NM, FINEST_NM = 60.0, 8.0, 2.5
# The size of its fine structure, over what the last pass found, and at the least.
DETAIL, LEAST_DETAIL, PASSES = 1.5, 0.02, 2
# The distance over which a scene's colour is expected to change.
COLOUR_SPAN_PX = 30.0
_ROUGHNESS = 0.1
# The shares by which the model may be wrong: in a sample, in a frame's gain, and in the result.
SAMPLE_ERROR, GAIN_ERROR, RESPONSE_ERROR = 0.005, 0.005, 0.02
# Infrared passes a black panel, and one frame of that light is taken from all the others. In
# deviations of the darkest frame: the error that they then share, and what flicker adds to each.
SHARED_ERROR, BLACK_ERROR = 3.0, 3.0
# A spectrum that is less sure than this gets a warning.
POOR = 0.25


def measure_spectrum(
    bench: Bench, optics: Optics, region: Any, *, max_frames: int = FRAMES
) -> RegionSpectrum:
    """Measure a region's mean spectrum at full resolution. It does not assume a low rank.

    Args:
        bench: The instrument.
        optics: The model of that instrument.
        region: (rows, columns) True at the pixels to take; or a box (R0, R1, C0, C1), without R1
            and C1, as in slices.
        max_frames: How many frames to take: one image, and then spectra. More are averaged.

    Returns:
        The spectrum's `values` and `error`, each (B,).

    Example:
        >>> import numpy as np
        >>> from krism.array_bench import ArrayBench
        >>> optics = Optics((6, 8), [450.0, 550.0, 650.0], np.eye(3), np.ones((1, 1, 1)), [550.0])
        >>> scene = np.ones((6, 8, 3))
        >>> scene[2:4, 2:5] = [1, 9, 2]
        >>> found = measure_spectrum(ArrayBench(scene, optics), optics, (2, 4, 2, 5))
        >>> found.values.round().tolist()
        [1.0, 9.0, 2.0]
    """
    return ask(bench, optics, "measure_spectrum", region_arguments, region, max_frames)


def region_arguments(optics: Optics, region: Any, frames: int) -> dict[str, Any]:
    """The arguments of `region_masks`. `edges` are the raveled places where the region flips."""
    check_frames(frames, least=3)
    inside = mask_of(region, optics.shape).ravel()
    return {"edges": np.flatnonzero(np.diff(inside, prepend=False)).tolist(), "frames": frames}


def _region(edges: Sequence[int], shape: tuple[int, int]) -> np.ndarray:
    return (np.bincount(edges, minlength=shape[0] * shape[1]).cumsum() % 2.0).reshape(shape)


def _blur_at(optics: Optics, band: int) -> Convolution:
    return Convolution(np.tensordot(optics.psf_weights()[band], optics.psfs, 1), optics.shape)


def region_masks(optics: Optics, *, edges: Sequence[int], frames: int) -> Requests:
    """The method: an image of the light, and then masks in the order of their worth."""
    region, signed = _region(edges, optics.shape), []
    for place in (0.5, 0.85, 0.15):
        blur = _blur_at(optics, int(place * optics.bands))
        ideal = blur.filter(region, blur.transfer / (np.abs(blur.transfer) ** 2 + GENTLENESS))
        parts = np.maximum([ideal, -ideal], 0)
        signed += [part / max(part.max(), 0.05 * ideal.max()) for part in parts]
    # Whole rows scatter nothing, so they keep lines sharp. Black measures what the panel leaks.
    rows = np.broadcast_to(region.max(axis=1, keepdims=True), optics.shape)
    masks = [*signed[:2], rows, np.zeros(optics.shape), *signed[2:]]
    taken: list[Frame] = []
    white = [np.ones(optics.samples)]
    yield from measure_each(taken, "image", white, then="spectrum", frames_after=frames - 1)
    shown = (masks * frames)[: frames - 1]
    yield from measure_each(taken, "spectrum", shown, purpose=AIMED, frames_after=0)


def read_region(
    frames: Sequence[Frame], optics: Optics, arguments: Mapping[str, Any]
) -> RegionSpectrum:
    """The reader: the region's expected mean, if the scene is a Gaussian random field."""
    if frames[0].product != "image" or len(frames) < 3:
        raise InputError("a region's spectrum needs the run's image and two spectra; resume it")
    region, nm = _region(arguments["edges"], optics.shape), optics.wavelengths_nm
    if optics.scatter and optics.scatter.share is None:
        tested = [replace(frame, purpose=FOR_CUBE) for frame in frames]
        share = float(scatter_strength(tested, optics) > LEAST_SCATTER)
        optics = replace(optics, scatter=replace(optics.scatter, share=share))
    if frames[1].corrected:
        optics = replace(optics, scatter=None)
    image, *spectra = merged(corrected(frames, replace(optics, scatter=None)))
    light = np.maximum(known(image)[0], 0)

    lines = np.array([bridged(frame.values, frame.variance) for frame in spectra])
    measured, blurs, colours, views = [], [], [], []
    for frame, (values, variance) in zip(spectra, lines, strict=True):
        blur = scatter_matrix(optics, frame.pattern, light) @ optics.spectral_blur
        noise = variance + SAMPLE_ERROR**2 * (values**2 + np.mean(values**2)) + 1e-60
        # There may be many more samples than bands, and few directions in them tell anything.
        axes, blur = np.linalg.qr(blur / np.sqrt(noise)[:, None])
        views.append(axes.T / np.sqrt(noise))
        measured.append(seen := views[-1] @ values)
        colours.append(SpectralInverse(blur, _ROUGHNESS * np.mean(blur**2) * len(seen))(seen))
        blurs.append(blur)

    data, noise = np.hstack(measured), _noise(views, lines[:, 1].min(axis=0))
    sums = _sums(spectra, optics, region, light)
    gain_variance = GAIN_ERROR**2 + optics.flicker**2 * len(spectra) / (len(frames) - 1)
    # The spectra of the region and of its rows show what to expect. The first grows ever surer.
    values, of_rows = colours[0], colours[2:3]
    for _ in range(PASSES):
        spectral = _expected(np.array([values, *of_rows]), optics.band_weights(image), nm)
        values, variance = _posterior(data, noise, blurs, sums, spectral, gain_variance)
    error = np.sqrt(np.maximum(variance, 0) + (RESPONSE_ERROR * values) ** 2)
    doubts: tuple[str, ...] = ()
    if (share := np.linalg.norm(error) / (np.linalg.norm(values) + 1e-60)) > POOR:
        doubts = (f"the spectrum is good only to {share:.0%}; take a larger or brighter region",)
    return RegionSpectrum(values, error, nm, warnings=doubts)


def _noise(views: Sequence[np.ndarray], darkest: np.ndarray) -> np.ndarray:
    """The whitened data's covariance. The `darkest` variance has the shape of black's light."""
    shared = np.vstack(views) * SHARED_ERROR * np.sqrt(darkest)
    black = BLACK_ERROR * darkest / (np.sqrt(darkest.mean()) or 1)
    own = linalg.block_diag(*(view @ black for view in views))
    return np.eye(len(shared)) + shared @ shared.T + own.T @ own


def _posterior(
    data: np.ndarray,
    noise: np.ndarray,
    blurs: Sequence[np.ndarray],
    sums: Sequence[np.ndarray],
    spectral: np.ndarray,
    gain_variance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance (B,) of the last of `sums`, from whitened data of the others."""
    *masks, mean = sums
    seeing = list(zip(blurs, masks, strict=True))
    among = np.block([[a @ (m @ n.T * spectral) @ b.T for b, n in seeing] for a, m in seeing])
    shared = np.vstack([blur @ (mask @ mean.T * spectral) for blur, mask in seeing])
    noise = noise + np.diag(1e-12 * np.diag(among))
    # A frame's gain scales its fitted values. To scale the measured ones would bias all low.
    fitted = np.split(among @ linalg.cho_solve(linalg.cho_factor(among + noise), data), len(masks))
    noise += gain_variance * linalg.block_diag(*(np.outer(one, one) for one in fitted))
    gain = linalg.cho_solve(linalg.cho_factor(among + noise), shared)
    return data @ gain, np.diag(mean @ mean.T * spectral) - np.sum(gain * shared, axis=0)


def _expected(colours: np.ndarray, weights: np.ndarray, nm: np.ndarray) -> np.ndarray:
    """(B, B) the second moments of a pixel's spectrum, for an image's value of 1 under `weights`.

    It has fine structure where these spectra (n, B) have it, and little elsewhere.
    """
    spans_nm = np.reshape([BROAD_NM, FINE_NM, FINEST_NM], (3, 1, 1))
    broad, near, finest = np.exp(-0.5 * ((nm[:, None] - nm) / spans_nm) ** 2)
    smoothing = near / near.sum(axis=0)
    colours = np.abs(colours) / (np.abs(colours) @ weights + 1e-60)[:, None]
    size = np.sqrt(np.mean(colours**2, axis=0))
    size += 0.1 * size.mean()
    detail = np.mean((colours - colours @ smoothing) ** 2, axis=0) @ smoothing
    detail = np.sqrt(DETAIL**2 * detail + (LEAST_DETAIL * size) ** 2)
    fine = near + finest + 0.01 * np.eye(len(nm))
    return np.outer(size, size) * broad + np.outer(detail, detail) * fine


def _sums(
    frames: Sequence[Frame], optics: Optics, region: np.ndarray, light: np.ndarray
) -> list[np.ndarray]:
    """What each mask gathers of a random field that is as strong as `light`, and last its mean.

    Each is (B, d): in each band, the amounts of d independent deviates.
    """
    nodes = np.unique(np.linspace(0, optics.bands - 1, NODES).round().astype(int))
    strength = ndimage.uniform_filter(light, 5) + 0.1 * light.mean()
    cycles = fft.fftfreq(optics.shape[0]), fft.rfftfreq(optics.shape[1])
    power = np.outer(*(line_power(one, COLOUR_SPAN_PX) for one in cycles))
    power[:, 1:] *= 2

    def waves_of(weights: np.ndarray) -> np.ndarray:
        waves = fft.rfft2(weights * strength, norm="ortho") * np.sqrt(power)
        return waves.astype(np.complex64).ravel().view(np.float32)

    terms, waves = [optics.mask_terms(frame) for frame in frames], []
    for band in nodes:
        blur, colours = _blur_at(optics, band), optics.mask_colours[:, band]
        waves += [waves_of(blur.adjoint(np.tensordot(colours, mask, axes=1))) for mask in terms]
    parts = np.array_split(np.array([*waves, waves_of(region / region.sum())]), 16, axis=1)
    sizes, axes = np.linalg.eigh(sum(part.astype(float) @ part.T for part in parts))
    *masks, mean = axes * np.sqrt(np.maximum(sizes, 0))
    between = np.array([np.interp(range(optics.bands), nodes, one) for one in np.eye(len(nodes))])
    by_mask = [between.T @ masks[index :: len(frames)] for index in range(len(frames))]
    return [*by_mask, np.tile(mean, (optics.bands, 1))]
