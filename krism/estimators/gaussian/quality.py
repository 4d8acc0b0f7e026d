"""How far to trust an estimate: error bars, each component's noise, and marks on doubtful pixels.

The variance of a value is a sum of terms, each a map times a spectrum. What is fine in space comes
from the posterior, what is coarse from held-out frames, and the wavelength axis's share from the
calibration, since all frames have that error alike.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from krism.cube import LowRankCube
from krism.estimators.gaussian.basis import NEXT_POWER
from krism.estimators.gaussian.fit import Fit
from krism.estimators.gaussian.objects import Objects
from krism.estimators.gaussian.solve import lit_share
from krism.methods.glints import Glints
from krism.model.optics import Optics

Term = tuple[np.ndarray, np.ndarray]

# The local filter takes its prior for the truth, and so claims too little error by this factor.
LOCAL_OPTIMISM = 1.8
# Part of the spectra's error is counted again in the coarse error. This share is not.
SPECTRA_SHARE = 0.4
# Held-out frames show any error of the spectra but a ripple, which stays below this share.
MEASURED_SPECTRA = 0.04
# Near an open border: the error's power over that of the light which comes from outside.
BORDER_ERROR = 0.04
# The channels that share one map of their error begin at these.
CHANNEL_GROUPS = (0, 1, 3)
LOW_RANK = 6
# The components that no frame of the cube shows are taken to hold this share of the first one's
# power if the fourth to sixth spectra have this many half waves, and more by this exponent if they
# have more. That is what is usual in measured scenes.
UNSEEN_SHARE, USUAL_HALF_WAVES, ROUGHNESS_EXPONENT = 1.9e-4, 10.0, 1.55
# They hold no more than this many times the sixth component's power.
MOST_UNSEEN = 60
# This share of them is too fine, in space and in wavelength, for held-out frames to show.
GRAIN_SHARE = 0.7
# Components from this one on are faint, and show where a scene is unusual.
FIRST_FAINT = 3
# A pixel is marked if it is this many times as unusual as all but a fiftieth of the lit pixels,
# which have this share of the mean power.
STANDS_OUT, LIT_SHARE = 5.0, 0.01
# An error of odd places above this share of the scene's RMS would have been a component.
MOST_ODD = 0.03
# The shares by which the light of a small object, and that of a glint, may be wrong.
OBJECT_ERROR, GLINT_ERROR = 0.15, 0.16
# No value may lie more deviations than this below zero. Where one lay twice as deep, it is marked.
NEGATIVE_SIGMAS = 3.0


def with_errors(
    cube: LowRankCube,
    fit: Fit,
    coarse: np.ndarray | None,
    objects: Objects,
    glints: Glints,
    optics: Optics,
) -> LowRankCube:
    """The cube with its error bars and marks. `coarse` (B,) is what held-out frames measured."""
    rows, columns, bands = cube.shape
    basis, pixels = fit.basis, rows * columns
    covariance = fit.deblurring.error_covariance()
    to_components = cube.spectra @ basis.spectra.T
    noise = pixels * np.sum(to_components @ covariance * to_components, axis=1)
    noise[: len(basis.errors)] += basis.errors[: cube.rank]
    noise = np.maximum(noise, 1e-30 * cube.singular_values[0] ** 2 + 1e-300)

    # Glints have errors of their own, and would rule every map of the scene's.
    scene = cube
    if len(glints.shapes):
        scene = LowRankCube.from_factors(fit.deblurring.sharp(), basis.spectra, cube.wavelengths_nm)
    powers, lamp = scene.singular_values**2, scene.spectra[0] ** 2
    brightness, faint = _local_power(scene, 0, 1), _local_power(scene, FIRST_FAINT, 3)
    detail = np.mean(scene.spectra[min(FIRST_FAINT, scene.rank - 1) :] ** 2, axis=0)
    colour = _shares(0.45 * detail + 0.1 * lamp + 0.45 / bands)
    where = 0.2 / pixels + 0.3 * _shares(brightness) + 0.5 * _shares(faint + fit.lifted)

    terms = _deblurring_errors(basis.spectra, covariance, fit.doubts)
    of_spectra = basis.errors.sum() + fit.mismatch.fault**2 * powers.sum()
    unseen = _unseen_power(scene, powers + noise[: scene.rank], basis.unseen)
    # What positivity added is a guess at those components.
    guessed = np.sum(fit.images[len(covariance) :] ** 2, axis=(1, 2), dtype=float)
    unseen = max(unseen, guessed @ np.sum(fit.spectra[len(covariance) :] ** 2, axis=1))
    if coarse is None:
        of_spectra += 10 * fit.implausible * powers.sum()
        terms.append((unseen * where, colour))
    else:
        # A few frames give each band's share only roughly.
        smooth = _shares(ndimage.gaussian_filter1d(coarse, bands / 64, mode="nearest"))
        measured = pixels * coarse.sum()
        grain = max(GRAIN_SHARE * unseen - measured / 2, 0)
        terms.append((where, measured * (0.7 * smooth + 0.3 * colour) + grain * colour))
        of_spectra = min(of_spectra, MEASURED_SPECTRA**2 * powers.sum())
    by_band = SPECTRA_SHARE * of_spectra * colour
    if bands > 1:
        slopes = np.gradient(scene.weighted_spectra, cube.wavelengths_nm, axis=1)
        by_band += optics.wavelength_error_nm**2 * np.sum(slopes**2, axis=0)
    terms.append((_shares(brightness), by_band))
    if fit.border.margin_px:
        outside = 1 - lit_share(fit.responses.modes, brightness.shape)
        nearby = ndimage.uniform_filter(brightness, 9).clip(0)
        terms.append((BORDER_ERROR * nearby * outside**2, lamp))

    # A strange pixel's error is about as large as the faint part of it that was found.
    lit = brightness > LIT_SHARE * brightness.mean()
    strange = _stands_out(faint, lit, 0) | _stands_out(fit.channels.left, lit, 1)
    odd = faint * strange + brightness * objects.doubts**2
    odd /= max(1, odd.sum() / (MOST_ODD**2 * powers.sum() + 1e-300))
    terms.append((odd, _shares(colour + 1 / bands)))
    terms += _object_errors(objects) + _glint_errors(glints, scene)
    maps, spectra = (np.array(part) for part in zip(*terms, strict=True))
    # Each map has a mean near 1, so that single precision holds it in any units.
    means = maps.mean(axis=(1, 2)) + 1e-300
    maps, spectra = maps / means[:, None, None], spectra * means[:, None]
    widening = _widening(cube, maps, spectra, fit.lifted > 0)
    maps *= widening

    variance = float(maps.mean(axis=(1, 2)) @ spectra.sum(axis=1))
    relative = np.sqrt(pixels * variance / (np.sum(cube.singular_values**2) or 1.0))
    return replace(
        cube,
        component_snr_db=10 * np.log10(np.maximum(cube.singular_values**2 / noise, 1e-10)),
        estimated_rmse=(variance / bands) ** 0.5,
        error_images=maps.astype(np.float32),
        error_spectra=spectra,
        error_measured=coarse is not None,
        unexplained=strange | (objects.doubts > 0) | glints.marked | (widening > 4),
        provenance={**cube.provenance, "relative_error": float(f"{relative:.4g}")},
    )


def _object_errors(objects: Objects) -> list[Term]:
    return [
        (shape**2, variance + (OBJECT_ERROR * change) ** 2)
        for shape, change, variance in zip(
            objects.shapes, objects.spectra, objects.variances, strict=True
        )
        if change.any()
    ]


def _glint_errors(glints: Glints, scene: LowRankCube) -> list[Term]:
    """That of the guess under their streaks, which is the scene's local variety; and their own."""
    if not len(glints.shapes):
        return []
    first = scene.singular_values[0] * scene.images[0]
    variety = ndimage.uniform_filter((first - ndimage.uniform_filter(first, 9)) ** 2, 15).clip(0)
    light = np.tensordot(glints.spectra.sum(axis=1), glints.shapes, 1)
    own = GLINT_ERROR**2 * ndimage.gaussian_filter(light**2, 0.7)
    return [
        (glints.doubt**2 * variety, scene.spectra[0] ** 2),
        (own, _shares(glints.spectra.sum(axis=0)) ** 2),
    ]


