"""The steps of the Gaussian estimator, in order."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from krism.cube import LowRankCube
from krism.errors import InputError, KrismError, KrismWarning
from krism.estimators.gaussian.basis import Basis, fit_basis
from krism.estimators.gaussian.blur import BORDERS, PsfModes
from krism.estimators.gaussian.borders import likeliest_border
from krism.estimators.gaussian.channels import Channels, principal_channels
from krism.estimators.gaussian.mismatch import Mismatch, measure_mismatch
from krism.estimators.gaussian.quality import assess
from krism.estimators.gaussian.solve import Deblurring
from krism.estimators.gaussian.spectra import Spectra, deconvolve
from krism.estimators.gaussian.whitening import Whitened
from krism.frames import PRODUCTS, Frame
from krism.optics import Optics

if TYPE_CHECKING:
    from krism.instrument.design import Design

# What each solve may leave undone, against the noise. The first only serves to learn from.
ROUGH, FINE = 0.3, 0.03
SHADED_PASSES = 3
PILOT_CHANNELS = 4


def gaussian(
    frames: Sequence[Frame],
    optics: Optics,
    *,
    rank: int | None = None,
    border: str | None = None,
    pattern_diffraction: "Design | None" = None,
) -> LowRankCube:
    """The scene's expected value, given every raw frame and a prior that is learnt from them.

    border: what lies outside the field, one of `BORDERS`. By default the images tell.
    pattern_diffraction: the instrument's design, to take out what each code does to the PSF.
    """
    if border is not None and border not in BORDERS:
        raise InputError(f"unknown border {border!r}: use one of {', '.join(BORDERS)}")
    # The matrices are small, so the cores are better shared out over them than within each.
    with threadpool_limits(1):
        try:
            found = {}
            if pattern_diffraction:
                cleared = _without_diffraction(frames, optics, border, pattern_diffraction)
                found["pattern_diffraction"] = "removed" if cleared else "not seen"
                frames = cleared or frames
            cube = _from_frames(frames, optics, border)
        except np.linalg.LinAlgError as error:
            raise KrismError(f'the frames do not fit the optics ({error}): use "ritz"') from error
    cube = replace(cube, provenance={**cube.provenance, **found})
    return cube if rank is None else cube.truncated(rank)


def _from_frames(frames: Sequence[Frame], optics: Optics, border: str | None) -> LowRankCube:
    modes = PsfModes.of(optics)
    blur = optics.spectral_blur * modes.gains
    images, spectra, mismatch = _reduced(frames, optics, blur)
    if images is None:
        return _without_images(spectra, optics)
    channels = principal_channels(images, blur)
    del images  # the largest array
    model = _Model(channels, modes, channels.responses[..., None] * modes.weights, False)
    return _estimate(model, spectra, mismatch, border, optics.wavelengths_nm)


def _without_diffraction(
    frames: Sequence[Frame], optics: Optics, border: str | None, design: "Design"
) -> list[Frame] | None:
    """The frames as a clear pupil would give them, or None if they show no such diffraction.

    Diffraction fills the faint channels, which then say little about their own spectra. So only
    the strongest are solved for under each code's PSF, and they tell what to take from each image.
    """
    # Importing the design's tables takes a tenth as long as a whole reconstruction.
    from krism.estimators.gaussian.shading import Shading

    clear = PsfModes.of(optics)
    blur = optics.spectral_blur * clear.gains
    images, spectra, mismatch = _reduced(frames, optics, blur)
    if images is None:
        return None
    shading = Shading.of(clear, images, optics, design)
    channels = principal_channels(images, blur, PILOT_CHANNELS)
    model = _Model(channels, shading.modes, np.tensordot(channels.axes, shading.couplings, 1), True)
    try:
        with warnings.catch_warnings(action="ignore", category=KrismWarning):
            pilot = _estimate(model, spectra, mismatch, border, optics.wavelengths_nm)
    except np.linalg.LinAlgError:
        return None
    return shading.removed(frames, images, pilot)


def _reduced(
    frames: Sequence[Frame], optics: Optics, blur: np.ndarray
) -> tuple[Whitened | None, Spectra, Mismatch]:
    images, measured = (Whitened.of([f for f in frames if f.product == p]) for p in PRODUCTS)
    mismatch = measure_mismatch(frames, images, measured) if images and measured else Mismatch()
    spectra = deconvolve(measured, blur * mismatch.gain) if measured else Spectra.none(optics)
    return images, spectra, mismatch


@dataclass(frozen=True, eq=False)
class _Model:
    """couplings: (K, B, L), how much of each PSF mode lies between a band and a channel."""

    channels: Channels
    modes: PsfModes
    couplings: np.ndarray
    is_shaded: bool

    def mixing(self, basis: Basis) -> np.ndarray:
        """(K, K, L), from the sharp channels to the measured ones.

        An exact basis lets each channel soak up its own faults, and the regression then ignores
        them. Modelled diffraction is no fault: the channels that it fills tell of the others.
        """
        return (basis.spectra if self.is_shaded else basis.exact) @ self.couplings


def _estimate(
    model: _Model,
    spectra: Spectra,
    mismatch: Mismatch,
    border: str | None,
    wavelengths_nm: np.ndarray,
) -> LowRankCube:
    """Alternate the spectra and the images: each is linear once the other is known."""
    channels = model.channels
    overlaps = np.tensordot(spectra.masks, channels.images, axes=((1, 2), (1, 2)))
    basis = fit_basis(channels, spectra, channels.images, overlaps, mismatch.fault)
    border = border or likeliest_border(channels, model.modes, model.mixing(basis))
    deblurring = Deblurring(channels, model.modes, border)
    deblurring.solve(model.mixing(basis), ROUGH)
    for _ in range(SHADED_PASSES if model.is_shaded else 1):
        deblurring.learn()
        basis = _refit(basis, model, spectra, deblurring, mismatch.fault)
        deblurring.solve(model.mixing(basis), FINE)
    deblurring.adapt()
    cube = LowRankCube.from_factors(
        deblurring.sharp(), basis.spectra, wavelengths_nm, provenance={"border": border}
    )
    return assess(cube, basis, deblurring.error_covariance(), mismatch)


def _refit(
    basis: Basis, model: _Model, spectra: Spectra, deblurring: Deblurring, fault: float
) -> Basis:
    """The basis again, now that it is known how each band's own blur tilted the spectra."""
    by_band = np.zeros((0, *basis.spectra.shape))
    if len(spectra.masks):
        by_band = deblurring.overlaps(spectra.masks) @ model.modes.weights.T
    overlaps = by_band.mean(axis=2)
    tilts = np.einsum("ikb,kb->ib", by_band - overlaps[..., None], basis.spectra)
    spectra = replace(spectra, values=spectra.values - tilts)
    return fit_basis(model.channels, spectra, deblurring.sharp(), overlaps, fault, basis.spectra)


def _without_images(spectra: Spectra, optics: Optics) -> LowRankCube:
    """The least scene that gives the spectra: a dark one, if there are none."""
    if not len(spectra.masks):
        flat = np.full((1, optics.bands), optics.bands**-0.5)
        return LowRankCube(
            np.full((1, *optics.shape), np.prod(optics.shape) ** -0.5),
            np.zeros(1),
            flat,
            optics.wavelengths_nm,
            warnings=("no frame holds any light: check the lamp and the shutter",),
        )
    masks = spectra.masks.reshape(len(spectra.masks), -1)
    images = np.linalg.pinv(masks @ masks.T, hermitian=True) @ masks
    return LowRankCube.from_factors(
        images.reshape(spectra.masks.shape),
        spectra.values,
        optics.wavelengths_nm,
        warnings=("no image was taken, so only the masks place the spectra: take more frames",),
    )
