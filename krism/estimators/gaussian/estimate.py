"""The steps of the Gaussian estimator, in order."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from krism.cube import HeldOut, LowRankCube
from krism.errors import InputError, KrismError, KrismWarning
from krism.estimators.gaussian.basis import first_guess
from krism.estimators.gaussian.borders import Border, possible_borders
from krism.estimators.gaussian.channels import principal_channels
from krism.estimators.gaussian.diagnosis import NOT_LOW_RANK, diagnose
from krism.estimators.gaussian.fit import Fit
from krism.estimators.gaussian.held_out import measure_error
from krism.estimators.gaussian.mismatch import Agreement
from krism.estimators.gaussian.objects import Objects, find_objects, measure_objects
from krism.estimators.gaussian.pilot import look
from krism.estimators.gaussian.pixel_gains import allow_for_pixel_gains
from krism.estimators.gaussian.quality import with_errors
from krism.estimators.gaussian.rainbow import RainbowChange, refit_rainbow
from krism.estimators.gaussian.responses import Responses
from krism.estimators.gaussian.spectra import Spectra, deconvolve
from krism.estimators.gaussian.whitening import Whitened
from krism.methods.glints import Glints, without_glints
from krism.methods.handover import MOST_COMPONENTS, earlier_factors, misfits
from krism.methods.suspects import Search
from krism.model.blur import BORDERS
from krism.model.frames import AIMED, FOR_CUBE, HELD_OUT, PRODUCTS, SURVEY, Frame
from krism.model.operator import predict
from krism.model.optics import Optics
from krism.threads import both, one_blas_thread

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
        border: What lies outside the field, one of `BORDERS`. By default the calibrated field
            stop settles it, or else the images tell.
        pattern_diffraction: By default it is modelled if the optics have a pupil and the frames
            say that their codes diffract, or do not say and show it. False leaves it out. A
            `Design` gives a pupil to optics that have none.

    Returns:
        The cube, with its errors and any warnings.
    """
    if border is not None and border not in BORDERS:
        raise InputError(f"unknown border {border!r}: use one of {', '.join(BORDERS)}")
    if pattern_diffraction:
        # Importing the design's tables takes a tenth as long as a whole reconstruction.
        from krism.diffraction import with_pupil

        optics = with_pupil(optics, pattern_diffraction)
    elif pattern_diffraction is not None:
        optics = replace(optics, pupil=None)
    with one_blas_thread():
        try:
            cube = _from_frames(frames, optics, border)
        except np.linalg.LinAlgError as error:
            raise KrismError(f'the frames do not fit the optics ({error}): use "ritz"') from error
    for text in cube.warnings:
        if text.startswith(NOT_LOW_RANK):
            warnings.warn(text, KrismWarning, stacklevel=3)
    return cube if rank is None else cube.truncated(rank)


def relative_error(frames: Sequence[Frame], optics: Optics) -> float:
    """The RMS error of the cube that these frames give, as a share of its RMS."""
    with one_blas_thread():
        return float(_from_frames(frames, optics, None).provenance.get("relative_error", 0.0))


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
    modes = optics.psf_modes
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
        whole = replace(mismatch, spread=np.hypot(mismatch.spread, mismatch.flicker), flicker=0.0)
        return list(frames), whole.warnings()
    compared = map(id, (*images.frames, *measured.frames))
    gains = dict(zip(compared, [*mismatch.image_gains, *mismatch.spectrum_gains], strict=True))
    steadied = []
    for frame in frames:
        gain = float(gains.get(id(frame), 1.0))
        steadied.append(
            replace(frame, values=frame.values / gain, variance=frame.variance / gain**2)
        )
    return steadied, mismatch.warnings()


