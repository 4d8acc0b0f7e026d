"""The warnings of a cube. One names a cause only where the frames tell it from the others."""

import numpy as np
from scipy import ndimage

from krism.cube import LowRankCube
from krism.estimators.gaussian.fit import Fit
from krism.estimators.gaussian.quality import LOW_RANK
from krism.methods.glints import Glints

NOT_LOW_RANK = "the scene is not low rank"
# A cube is worth a warning if its RMS error is this share of its RMS.
LARGE_ERROR = 0.2
# With this share of its power beyond `LOW_RANK` components, a scene has more than were seen.
HIGH_RANK_SHARE = 0.02
# A component is strong from the first share of the cube's RMS on, and there from the second.
STRONG_SHARE, FOLLOWING_SHARE = 0.15, 0.015
# Images hold a fault if its power is this many times their noise's. It is worth a warning from
# this RMS share of them on if it is motion, and from the second if its cause is not known.
LARGE_FAULT, LARGE_MOTION, LARGE_UNKNOWN_FAULT = 3.0, 0.01, 0.05
# The images moved if this share of some channel's detail is the first channel's gradient: in a
# cube that only has a notable error, and in one whose images hold a fault.
LIKE_MOTION, NOTABLE_ERROR = (0.75, 0.45), 0.05
# Glints with this many times the light of the rest leave errors that no frame can measure.
DAZZLING = 4.0
# Under the mask of one bright spot, stray light can make a product wrong by this share.
SPOTS_EXCUSE = 0.1
# Pixel gains are worth a warning if they are this share of the first channel's noise.
LARGE_GAIN_SHARE = 0.7
# The pilot's evidence is below this if the images plainly hold no diffraction.
NO_DIFFRACTION = -0.5


def diagnose(
    cube: LowRankCube, fit: Fit, glints: Glints, spots: int, tolerance: float | None
) -> list[str]:
    """What the user must know of a cube that has its errors, and was to reach any `tolerance`."""
    said, error = [], cube.provenance["relative_error"]
    powers = cube.singular_values[len(glints.shapes) :] ** 2
    beyond = powers[LOW_RANK:].sum() / (powers.sum() or 1.0)
    is_high_rank = beyond > HIGH_RANK_SHARE
    size = f"the cube's error is about {error:.0%} of its RMS"
    if tolerance is not None:
        if error > tolerance or not cube.error_measured:
            how = size if cube.error_measured else "too few frames were left to measure the error"
            said.append(
                f"the tolerance of {tolerance:g} was not reached: {how}; "
                "allow more frames, or more light"
            )
    elif is_high_rank and not cube.error_measured:
        said.append(
            f"{NOT_LOW_RANK}: {beyond:.0%} of its power lies beyond {LOW_RANK} components, so the "
            "error may be several times its estimate; give a tolerance, which measures it"
        )
    elif error > LARGE_ERROR and is_high_rank:
        said.append(f"{NOT_LOW_RANK}, and {size}: give a tolerance, and the run will go on to it")
    elif error > LARGE_ERROR and not len(glints.shapes):
        said.append(f"{size}: take more frames, or more light")
    elif not cube.error_measured and _lacks_frames(powers, fit):
        said.append(
            "the scene has more strong components than these frames can tell apart, so the error "
            "may be several times its estimate: take more frames"
        )
    if len(glints.shapes):
        rest = np.sum(fit.images, axis=(1, 2), dtype=float) @ fit.spectra.sum(axis=1)
        worse = "they outshine the rest so far that all of it may be badly wrong; "
        said.append(
            f"glints, {len(glints.shapes)} in all, were left to clip: their own values are rough, "
            f"and the {glints.marked.mean():.1%} of the field that they spoil most is marked; "
            f"{worse if glints.spectra.sum() > DAZZLING * rest else ''}"
            "diffuse the light, or tilt the sample"
        )

    # What a cube of high rank lacks passes for any fault, and so do the guesses under streaks.
    excused = is_high_rank * beyond**0.5 / 3 + glints.spoilt.mean() / 3
    is_faulty = fit.basis.implausible > LARGE_FAULT and not excused
    fault = fit.implausible**0.5 if is_faulty else 0.0
    has_fault = bool(fault > LARGE_MOTION)
    may_move = has_fault or (error > NOTABLE_ERROR and not excused)
    if may_move and _likeness_to_motion(fit.deblurring.sharp()) > LIKE_MOTION[has_fault]:
        worst = max(fault, error)
        said.append(f"the images lie apart, which costs {worst:.0%} or more: keep the scene still")
    elif fit.diffraction is not None and fit.diffraction < NO_DIFFRACTION and fit.diffracts:
        said.append(
            "the model has the codes diffract, and the images plainly do not: reconstruct with "
            "pattern_diffraction=False, or set allow_for_diffraction = false in the profile"
        )
    elif fault > LARGE_UNKNOWN_FAULT:
        said.append(
            f"the images differ by {fault:.0%} in a way that no spectrum explains: acquire again, "
            "and calibrate again if that recurs"
        )
    said += fit.mismatch.warnings(excused + SPOTS_EXCUSE * bool(spots))
    channels = fit.channels
    if channels.gain_variance * np.mean(channels.images[0] ** 2) > LARGE_GAIN_SHARE:
        said.append(
            f"the camera's pixels differ in gain by {channels.gain_variance**0.5:.1%}, which "
            "outweighs the noise and may cost several dB: calibrate the sensor"
        )
    return said


def _lacks_frames(powers: np.ndarray, fit: Fit) -> bool:
    """Whether the last component that has an image and a spectrum is strong, and others follow."""
    images, spectra = len(fit.responses.weights), len(fit.measured.masks)
    count = min(images, spectra) if spectra and fit.measured.earlier is None else images
    last, following = np.r_[powers, np.zeros(count + 1)][[count - 1, count]] / powers.sum()
    is_cut_off = following > FOLLOWING_SHARE**2 or count == images < fit.spectra.shape[1]
    return bool(last > STRONG_SHARE**2 and is_cut_off)


def _likeness_to_motion(sharp: np.ndarray) -> float:
    """A shift between two images leaves their gradient, of which a still scene holds little."""
    if min(sharp.shape[1:]) < 4 or len(sharp) < 2:
        return 0.0
    smooth = ndimage.gaussian_filter(sharp, 1.0, axes=(1, 2))
    both = np.concatenate([np.gradient(smooth[0]), smooth[1:]])
    both = (both - ndimage.uniform_filter(both, 9, axes=(1, 2))).reshape(len(both), -1)
    slopes, others = (np.linalg.qr(part.T)[0] for part in (both[:2], both[2:]))
    return float(np.linalg.norm(slopes.T @ others, 2) ** 2)
