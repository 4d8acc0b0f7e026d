"""Undo the aperture's blur of a spectrum. The blur is a matrix, so its two ends are exact."""

from collections.abc import Collection
from numbers import Real

import numpy as np
import scipy  # it loads its parts on first use, so that a wrong option is refused at once
from numpy.typing import ArrayLike

from krism.errors import InputError
from krism.model.blur import SpectralInverse
from krism.model.noise import unknown

Bounds = tuple[ArrayLike, ArrayLike]

SPECTRAL = ("wiener", "smooth", "nonnegative", "none")
# The weights that the noise chooses among, relative to the blur's largest squared gain.
_RELATIVE_WEIGHTS = np.logspace(-13, 4, 137)
# A calibrated blur can be this wrong, and a very clean spectrum must not be fitted beyond that.
_MODEL_ERROR = 0.02
# The variance of a singular vector is itself an estimate.
_MOST_EXCESS_NOISE = 8.0


def deconvolve_spectrum(
    measured: ArrayLike,
    blur: np.ndarray,
    method: str = "smooth",
    *,
    variance: ArrayLike = 0.0,
    weight: float | None = None,
    bounds: Bounds = (0.0, np.inf),
) -> np.ndarray:
    """Undo the blur of one spectrum.

    Args:
        measured: (S,) the blurred spectrum.
        blur: (S, B) from bands to samples.
        method: "wiener" penalises the spectrum's power, and "smooth" that of its first difference.
            "nonnegative" is "smooth" within `bounds`. "none" reads each band off `measured`.
        variance: That of each sample, or of all.
        weight: For "wiener", the ratio of noise to signal power, for a blur whose largest gain is
            1. Otherwise the paper's η in ½‖y − a ∗ v‖² + η‖∇v‖², for a code a that peaks at 1.
            By default each sample counts by its `variance`, and the noise sets the weight.
        bounds: The lowest and the highest value of each band, for "nonnegative".

    Returns:
        (B,) the sharp spectrum.
    """
    check_choice("spectral deconvolution", method, SPECTRAL)
    check_weight("the spectral weight", weight)
    measured = np.asarray(measured, dtype=float)
    if measured.shape != blur.shape[:1] or not np.isfinite(measured).all():
        raise InputError(f"the spectrum must be {len(blur)} finite values, one for each sample")
    if method == "none":
        return _read_off(measured, blur)

    variance = np.broadcast_to(np.asarray(variance, dtype=float), measured.shape)
    known = ~unknown(measured, variance)
    measured, blur, variance = measured[known], blur[known], variance[known]
    bands = blur.shape[1]
    if not (blur.any() and measured.any()):
        return np.zeros(bands)

    if weight is None and variance.any():
        deviation = np.sqrt(np.maximum(variance, 1e-3 * variance.mean()))
        measured, blur = measured / deviation, blur / deviation[:, None]
        strength, _ = _most_probable_strength(measured, blur, _MODEL_ERROR)
        if method == "wiener":
            strength = _least_error_strength(blur, SpectralInverse(blur, strength)(measured))
    elif method == "wiener":
        strength = (weight or 0.0) * float(np.linalg.norm(blur, 2)) ** 2
    else:
        strength = 2 * (weight or 0.0) * np.abs(blur).max() ** 2

    if method == "wiener":
        return SpectralInverse(blur, power=strength)(measured)
    inverse = SpectralInverse(blur, strength)
    if method == "smooth":
        return inverse(measured)
    lowest, highest = (np.broadcast_to(bound, bands) for bound in bounds)
    return _solve_within(inverse.root, inverse.root @ inverse(measured), lowest, highest)


def smoothed(
    blur: np.ndarray, measured: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, float]:
    """As "smooth", for a spectrum that may be all error; and the mean variance of its bands."""
    deviation = np.sqrt(np.maximum(variance, 1e-3 * variance.mean()))
    measured, blur = measured / deviation, blur / deviation[:, None]
    strength, noise = _most_probable_strength(measured, blur, model_error=1.0)
    inverse = SpectralInverse(blur, strength)
    return inverse(measured), noise * float(np.sum(np.linalg.inv(inverse.root) ** 2)) / blur.shape[
        1
    ]


def check_choice(title: str, choice: str, choices: Collection[str]) -> None:
    """Raise `InputError`, with the choices, unless the value is one of them."""
    if choice not in choices:
        raise InputError(f"unknown {title} {choice!r}: use one of {', '.join(choices)}")


def check_weight(name: str, weight: object) -> None:
    """None passes: it asks for the weight that suits the noise."""
    if weight is not None and not (isinstance(weight, Real) and 0 <= float(weight) < np.inf):
        raise InputError(f"{name} must be a number, 0 or more, not {weight!r}")


def _read_off(measured: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """Each band's value at the middle of its blur, scaled so that a flat spectrum stays flat."""
    samples = np.arange(len(blur))
    shares = np.abs(blur)
    middles = samples @ shares / np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
    flat = np.interp(middles, samples, blur.sum(axis=1))
    return np.interp(middles, samples, measured) / np.where(flat != 0, flat, np.inf)


def _least_error_strength(blur: np.ndarray, pilot: np.ndarray) -> float:
    """The Wiener constant that would best recover a spectrum like the pilot, under unit noise."""
    gains, axes = np.linalg.eigh(blur.T @ blur)
    gains = np.maximum(gains, 0)
    strengths = _RELATIVE_WEIGHTS[:, None] * gains[-1]
    errors = ((strengths * (pilot @ axes)) ** 2 + gains) / (gains + strengths) ** 2
    return float(strengths[np.argmin(errors.sum(axis=1)), 0])


def _most_probable_strength(
    measured: np.ndarray, blur: np.ndarray, model_error: float
) -> tuple[float, float]:
    """The penalty on roughness, and the noise power of 1 or more, that make the data likeliest."""
    if blur.shape[1] == 1:
        return 0.0, 1.0
    most_noise = _MOST_EXCESS_NOISE + model_error**2 * np.mean(measured**2)
    # The unknowns become the steps between bands, with the free level projected out.
    level = blur.sum(axis=1)
    level = level / (np.linalg.norm(level) or 1.0)
    blur = np.cumsum(blur[:, :0:-1], axis=1)
    blur = blur - np.outer(level, level @ blur)
    measured = measured - level * (level @ measured)
    gains, axes = np.linalg.eigh(blur.T @ blur)
    gains = np.maximum(gains, 0)
    overlaps = (measured @ blur @ axes) ** 2
    strengths = _RELATIVE_WEIGHTS[:, None] * (gains[-1] or 1.0)
    misfits = measured @ measured - np.sum(overlaps / (gains + strengths), axis=1)
    noise = np.clip(misfits / len(measured), 1, most_noise)
    costs = (
        np.log1p(gains / strengths).sum(axis=1) + misfits / noise + len(measured) * np.log(noise)
    )
    return float(strengths[np.argmin(costs), 0]), float(noise[np.argmin(costs)])


def _solve_within(
    matrix: np.ndarray, target: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    solution = lowest.astype(float)
    free = lowest < highest
    target = target - matrix[:, ~free] @ solution[~free]
    if free.any() and target.any():
        # The solver's tolerances are absolute, so it gets a problem of unit size.
        gain, size = np.abs(matrix).max(), np.abs(target).max()
        limits = (lowest[free] * gain / size, highest[free] * gain / size)
        fit = scipy.optimize.lsq_linear(
            matrix[:, free] / gain, target / size, limits, method="bvls"
        )
        solution[free] = fit.x * size / gain
    return np.clip(solution, lowest, highest)
