"""How far to trust an estimate: error bars, each component's noise, flags and warnings."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import ndimage

from krism.cube import LowRankCube
from krism.errors import KrismWarning
from krism.estimators.gaussian.basis import NEXT_POWER
from krism.estimators.gaussian.fit import Fit
from krism.estimators.gaussian.solve import lit_share

# The local filter takes its prior for the truth, and so claims too little error by this factor.
LOCAL_OPTIMISM = 2.0
# Part of the spectra's error is counted again among the unseen components. This share is not.
SPECTRA_SHARE = 0.4
# Near an open border: the error's power over that of the light which comes from outside.
BORDER_ERROR = 0.06
# The channels that share one map of their error begin at these.
CHANNEL_GROUPS = (0, 1, 3)
LOW_RANK = 6
# The unseen components hold this share of the first one's power if the fourth to sixth spectra have
# this many half waves, and more by this exponent if they have more.
UNSEEN_SHARE, USUAL_HALF_WAVES, ROUGHNESS_EXPONENT = 1.9e-4, 10.0, 1.55
# They hold no more than this many times the sixth component's power.
MOST_UNSEEN = 60
# The share of the power beyond `LOW_RANK` components at which a scene is no longer low rank.
HIGH_RANK_SHARE = 0.005
# Components from this one on are faint, and show where a scene is unusual.
FIRST_FAINT = 3
# A pixel is flagged if it is this many times as unusual as all but a fiftieth of the pixels.
STANDS_OUT = 5.0
# Images hold a fault if its power is this many times their noise's, and this share of their own.
LARGE_FAULT, LARGE_FAULT_SHARE = 3.0, 1e-4
# Pixel gains are worth a warning if they are this share of the first channel's noise.
LARGE_GAIN_SHARE = 0.7


def assess(cube: LowRankCube, fit: Fit, doubts: np.ndarray) -> LowRankCube:
    """The cube with its errors. `doubts` is the variance that the local filter left."""
    rows, columns, bands = cube.shape
    basis, powers = fit.basis, cube.singular_values**2
    covariance = fit.deblurring.error_covariance()
    to_components = cube.spectra @ basis.spectra.T
    noise = rows * columns * np.sum(to_components @ covariance * to_components, axis=1)
    noise[: len(basis.errors)] += basis.errors[: cube.rank]
    noise = np.maximum(noise, 1e-30 * powers[0] + 1e-300)

    # Each term is a map and a spectrum whose product is a variance.
    terms = _deblurring_errors(basis.spectra, covariance, doubts)
    brightness, faint = cube.images[0] ** 2, _faint_power(cube)
    channels = fit.channels
    implausible = basis.implausible / max(np.mean(channels.images[0] ** 2, dtype=float), 1e-300)
    of_spectra = basis.errors.sum() + (fit.mismatch.fault**2 + 10 * implausible) * powers.sum()
    unseen = _unseen_power(cube, powers + noise, basis.unseen)
    lamp, detail = (
        cube.spectra[0] ** 2,
        np.mean(cube.spectra[min(FIRST_FAINT, cube.rank - 1) :] ** 2, axis=0),
    )
    colour = _shares(0.45 * detail + 0.1 * lamp + 0.45 / bands)
    terms.append((SPECTRA_SHARE * of_spectra * _shares(brightness), colour))
    if fit.border.margin_px:
        outside = 1 - lit_share(fit.responses.modes, brightness.shape)
        nearby = ndimage.uniform_filter(brightness, 9).clip(0)
        terms.append((BORDER_ERROR * powers[0] * nearby * outside**2, lamp))
    where = 0.2 / brightness.size + 0.3 * _shares(brightness) + 0.5 * _shares(faint)
    # A strange pixel's error is about as large as the faint part of it that was found.
    unexplained = _stands_out(faint, 0) | _stands_out(channels.left, 1)
    terms.append((unseen * where + faint * unexplained, colour))
    maps, spectra = (np.array(part) for part in zip(*terms, strict=True))
    # Each map has a mean of 1, so that single precision holds it in any units.
    means = maps.mean(axis=(1, 2)) + 1e-300
    maps, spectra = maps / means[:, None, None], spectra * means[:, None]

    found = [*fit.mismatch.warnings, *cube.warnings]
    if basis.implausible > LARGE_FAULT and implausible > LARGE_FAULT_SHARE:
        found.append(
            "the images differ in a way that no spectrum explains: keep the scene still and in "
            "focus, or calibrate the PSF again"
        )
    if channels.gain_variance * np.mean(channels.images[0] ** 2) > LARGE_GAIN_SHARE:
        found.append(
            f"the camera's pixels differ in gain by {channels.gain_variance**0.5:.1%}, which "
            "outweighs the noise and may cost several dB: calibrate the sensor"
        )
    beyond = (powers[LOW_RANK:].sum() + min(unseen, 3 * basis.unseen)) / (powers.sum() or 1.0)
    if cube.rank > LOW_RANK and beyond > HIGH_RANK_SHARE:
        found.insert(
            0,
            f"the scene is not low rank: over {beyond:.1%} of its power lies beyond "
            f"{LOW_RANK} components; take more frames, or use the method hadamard",
        )
        warnings.warn(found[0], KrismWarning, stacklevel=5)
    return replace(
        cube,
        component_snr_db=10 * np.log10(np.maximum(powers / noise, 1e-10)),
        estimated_rmse=float(np.sqrt(spectra.sum() / bands)),
        error_images=maps.astype(np.float32),
        error_spectra=spectra,
        unexplained=unexplained,
        warnings=tuple(found),
    )


def _deblurring_errors(
    spectra: np.ndarray, covariance: np.ndarray, doubts: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The noise and the lost detail of the sharp channels, in a few groups."""
    variances = np.diag(covariance).copy()
    variances[: len(doubts)] = LOCAL_OPTIMISM * doubts.mean(axis=(1, 2), dtype=float)
    by_band = variances[:, None] * spectra**2
    terms = []
    for group in np.split(np.arange(len(spectra)), CHANNEL_GROUPS[1:]):
        if len(group):
            mapped = group[group < len(doubts)]
            where = np.tensordot(_shares(np.sum(spectra[mapped] ** 2, axis=1)), doubts[mapped], 1)
            terms.append((where.size * _shares(where), by_band[group].sum(axis=0)))
    return terms


