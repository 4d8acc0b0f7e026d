"""The steps of the Gaussian estimator, in order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from krism.cube import LowRankCube
from krism.errors import InputError
from krism.estimators.gaussian.basis import Basis, fit_basis
from krism.estimators.gaussian.blur import BORDERS, PsfModes
from krism.estimators.gaussian.borders import likeliest_border
from krism.estimators.gaussian.channels import Channels, principal_channels
from krism.estimators.gaussian.mismatch import Mismatch, measure_mismatch
from krism.estimators.gaussian.quality import assess
from krism.estimators.gaussian.shading import shaded_modes
from krism.estimators.gaussian.solve import Deblurring
from krism.estimators.gaussian.spectra import Spectra, deconvolve
from krism.estimators.gaussian.whitening import Whitened
from krism.frames import PRODUCTS, Frame
from krism.instrument.design import Design
from krism.optics import Optics

# What each solve may leave undone, against the noise. The first only serves to learn from.
ROUGH, FINE = 0.3, 0.03
DEBUG = {}
P = dict(local=1, passes=1)


def gaussian(
    frames: Sequence[Frame],
    optics: Optics,
    *,
    rank: int | None = None,
    border: str | None = None,
    pattern_diffraction: Design | None = None,
) -> LowRankCube:
    """The scene's expected value, given every raw frame and a prior that is learnt from them.

    border: what lies outside the field, one of `BORDERS`. By default the images tell.
    pattern_diffraction: the instrument's design, to model how each code changes the PSF.
    """
    if border is not None and border not in BORDERS:
        raise InputError(f"unknown border {border!r}: use one of {', '.join(BORDERS)}")
    if not isinstance(pattern_diffraction, Design | None):
        raise InputError("pattern_diffraction must be the instrument's Design, or None")
    modes = PsfModes.of(optics)
    blur = optics.spectral_blur * modes.gains
    images, measured = (Whitened.of([f for f in frames if f.product == p]) for p in PRODUCTS)
    mismatch = measure_mismatch(frames, images, measured) if images and measured else Mismatch()
    spectra = deconvolve(measured, blur * mismatch.gain) if measured else Spectra.none(optics)
    if images is None:
        cube = _without_images(spectra, optics)
    else:
        channels = principal_channels(images, blur)
        modes, couplings = _couplings(images, channels, modes, optics, pattern_diffraction)
        del images  # the largest array
        cube = _estimate(channels, spectra, modes, couplings, mismatch, border, optics)
    return cube if rank is None else cube.truncated(rank)


def _couplings(
    images: Whitened, channels: Channels, modes: PsfModes, optics: Optics, design: Design | None
) -> tuple[PsfModes, np.ndarray]:
    """The modes, and (K, B, L): how much of each lies between a band and a measured channel."""
    if design is None:
        return modes, channels.responses[..., None] * modes.weights
    codes = images.mixed_patterns(np.eye(len(images.frames)))
    modes, weights = shaded_modes(modes, codes, optics, design)
    responses = codes @ optics.spectral_blur * modes.gains
    return modes, np.tensordot(channels.axes, responses[..., None] * weights, axes=1)


def _estimate(
    channels: Channels,
    spectra: Spectra,
    modes: PsfModes,
    couplings: np.ndarray,
    mismatch: Mismatch,
    border: str | None,
    optics: Optics,
) -> LowRankCube:
    """Alternate the spectra and the images: each is linear once the other is known."""
    overlaps = np.tensordot(spectra.masks, channels.images, axes=((1, 2), (1, 2)))
    basis = fit_basis(channels, spectra, channels.images, overlaps, mismatch.spread)
    border = border or likeliest_border(channels, modes, basis.exact @ couplings)
    deblurring = Deblurring(channels, modes, border)
    deblurring.solve(basis.exact @ couplings, ROUGH)
    for _ in range(P["passes"]):
        deblurring.learn()
        basis = _refit(basis, channels, spectra, modes, deblurring, mismatch)
        deblurring.solve(basis.exact @ couplings, FINE)
    if P["local"]:
        deblurring.adapt()
    DEBUG.update(basis=basis, mismatch=mismatch, channels=channels, deblurring=deblurring)
    cube = LowRankCube.from_factors(
        deblurring.sharp(), basis.spectra, optics.wavelengths_nm, provenance={"border": border}
    )
    return assess(cube, basis, deblurring.error_covariance(), mismatch)


def _refit(
    basis: Basis,
    channels: Channels,
    spectra: Spectra,
    modes: PsfModes,
    deblurring: Deblurring,
    mismatch: Mismatch,
) -> Basis:
    """The basis again, now that it is known how each band's own blur tilted the spectra."""
    by_band = np.zeros((0, *basis.spectra.shape))
    if len(spectra.masks):
        by_band = deblurring.overlaps(spectra.masks) @ modes.weights.T
    overlaps = by_band.mean(axis=2)
    tilts = np.einsum("ikb,kb->ib", by_band - overlaps[..., None], basis.spectra)
    spectra = replace(spectra, values=spectra.values - tilts)
    sharp = deblurring.sharp()
    return fit_basis(channels, spectra, sharp, overlaps, mismatch.spread, basis.spectra)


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