def _from_frames(frames: Sequence[Frame], optics: Optics, border: str | None) -> LowRankCube:
    start, tolerance = frames[0].start, frames[0].tolerance
    earlier = None if start is None else earlier_factors(start, optics)
    frames, glints = without_glints(frames, optics)
    measured = Whitened.of(_with_purpose(frames, "spectrum", FOR_CUBE))
    optics, moved = refit_rainbow(measured, optics) if measured else (optics, RainbowChange())
    pictures = _with_purpose(frames, "image", FOR_CUBE)
    borders = possible_borders(border, optics.field_stop_px)
    fit, search = both(
        partial(_solved, frames, optics, borders, earlier, glints),
        partial(Search, pictures, optics),
    )
    if isinstance(fit, Spectra):
        return _without_images(fit, optics)

    objects = find_objects(fit, search.suspects, frames, optics)
    objects, coarse, held_out = _checked(fit, frames, objects, optics)
    if (specks := objects.lines.any(axis=1)).any():
        # The channels smear a speck's line over its surround, so it is best kept out of them.
        light = predict(optics, frames, objects.shapes[specks], objects.lines[specks])
        rest = [replace(f, values=f.values - one) for f, one in zip(frames, light, strict=True)]
        fit = cast(Fit, _solved(rest, optics, [fit.border], earlier, glints))
        objects, coarse, held_out = _checked(fit, rest, objects, optics)

    changed = objects.spectra.any(axis=1)
    found: dict[str, Any] = {"glints": len(glints.shapes), "small_objects": int(changed.sum())}
    cube = LowRankCube.from_factors(
        np.concatenate([fit.images, objects.shapes[changed], glints.shapes]),
        np.concatenate([fit.spectra, objects.spectra[changed], glints.spectra]),
        optics.wavelengths_nm,
        provenance={**fit.provenance, **moved.provenance, **found},
        held_out=held_out,
    )
    cube = with_errors(cube, fit, coarse, objects, glints, optics)
    usual = misfits(cube.weighted_spectra[:MOST_COMPONENTS], frames, search, optics)
    return replace(
        cube,
        provenance={**cube.provenance, "misfits": usual},
        warnings=(*diagnose(cube, fit, glints, objects.spots, tolerance), *moved.warnings),
    )


def _with_purpose(frames: Sequence[Frame], product: str, *purposes: str) -> list[Frame]:
    return [frame for frame in frames if frame.product == product and frame.purpose in purposes]


def _solved(
    frames: Sequence[Frame],
    optics: Optics,
    borders: Sequence[Border],
    earlier: np.ndarray | None,
    glints: Glints,
) -> Fit | Spectra:
    """The channels and their spectra; or, with no image, the measured spectra alone."""
    images, measured = (Whitened.of(_with_purpose(frames, p, FOR_CUBE)) for p in PRODUCTS)
    modes = optics.psf_modes

    def deconvolved() -> Spectra:
        return deconvolve(measured, optics, modes.gains) if measured else Spectra.none(optics)

    if images is None:
        return deconvolved()
    responses = Responses.of(images, optics, modes)
    spectra, shaded = both(deconvolved, partial(responses.with_diffraction, images, optics))
    if len(spectra.masks) <= 1:
        spectra = replace(spectra, earlier=earlier)
    agreement = Agreement(images, measured, spectra, responses.weights) if measured else None

    diffraction, diffracted, start = None, None, None
    if optics.pupil is not None and images.frames[0].diffracts is False:
        diffraction = 0.0
    elif optics.pupil is not None:
        pilot = look(images, shaded, spectra, borders)
        diffraction = pilot.evidence
        if pilot.evidence > 0 or images.frames[0].diffracts:
            responses, diffracted, borders = shaded, pilot.diffracted, [pilot.border]
        del pilot
    if diffracted is not None and glints.bridge and len(diffracted) == len(glints.lost):
        # A guess from the rows around has their diffraction, where it should have its own.
        units = images.deviations[:, None, None]
        images.values[:] += diffracted - glints.bridge(diffracted * units) / units
    channels = principal_channels(images, responses.weights, diffracted=diffracted)
    channels = allow_for_pixel_gains(channels, responses, spectra)
    if diffracted is not None:
        axes = channels.axes[: channels.rank].astype(diffracted.dtype)
        start = channels.images[: channels.rank] - np.tensordot(axes, diffracted, axes=1)
    del images, diffracted  # the largest arrays
    return Fit(channels, responses, spectra, agreement, borders, start, diffraction)


def _checked(
    fit: Fit, frames: Sequence[Frame], objects: Objects, optics: Optics
) -> tuple[Objects, np.ndarray | None, HeldOut | None]:
    """The objects with their spectra, and the error that held-out frames then show.

    The frames are less the objects' `lines`.
    """
    held, taken_out = _with_purpose(frames, "spectrum", HELD_OUT), objects.lines
    purposes = [AIMED, SURVEY] * bool(len(objects.shapes)) + [FOR_CUBE] * bool(objects.spots)
    seeing = _with_purpose(frames, "spectrum", *purposes)
    if len(held) < 2 and not len(objects.shapes):
        return objects, None, None
    sums = fit.sums([*held, *seeing], objects.shapes, optics)
    if len(objects.shapes):
        objects = measure_objects(fit, objects, seeing, sums[len(held) :], optics)
    if len(held) < 2:
        return objects, None, None
    pixels = fit.deblurring.sharp().reshape(len(fit.basis.spectra), -1)
    spectra = np.concatenate([fit.spectra, objects.spectra - taken_out])
    gram = np.matmul(pixels, pixels.T, dtype=float)
    return objects, *measure_error(held, sums[: len(held)], spectra, gram, optics)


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