def _unseen_power(cube: LowRankCube, powers: np.ndarray, next_power: float) -> float:
    """That of all the components which no frame shows, by what is usual in measured scenes.

    A scene with rough spectra has many more of them than one with smooth spectra.
    """
    bands, last = cube.shape[2], min(LOW_RANK, cube.rank) - 1
    steps = np.diff(cube.spectra[max(last - 2, 0) : last + 1])
    half_waves = np.linalg.norm(steps, axis=1).mean() * bands / np.pi
    usual = UNSEEN_SHARE * powers[0] * (half_waves / USUAL_HALF_WAVES) ** ROUGHNESS_EXPONENT
    # Where the last component is far above the noise, another like it would have been seen.
    hidden = next_power / max(NEXT_POWER * cube.singular_values[-1] ** 2, next_power, 1e-300)
    most = min(MOST_UNSEEN, bands - cube.rank) * powers[last]
    return float(min(max(hidden * usual, next_power), most))


def _faint_power(cube: LowRankCube) -> np.ndarray:
    """(rows, columns) the squared length of each pixel's faint components, lightly smoothed."""
    power = np.tensordot(cube.singular_values[FIRST_FAINT:] ** 2, cube.images[FIRST_FAINT:] ** 2, 1)
    return np.maximum(ndimage.uniform_filter(power, 3), 0)


def _stands_out(power: np.ndarray, least: float) -> np.ndarray:
    return power > STANDS_OUT * max(
        np.quantile(power.flat[:: 1 + power.size // 50_000], 0.98), least
    )


def _shares(values: np.ndarray) -> np.ndarray:
    """Scaled to a sum of 1, and even if all are zero."""
    total = values.sum(dtype=float)
    return values / total if total > 0 else np.full(values.shape, 1 / values.size)
