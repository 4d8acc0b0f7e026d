"""The one check that images and spectra agree, and the gain of each frame that it yields.

A code's sum over a spectrum and a mask's sum over an image are the same number, measured twice.
Their ratio is that of the lamp's brightness in the two frames. What such gains and noise do not
explain, nor a small shift of the masks, is the error of the model or a change in the scene.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from krism.estimators.gaussian.channels import Channels
from krism.estimators.gaussian.prior import inverse
from krism.estimators.gaussian.spectra import Spectra
from krism.estimators.gaussian.whitening import Whitened

# A pair of frames counts if the light that they share is this many times its noise.
LEAST_SNR = 10.0
# A mask is small if it passes less than this share of what the widest does. Stray light then makes
# it wrong by this share of what it lacks.
SMALL_MASK, STRAY_SHARE = 0.15, 0.03
VARIANCE_STEPS = 20
LARGE_SPREAD = 0.025
# The registration's error that is expected, and that which calls for a new calibration.
USUAL_SHIFT_PX, LARGE_SHIFT_PX = 1.0, 2.5
# A filament changes colour as it flickers, which can pass for a shift of up to this much.
SHIFT_PX_PER_FLICKER = 50.0
# No regulated lamp wanders this much, so such gains more likely hide a wrong model.
LARGE_FLICKER = 0.08


@dataclass(frozen=True, eq=False)
class Mismatch:
    """How far the frames disagree.

    Attributes:
        image_gains: (images,) the light in each image, over the mean of the images.
        spectrum_gains: (spectra,) the same for each spectrum.
        flicker: The RMS of the gains about each product's mean, as a share.
        spread: The relative RMS disagreement that is left after the gains.
        shift_px: How far down and across the masks lay from where the calibration puts them.
    """

    image_gains: np.ndarray
    spectrum_gains: np.ndarray
    flicker: float = 0.0
    spread: float = 0.0
    shift_px: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def none(cls, images: int, spectra: int, spread: float = 0.0) -> Self:
        """Unit gains, for frames that cannot be compared."""
        return cls(np.ones(images), np.ones(spectra), 0.0, spread)

    @property
    def fault(self) -> float:
        """The relative error of an image. Sums over masks hide most of it."""
        return 3 * self.spread

    @property
    def provenance(self) -> dict[str, float | list[float]]:
        """The figures that a cube keeps."""
        return {
            "flicker": round(self.flicker, 5),
            "disagreement": round(self.spread, 5),
            "mask_shift_px": [round(shift, 2) for shift in self.shift_px],
        }

    def warnings(self, excused: float = 0.0) -> tuple[str, ...]:
        """What to tell the user, if the disagreement is large, and more than an `excused` share."""
        if self.spread > LARGE_SPREAD + excused:
            return (
                f"the images and the spectra disagree by {np.hypot(self.spread, self.flicker):.0%}:"
                " acquire again, and calibrate again if that recurs",
            )
        if self.flicker > LARGE_FLICKER + excused:
            return (
                f"the images and the spectra disagree, as the light changed by {self.flicker:.0%} "
                "from frame to frame: keep the lamp and the scene steady",
            )
        shift_px = np.hypot(*self.shift_px)
        if shift_px > LARGE_SHIFT_PX + SHIFT_PX_PER_FLICKER * self.flicker and not excused:
            return (
                f"the masks lay {shift_px:.1f} pixels from their place: "
                "keep the scene still, or calibrate the registration again",
            )
        return ()


class Agreement:
    """Compares each spectrum with each image, under any estimate of the scene."""

    def __init__(
        self, images: Whitened, measured: Whitened, spectra: Spectra, weights: np.ndarray
    ) -> None:
        """`weights` is (images, B): the weight of each band in each whitened image."""
        self._unmixing = np.linalg.pinv(spectra.mixtures, rcond=1e-12)
        self._by_spectra = self._unmixing @ spectra.values @ weights.T
        codes = np.stack([frame.pattern for frame in images.frames]) / images.deviations[:, None]
        variances = measured.variances[:, 0] * measured.deviations[:, None] ** 2
        in_images = np.sum(self._unmixing @ spectra.gram * self._unmixing, axis=1)
        self._noise = variances @ (codes**2).T + in_images[:, None]

    def measure(
        self, channels: Channels, responses: np.ndarray, overlaps: np.ndarray, exact: np.ndarray
    ) -> Mismatch:
        """Fit the gains, and the masks' shift.

        A coloured mask's sum over an image cannot be read off the image, so it is predicted.

        Args:
            channels: The measured channels.
            responses: (J, B) their responses.
            overlaps: (3, I, K, B) the sums of the sharp channels under the masks, in each band;
                and their change for each pixel that the masks move down, and across.
            exact: (K, B) spectra that obey the responses.
        """
        predicted = self._unmixing @ np.einsum("nikb,kb->nib", overlaps, exact)
        to_frames = np.linalg.pinv(np.vstack([channels.axes, channels.silent]))[:, : len(responses)]
        by_images = predicted @ responses.T @ to_frames.T
        return _fit_gains(self._by_spectra, by_images[0], by_images[1:], self._noise)


def _fit_gains(
    by_spectra: np.ndarray, by_images: np.ndarray, slopes: np.ndarray, noise: np.ndarray
) -> Mismatch:
    """Least squares on the log ratios, with the variances of gains and of misfits found by EM."""
    spectra, images = by_spectra.shape
    shortfalls = np.maximum(SMALL_MASK * by_images.max(axis=0) - by_images, 0)
    noise = noise + (STRAY_SHARE * shortfalls) ** 2
    usable = (by_images > 0) & (by_images**2 > LEAST_SNR**2 * noise)
    if not usable.any():
        return Mismatch.none(images, spectra)
    ratios = by_spectra[usable] / by_images[usable]
    if not np.median(ratios) > 0.1:
        return Mismatch.none(images, spectra, spread=1.0)
    logs = np.log(np.maximum(ratios, 0.1 * np.median(ratios)))
    chance = noise[usable] / by_images[usable] ** 2 + 1e-18
    rows, columns = np.nonzero(usable)
    # The unknowns: the shift, the gain of the spectra's path, that of each spectrum and each image.
    shared = np.vstack([slopes[:, usable] / by_images[usable], np.ones(len(logs))]).T
    design = np.hstack([shared, np.eye(spectra)[rows], -np.eye(images)[columns]])
    flicker = excess = float(np.var(logs)) + 1e-18
    for _ in range(VARIANCE_STEPS):
        weights = 1 / (chance + excess)
        prior = np.r_[[USUAL_SHIFT_PX**-2] * 2, 0, np.full(spectra + images, 1 / flicker)]
        covariance = inverse(design.T * weights @ design + np.diag(prior))
        found = covariance @ (design.T @ (weights * logs))
        determined = np.sum(1 - np.diag(covariance)[3:] / flicker)
        flicker = np.sum(found[3:] ** 2) / max(determined, 1e-3) + 1e-18
        misfits = (logs - design @ found) ** 2 * len(logs) / max(len(logs) - determined - 3, 1)
        excess = max(float(np.average(misfits - 2 * chance, weights=weights**2)), 0.0)
    of_spectra, of_images = np.exp(found[2] + found[3 : 3 + spectra]), np.exp(found[3 + spectra :])
    down, across = found[:2].tolist()
    return Mismatch(of_images, of_spectra, float(flicker**0.5), excess**0.5, (down, across))