def _widening(
    cube: LowRankCube, maps: np.ndarray, spectra: np.ndarray, negative: np.ndarray
) -> np.ndarray:
    """(rows, columns) by how much each variance must grow. A value far below zero disproves it."""
    bands = slice(None, None, -(-cube.shape[2] // 64))
    values = cube.images[:, negative].T @ cube.weighted_spectra[:, bands]
    depths = np.minimum(values, 0) ** 2 / (maps[:, negative].T @ spectra[:, bands] + 1e-300)
    widening = np.ones(negative.shape)
    widening[negative] = np.maximum(depths.max(axis=1) / NEGATIVE_SIGMAS**2, 1)
    return widening


def _deblurring_errors(
    spectra: np.ndarray, covariance: np.ndarray, doubts: np.ndarray
) -> list[Term]:
    """The noise and the lost detail of the sharp channels, in a few groups."""
    # Only scenes of many lines have further channels, and positivity takes half of their noise.
    variances = np.diag(covariance) / 2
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


def _local_power(cube: LowRankCube, first: int, width_px: int) -> np.ndarray:
    """(rows, columns) the squared length of each pixel's components from `first` on, smoothed."""
    power = np.tensordot(cube.singular_values[first:] ** 2, cube.images[first:] ** 2, 1)
    return np.maximum(ndimage.uniform_filter(power, width_px), 0)


def _stands_out(power: np.ndarray, lit: np.ndarray, least: float) -> np.ndarray:
    usual = power[lit] if lit.any() else power.ravel()
    return power > STANDS_OUT * max(np.quantile(usual[:: 1 + len(usual) // 50_000], 0.98), least)


def _shares(values: np.ndarray) -> np.ndarray:
    """Scaled to a sum of 1, and even if all are zero."""
    total = values.sum(dtype=float)
    return values / total if total > 0 else np.full(values.shape, 1 / values.size)
