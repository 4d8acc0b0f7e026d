"""The spectra, deconvolved under a smoothness that their own noise chooses.

Each is a Gaussian process. Several kinds are fitted, for smooth lamps and for lines, and are
averaged by how well they explain the measurement.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from krism.estimators.gaussian.whitening import Whitened
from krism.model.optics import Optics
from krism.threads import in_parallel

MOST_SPECTRA = 48
# Above this signal-to-noise ratio, masks in single precision would show.
EXACT_SNR = 1e5
WARPING_ROUNDS = 2
# Fewer bands than this are wide, and so hardly changed by how the waveband ends.
FINE_BANDS = 48
# Real spectra are no Gaussian processes, so their evidence is trusted only in part.
EVIDENCE_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Spectra:
    """Mixtures of the measured spectra, by falling power.

    Attributes:
        mixtures: (I, frames) each frame's share in each.
        masks: (I, C, rows, columns) the same mixtures of the frames' `Optics.mask_terms`.
        colours: (C, B) of those terms.
        values: (I, B), deconvolved.
        errors: (I,) the expected squared error of each, summed over the bands.
        earlier: (F, B) an earlier cube's weighted spectra, if they stand in for more measurements.
    """

    mixtures: np.ndarray
    masks: np.ndarray
    colours: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    earlier: np.ndarray | None = None

    @classmethod
    def none(cls, optics: Optics) -> Self:
        """What a run with no spectrum has."""
        masks, colours = np.zeros((0, 1, *optics.shape)), np.ones((1, optics.bands))
        return cls(np.zeros((0, 0)), masks, colours, colours[:0], np.zeros(0))

    @cached_property
    def gram(self) -> np.ndarray:
        """(I, I) the inner products of the masks, without their colour."""
        flat = self.masks[:, 0].reshape(len(self.masks), np.prod(self.masks.shape[2:]))
        return np.matmul(flat, flat.T, dtype=float) * self.colours[0].mean() ** 2

    def overlaps(self, images: np.ndarray) -> np.ndarray:
        """(I, K, B) each mask's sum, in each band, over each of K images as they are."""
        flat = self.masks.reshape(*self.masks.shape[:2], images[0].size)
        sums = np.tensordot(flat, images.reshape(len(images), -1), axes=(2, 1))
        return sums.mT @ self.colours

    def slopes(self, images: np.ndarray) -> list[np.ndarray]:
        """How `overlaps` change for each pixel that the masks move down, and across."""
        return [
            self.overlaps(np.gradient(images, axis=axis) if size > 1 else 0 * images)
            for axis, size in enumerate(images.shape[1:], start=1)
        ]


class _Fit(NamedTuple):
    evidence: np.ndarray
    values: np.ndarray
    errors: np.ndarray


def deconvolve(measured: Whitened, optics: Optics, psf_gains: np.ndarray) -> Spectra:
    """The spectra in the scene's bands. `psf_gains` (B,) is the sum of each band's PSF."""
    spectral_blur = optics.spectral_blur * psf_gains
    weights = measured.known[0] / np.sqrt(np.maximum(measured.variances[:, 0].mean(axis=0), 1e-3))
    whole, weighted = measured.values[:, 0] * weights, spectral_blur * weights[:, None]
    spills = np.linalg.qr(_spills(spectral_blur) * weights[:, None])[0]
    whole -= whole @ spills @ spills.T
    reachable, blur = np.linalg.qr(weighted - spills @ (spills.T @ weighted))
    data = whole @ reachable
    # Blurred once more before the axes are found, so that noise does not choose them.
    axes = np.linalg.svd(data @ blur, full_matrices=False)[0].T[:MOST_SPECTRA]
    axes /= _excess_noise(axes @ (whole - data @ reachable.T), measured.known.sum() - len(blur))
    data = axes @ data

    even = np.ones(blur.shape[1])
    plain = [rough_kernel(even, 1.0), smooth_kernel(even, 0.1)]
    fits = [_fit(blur, data, kernel) for kernel in plain]
    # Stretch the wavelength axis wherever the strongest spectrum has lines or edges.
    warped = fits[0]
    for _ in range(WARPING_ROUNDS):
        roughness = _roughness(_average([*fits, warped]).values[0])
        warped = _fit(blur, data, rough_kernel(roughness, 1.0))
    fits += [warped, _fit(blur, data, smooth_kernel(np.sqrt(roughness), 0.08))]
    # The others are often the lamp's spectrum times something smooth.
    lamp = envelope(_average(fits).values[0])
    for kernel in plain:
        fits.append(_fit(blur, data, lamp[:, None] * kernel * lamp))
        fits[-1].evidence[0] = -np.inf  # it would be judged by its own noise
    best = _average(fits)
    # A mixture that drowns in noise is not known to be zero: it is known no better than the others.
    is_heard = np.sum(best.values**2, axis=1) > best.errors
    errors = np.maximum(best.errors, min(best.errors[is_heard], default=0.0))
    unit = measured.deviations.min()  # keeps the masks near 1, whatever the scene's units
    mixtures = unit * axes / measured.deviations
    masks = _mixed_masks(measured, optics, mixtures)
    return Spectra(mixtures, masks, optics.mask_colours, unit * best.values, unit**2 * errors)


