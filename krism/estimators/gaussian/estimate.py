"""The steps of the Gaussian estimator, in order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from krism.cube import LowRankCube
from krism.errors import InputError, KrismError
from krism.estimators.gaussian.basis import first_guess
from krism.estimators.gaussian.blur import BORDERS
from krism.estimators.gaussian.borders import Border
from krism.estimators.gaussian.channels import principal_channels
from krism.estimators.gaussian.fit import Fit
from krism.estimators.gaussian.mismatch import Agreement
from krism.estimators.gaussian.objects import small_objects
from krism.estimators.gaussian.pilot import look
from krism.estimators.gaussian.pixel_gains import allow_for_pixel_gains
from krism.estimators.gaussian.psf_modes import PsfModes
from krism.estimators.gaussian.quality import assess
from krism.estimators.gaussian.rainbow import RainbowChange, refit_rainbow
from krism.estimators.gaussian.responses import Responses
from krism.estimators.gaussian.solve import FINE, ROUGH
from krism.estimators.gaussian.spectra import Spectra, deconvolve
from krism.estimators.gaussian.threads import both
from krism.estimators.gaussian.whitening import Whitened
from krism.methods.handover import earlier_factors
from krism.methods.novelty import own_misfits
from krism.model.frames import PRODUCTS, Frame
from krism.model.optics import Optics
from krism.threads import one_blas_thread

if TYPE_CHECKING:
    from krism.instrument.design import Design


def gaussian(
    frames: Sequence[Frame],
    optics: Optics,
    *,
    rank: int | None = None,
    border: str | None = None,
    pattern_diffraction: "Design | bool | None" = None,
) -> LowRankCube:
    """The scene's expected value, given every raw frame and a prior that is learnt from them.

    Args:
        frames: Any images and spectra, of any method.
        optics: The instrument.
        rank: The most components to keep. By default, all that stand above the noise.
        border: What lies outside the field, one of `BORDERS`. By default the images tell.
        pattern_diffraction: By default it is modelled if the optics have a pupil and the images
            show it. False leaves it out. A `Design` gives a pupil to optics that have none.

    Returns:
        The cube, with its errors and any warnings.
    """
    if border is not None and border not in BORDERS:
        raise InputError(f"unknown border {border!r}: use one of {', '.join(BORDERS)}")
    if pattern_diffraction:
        # Importing the design's tables takes a tenth as long as a whole reconstruction.
        from krism.estimators.gaussian.shading import with_pupil

        optics = with_pupil(optics, pattern_diffraction)
    elif pattern_diffraction is not None:
        optics = replace(optics, pupil=None)
    with one_blas_thread():
        try:
            cube = _from_frames(frames, optics, border)
        except np.linalg.LinAlgError as error:
            raise KrismError(f'the frames do not fit the optics ({error}): use "ritz"') from error
    return cube if rank is None else cube.truncated(rank)


def compare_frames(frames: Sequence[Frame], optics: Optics) -> tuple[list[Frame], tuple[str, ...]]:
    """Check that images and spectra agree, for an estimator that has no gains of its own.

    Args:
        frames: Any images and spectra.
        optics: The instrument.

    Returns:
        The frames, each divided by its gain if the lamp is known to flicker and gains explain how
        they disagree; and any warning.
    """
    if {frame.product for frame in frames} != set(PRODUCTS):
        return list(frames), ()
    images, measured = (Whitened.of([f for f in frames if f.product == p]) for p in PRODUCTS)
    if images is None or measured is None:
        return list(frames), ()
    modes = PsfModes.of(optics)
    spectra = deconvolve(measured, optics, modes.gains)
    weights = Responses.of(images, optics, modes).weights
    channels = principal_channels(images, weights)
    mismatch = Agreement(images, measured, spectra, weights).measure(
        channels,
        channels.axes @ weights,
        np.stack([spectra.overlaps(channels.images), *spectra.slopes(channels.images)]),
        first_guess(channels, weights, spectra),
    )
    if not mismatch.spread < mismatch.flicker / 3 < optics.flicker:
        return list(frames), replace(
            mismatch, spread=np.hypot(mismatch.spread, mismatch.flicker)
        ).warnings
    compared = map(id, (*images.frames, *measured.frames))
    gains = dict(zip(compared, [*mismatch.image_gains, *mismatch.spectrum_gains], strict=True))
    steadied = []
    for frame in frames:
        gain = float(gains.get(id(frame), 1.0))
        steadied.append(
            replace(frame, values=frame.values / gain, variance=frame.variance / gain**2)
        )
    return steadied, mismatch.warnings


def _from_frames(frames: Sequence[Frame], optics: Optics, border: str | None) -> LowRankCube:
    images, measured = (Whitened.of([f for f in frames if f.product == p]) for p in PRODUCTS)
    optics, moved = refit_rainbow(measured, optics) if measured else (optics, RainbowChange())
    modes = PsfModes.of(optics)

    def deconvolved() -> Spectra:
        return deconvolve(measured, optics, modes.gains) if measured else Spectra.none(optics)

    if images is None:
        return _without_images(deconvolved(), optics)
    responses = Responses.of(images, optics, modes)
    spectra, shaded = both(deconvolved, partial(responses.with_diffraction, images, optics))
    if frames[0].start is not None and len(spectra.masks) <= 1:
        spectra = replace(spectra, earlier=earlier_factors(frames[0].start, optics))
    agreement = Agreement(images, measured, spectra, responses.weights) if measured else None

    outside: Border | str | None = border
    provenance, diffracted, start = {}, None, None
    if optics.pupil is not None:
        provenance["pattern_diffraction"] = "not seen"
        if pilot := look(images, shaded, spectra, border):
            responses, diffracted, outside = shaded, pilot.diffracted, pilot.border
            provenance["pattern_diffraction"] = "removed"
        del pilot
    channels = principal_channels(images, responses.weights, diffracted=diffracted)
    channels = allow_for_pixel_gains(channels, responses, spectra)
    if diffracted is not None:
        axes = channels.axes[: channels.rank].astype(diffracted.dtype)
        start = channels.images[: channels.rank] - np.tensordot(axes, diffracted, axes=1)
    del images, diffracted  # the largest arrays

    fit = Fit(channels, responses, spectra, agreement, outside, start)
    fit.solve_images(ROUGH)
    both(fit.solve_spectra, fit.deblurring.learn)
    fit.solve_images(FINE)
    doubts = fit.deblurring.adapt()
    shapes, missed = small_objects(fit, measured.frames if measured else [])
    cube = LowRankCube.from_factors(
        np.concatenate([fit.deblurring.sharp(), shapes]),
        np.concatenate([fit.basis.spectra, missed]),
        optics.wavelengths_nm,
        provenance={
            "border": fit.border.name,
            "pixel_gain_rms": round(channels.gain_variance**0.5, 4),
            **provenance,
            **fit.mismatch.provenance,
            **moved.provenance,
        },
        warnings=moved.warnings,
    )
    misfits = {"misfits": own_misfits(cube, frames, optics)}
    return assess(replace(cube, provenance={**cube.provenance, **misfits}), fit, doubts)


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
    masks = spectra.masks[:, 0].reshape(len(spectra.masks), -1).astype(float)
    images = np.linalg.pinv(masks @ masks.T, hermitian=True) @ masks
    return LowRankCube.from_factors(
        images.reshape(-1, *optics.shape),
        spectra.values / spectra.colours[0],
        optics.wavelengths_nm,
        warnings=("no image was taken, so only the masks place the spectra: take more frames",),
    )