def misfit_spectra(
    misfits: np.ndarray, variances: np.ndarray, ignored: np.ndarray, blur: np.ndarray
) -> np.ndarray:
    """(I, B) the spectra that explain (I, S) misfits. Mere noise gives about none.

    Any amount of each misfit's (S, n) `ignored` rainbows is left out of it.
    """
    even, spills = np.ones(blur.shape[1]), _spills(blur)
    kernels = rough_kernel(even, 0.3), smooth_kernel(even, 0.015)

    def explained(index: int) -> np.ndarray:
        least = 1e-12 * ignored[index].max() ** 2 + 1e-300
        weights = np.maximum(variances[index], least)[:, None] ** -0.5
        away = np.linalg.qr(np.c_[ignored[index], spills] * weights)[0]
        both = np.c_[blur, misfits[index]] * weights
        both -= away @ (away.T @ both)
        reachable, reduced = np.linalg.qr(both[:, :-1])
        data = both[:, -1:].T @ reachable
        excess = _excess_noise(both[:, -1:].T - data @ reachable.T, len(both) - len(reduced))
        return excess * _average([_fit(reduced, data / excess, k) for k in kernels]).values

    return np.vstack(in_parallel(explained, range(len(misfits))))


def _spills(blur: np.ndarray) -> np.ndarray:
    """(S, n) what changes in the rainbow if an outer band's light lies a band or two further out.

    No filter ends just as the model does. Left in, the difference would make the outer bands ring.
    """
    samples, changes = np.arange(len(blur)), []
    for outer, inner in (blur.T[:2], blur.T[:-3:-1]) if blur.shape[1] >= FINE_BANDS else ():
        if min(outer.sum(), inner.sum()) > 0:
            step = samples @ (outer / outer.sum() - inner / inner.sum())
            moved = [np.interp(samples - n * step, samples, outer, 0, 0) for n in (1, 2)]
            changes += [one - outer for one in moved if one.sum() > 0.85 * outer.sum()]
    return np.reshape(changes, (-1, len(blur))).T


def _mixed_masks(measured: Whitened, optics: Optics, mixtures: np.ndarray) -> np.ndarray:
    is_exact = np.abs(measured.values).max() > EXACT_SNR
    dtype = np.float64 if is_exact else np.float32
    masks: np.ndarray = np.empty(
        (len(measured.frames), len(optics.mask_colours), *optics.shape), dtype
    )
    for terms, frame in zip(masks, measured.frames, strict=True):
        terms[:] = optics.mask_terms(frame)
    return np.tensordot(mixtures.astype(dtype), masks, axes=1)


def _excess_noise(misfits: np.ndarray, freedom: int) -> np.ndarray:
    """(I, 1). What no spectrum could give shows how far the blur itself is off, against noise."""
    if freedom < 8:
        return np.ones((len(misfits), 1))
    power = np.sum(misfits**2, axis=1, keepdims=True) / freedom
    return np.sqrt(np.maximum(power / (1 + 3 * np.sqrt(2 / freedom)), 1))


def envelope(spectrum: np.ndarray) -> np.ndarray:
    """How large a scene's spectra can be in each band, given its strongest."""
    return np.abs(spectrum) / (np.abs(spectrum).max() or 1.0) + 0.1


def rough_kernel(widths: np.ndarray, length: float) -> np.ndarray:
    """Matérn 1/2, between bands of these widths, with `length` as a share of their total."""
    return np.exp(-_distances(widths) / length)


def smooth_kernel(widths: np.ndarray, length: float) -> np.ndarray:
    """Matérn 3/2."""
    distances = _distances(widths) / length
    return (1 + distances) * np.exp(-distances)


def _distances(widths: np.ndarray) -> np.ndarray:
    places = np.cumsum(widths) / widths.sum()
    return np.abs(places[:, None] - places)


def _roughness(spectrum: np.ndarray) -> np.ndarray:
    steps = np.diff(spectrum, prepend=spectrum[0]) ** 2
    steps = ndimage.gaussian_filter1d(steps, 1.3 * max(1, len(steps) / 256))
    return steps / (steps.mean() or 1.0) + 0.04


def _fit(blur: np.ndarray, data: np.ndarray, kernel: np.ndarray) -> _Fit:
    """The posterior of each row of unit-noise data, at the kernel's most likely scale for it."""
    cross = kernel @ blur.T
    powers, axes = np.linalg.eigh(blur @ cross)
    top = powers[-1] or 1.0
    turned, gains = data @ axes, cross @ axes
    scales = np.geomspace(1e-2, 1e6 * (np.max(turned**2) + 1), 200) / top
    variances = scales[:, None] * np.maximum(powers, 1e-15 * top) + 1
    costs = turned**2 @ (1 / variances).T + np.log(variances).sum(axis=1)
    best = costs.argmin(axis=1)
    shrinkage = scales[best, None] / variances[best]
    prior = scales[best] * np.trace(kernel)
    errors = prior - scales[best] * (shrinkage @ np.sum(gains**2, axis=0))
    # Without noise that difference is all rounding, and the noise's own share is the error.
    noise = shrinkage**2 @ np.sum(gains**2, axis=0)
    errors = np.where(errors > 1e-8 * prior, errors, noise)
    return _Fit(-costs.min(axis=1) / 2, (turned * shrinkage) @ gains.T, errors)


def _average(fits: Sequence[_Fit]) -> _Fit:
    evidence, values, errors = (np.stack(part) for part in zip(*fits, strict=True))
    weights = np.exp(EVIDENCE_SHARE * (evidence - evidence.max(axis=0)))
    weights /= weights.sum(axis=0)
    mean = np.einsum("fi,fib->ib", weights, values)
    errors = errors + np.sum((values - mean) ** 2, axis=2)
    return _Fit(evidence.max(axis=0), mean, np.sum(weights * errors, axis=0))
