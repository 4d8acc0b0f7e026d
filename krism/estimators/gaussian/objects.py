"""Small objects, each of which gets a spectrum of its own.

The images tell where such an object is, but 14 broad codes cannot tell a line from its neighbour.
So its outline becomes one more component, whose spectrum the masks measure. That spectrum is taken
to be one that is usual in the scene, plus a smooth change, plus as few lines as the frames demand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # it loads scipy.optimize only for a scene that needs it
from scipy import linalg, ndimage

from krism.estimators.gaussian.fit import Fit
from krism.methods.masks import LARGEST_SPOT
from krism.methods.suspects import PLAIN_SCORE, Suspect, shows_line
from krism.model.frames import AIMED, FOR_CUBE, SURVEY, Frame
from krism.model.noise import bridged
from krism.model.optics import Optics
from krism.model.stray import SCATTER_DOUBT, scatter_matrix
from krism.threads import in_parallel

# A spot differs from the ground by this many times the ground's own light, by this many times the
# usual pixel's difference, and by this share of the brightest spot's.
SPOT_LEVELS = (1.5, 8.0, 0.1)
# A spot's lines lie anywhere within their bands, which leaves them wrong by this share.
SPOT_ERROR = 0.05
# The share of a spot's power that must lie in one spectrum.
ONE_COLOUR = 0.97
# An outline that fills this share of its window's rim, or of the field, is no small object's.
GOES_ON, LARGEST_OBJECT = 0.3, 0.012
# It is drawn a little inside the half of the height, so that no neighbour gets the object's light.
OUTLINE_LEVEL = 0.65
# An odd place is taken to be wrong by the first share, or by the second if a mask has looked at it.
UNSEEN_ERROR, SEEN_ERROR = 0.25, 0.08
# (share, span in nm): how far the cube may be wrong about the other light under a mask, and how
# far an object may depart from the scene's usual spectra without any line.
OTHER_LIGHT = ((0.05, 30.0), (0.01, 5.0))
DEPARTURE = ((0.3, 25.0), (0.02, 5.0))
# It may be wrong by this share about each of that light's own lines, such as a lamp's.
OTHER_LINES = 0.15
# Once its line is out of the images, the ground under a speck is known this much better.
KNOWN_GROUND = 0.1
# The shares by which a frame's gain, a sample, and an object's value in an image may be wrong.
GAIN_ERROR, SAMPLE_ERROR, IMAGE_ERROR = 0.05, 0.002, 0.02
# How many samples a mask's phase may move the rainbow.
SHIFT_SAMPLES = 0.2
# A line must stand this many deviations out, and is at most this wide.
LINE_SIGMAS, WIDEST_LINE_NM, LINE_WIDTHS = 4.0, 30.0, 16
LINES_EACH = 4
# A line is a speck's own if it has this share of the light at its wavelength, and is no wider than
# this. The images follow a wider one well enough.
OWN_LINE, NARROW_NM = 0.1, 26.0
# A change of a suspect's spectrum is kept if the frames favour it by this many deviations.
CHANGE_SIGMAS = 5.0
SAMPLE_PIXELS = 20_000


@dataclass(frozen=True, eq=False)
class Objects:
    """What the channels miss of some objects.

    Attributes:
        shapes: (n, rows, columns).
        spots: How many of them, the first, are bright spots. The others were suspects.
        doubts: (rows, columns) the share by which the spectra of odd places may be wrong.
        spectra: (n, B) what each shape adds to the channels.
        variances: (n, B) those of the error that is then left in each.
        lines: (n, B) any emission of a suspect that its surround lacks.
    """

    shapes: np.ndarray
    spots: int
    doubts: np.ndarray
    spectra: np.ndarray
    variances: np.ndarray
    lines: np.ndarray


def find_objects(
    fit: Fit, suspects: Sequence[Suspect], frames: Sequence[Frame], optics: Optics
) -> Objects:
    """The shapes of any bright spots, and of the suspects that a mask has looked at.

    A suspect counts if it plainly stands out, or if that look shows a line.
    """
    spectra = [f for f in frames if f.product == "spectrum" and f.purpose == FOR_CUBE]
    looks = [f for f in frames if f.product == "spectrum" and f.purpose in (AIMED, SURVEY)]
    sharp = fit.deblurring.sharp()
    shapes = _bright_spots(sharp, fit.basis.spectra, len(fit.measured.masks) - 1)
    spots, responses = len(shapes), fit.channels.axes[: len(sharp)] @ fit.responses.weights
    doubts = np.zeros(optics.shape)
    down, across = np.ogrid[: len(doubts), : doubts.shape[1]]
    for place in suspects:
        pixel, is_plain = (round(place.row), round(place.column)), place.score > PLAIN_SCORE
        disc = np.hypot(down - place.row, across - place.column) <= 1.2 * place.radius_px + 0.5
        seeing = [look for look in looks if look.pattern[pixel] > 0.3 and spectra]
        if any(is_plain or shows_line(look, place, spectra, optics) for look in seeing):
            shape = _outline(sharp, place, responses @ place.line)
            if shape.any() and not any(np.any(shape * other) for other in shapes):
                shapes.append(shape)
                doubts[disc] = SEEN_ERROR * is_plain
        elif is_plain and not any(spot[disc].any() for spot in shapes):
            doubts[disc] = UNSEEN_ERROR
    stack = np.reshape(shapes, (-1, *sharp.shape[1:])).astype(sharp.dtype)
    return Objects(stack, spots, doubts, *np.zeros((3, len(stack), optics.bands)))


def _bright_spots(sharp: np.ndarray, spectra: np.ndarray, most: int) -> list[np.ndarray]:
    """Each spot's brightness, if the scene is at most so many of one colour on a dim ground."""
    root = np.linalg.qr(spectra.T).R.astype(sharp.dtype)
    step = 1 + sharp[0].size // SAMPLE_PIXELS
    sample = root @ sharp.reshape(len(sharp), -1)[:, ::step]
    ground = np.median(sample, axis=1)
    excess = np.linalg.norm(sample - ground[:, None], axis=0)
    level = np.max(np.r_[np.linalg.norm(ground), np.quantile(excess, [0.5, 0.998])] * SPOT_LEVELS)
    if not 0 < np.mean(excess > level) < most * LARGEST_SPOT:
        return []
    pixels = np.tensordot(root, sharp, axes=1) - ground[:, None, None]
    labels, count = ndimage.label(ndimage.binary_opening(np.linalg.norm(pixels, axis=0) > level))
    spots = []
    for label in range(1, count + 1) if 1 < count <= most else ():
        axes, sizes, _ = np.linalg.svd(pixels[:, labels == label], full_matrices=False)
        if sizes[0] ** 2 < ONE_COLOUR * np.sum(sizes**2) or np.mean(labels == label) > LARGEST_SPOT:
            return []
        spot = np.tensordot(axes[:, 0], pixels, 1) * ndimage.binary_dilation(labels == label)
        spots.append(np.maximum(spot / np.median(spot[labels == label]), 0))
    return spots


def _outline(sharp: np.ndarray, place: Suspect, colour: np.ndarray) -> np.ndarray:
    """(rows, columns) the pixels near a suspect that have more of its (K,) colour than the rest.

    There are none if they go on, as at the corner of something large.
    """
    reach = int(2.5 * place.radius_px + 4)
    window = tuple(slice(max(round(at) - reach, 0), round(at) + reach + 1) for at in place[:2])
    near = sharp[:, *window].astype(float)
    down, across = np.indices(near.shape[1:]) + np.reshape([w.start for w in window], (2, 1, 1))
    distances = np.hypot(down - place.row, across - place.column) / (place.radius_px + 0.5)
    core, around = distances <= 0.8, near[:, distances > 1.6]
    usual = np.cov(sharp.reshape(len(sharp), -1)[:, :: 1 + sharp[0].size // SAMPLE_PIXELS])
    matched = np.linalg.solve(np.cov(around) + 0.02 * usual + 0.1 * np.eye(len(near)), colour)
    amounts = np.tensordot(matched, near, 1) - matched @ around.mean(axis=1)
    amounts = ndimage.gaussian_filter(amounts, 0.5)
    full = np.quantile(amounts[core], 0.6)
    labels = ndimage.label((amounts > OUTLINE_LEVEL * full) & (distances < 2))[0]
    inside = labels == labels[core].max(where=amounts[core] >= full, initial=1)
    if full <= 0:
        inside = distances <= 1
    rim = inside[(distances > 1.7) & (distances < 2)]
    if rim.mean() > GOES_ON or inside.sum() > LARGEST_OBJECT * sharp[0].size:
        inside[:] = False
    shape = np.zeros(sharp.shape[1:], sharp.dtype)
    shape[window] = inside
    return shape


def measure_objects(
    fit: Fit, objects: Objects, frames: Sequence[Frame], sums: np.ndarray, optics: Optics
) -> Objects:
    """The objects with the spectra that they must add, to explain the frames that saw them.

    Args:
        fit: The estimate, from frames without the objects' `lines`.
        objects: The objects so far.
        frames: The spectra, likewise without those lines.
        sums: (frames, K + n, B) as `Fit.sums` gives them for the objects' shapes.
        optics: The instrument.
    """
    sharp, basis, nm = fit.images, fit.spectra, optics.wavelengths_nm
    flat, pixels = objects.shapes.reshape(len(objects.shapes), -1), sharp.reshape(len(sharp), -1)
    areas = np.sum(flat**2, axis=1, dtype=float)
    held = flat @ pixels.T @ basis / areas[:, None]
    present = held + objects.lines

    # The normal equations of the change to each spectrum: from the masks, and from the images.
    light = np.maximum(np.tensordot(basis.sum(axis=1).astype(sharp.dtype), sharp, 1), 0)
    blur = optics.spectral_blur * fit.mismatch.spectrum_gains.mean()

    def seen_by(index: int) -> np.ndarray:
        frame, (of_channels, of_shapes) = frames[index], np.split(sums[index], [len(basis)])
        passed, scatter = np.sum(of_channels * basis, axis=0), np.eye(len(blur))
        if not (frame.corrected or frame.purpose == FOR_CUBE):
            scatter = scatter_matrix(optics, frame.pattern, light)
        return _moments(frame, blur, scatter, passed, passed - np.sum(of_shapes * held, axis=0), nm)

    moments, amounts = np.array(in_parallel(seen_by, range(len(frames)))), sums[:, len(basis) :]
    normal = np.einsum("fib,fjc,fbc->ibjc", amounts, amounts, moments[:, :-1, :-1])
    normal = normal.reshape(present.size, present.size)
    pull = np.einsum("fib,fb->ib", amounts, moments[:, -1, :-1]).ravel()
    weights = fit.responses.weights
    doubts = 9 / areas[:, None] + (IMAGE_ERROR * np.abs(present) @ weights.T) ** 2
    normal += linalg.block_diag(*(weights.T / doubt @ weights for doubt in doubts))

    step = 1 + pixels.shape[1] // SAMPLE_PIXELS
    rest = pixels[:, ::step][:, ~flat[:, ::step].any(axis=0)].astype(float)
    usual = basis.T @ (rest @ rest.T / max(rest.shape[1], 1)) @ basis
    is_speck = objects.lines.max(axis=1) > 0
    roots = [
        _prior_root(spectrum, usual, nm) * (KNOWN_GROUND if speck else 1)
        for spectrum, speck in zip(present, is_speck, strict=True)
    ]
    unknown = np.where(is_speck[:, None], objects.lines, present)
    found, lines, variances = _posterior(
        normal, pull + normal @ unknown.ravel(), linalg.block_diag(*roots), _lines(nm)
    )

    # Each object keeps its change only if the misfit would rise without it.
    changes = found - unknown
    alone = np.einsum("ib,ibic,ic->i", changes, normal.reshape(2 * changes.shape), changes)
    gains = 2 * np.vecdot(changes, (pull - normal @ changes.ravel()).reshape(changes.shape)) + alone
    is_suspect = np.arange(len(lines)) >= objects.spots
    is_changed = (gains > CHANGE_SIGMAS**2 * is_suspect) | is_speck
    is_own = is_changed & is_suspect
    is_own &= np.vecdot(lines, lines) > OWN_LINE * np.vecdot(lines, found)
    is_own &= lines @ np.gradient(nm) < NARROW_NM * lines.max(axis=1) if len(nm) > 1 else False
    spectra = objects.lines + changes * is_changed[:, None]
    variances += (SPOT_ERROR * found * ~is_suspect[:, None]) ** 2
    # An outline that was drawn around a suspect is a guess.
    doubts = np.maximum(objects.doubts, SEEN_ERROR * objects.shapes[is_changed & is_suspect].any(0))
    lines *= is_own[:, None]
    return replace(objects, doubts=doubts, spectra=spectra, variances=variances, lines=lines)


def _moments(
    frame: Frame,
    blur: np.ndarray,
    scatter: np.ndarray,
    passed: np.ndarray,
    other: np.ndarray,
    nm: np.ndarray,
) -> np.ndarray:
    """(B + 1, B + 1) inner products of each band's rainbow and the frame's misfit, over the doubt.

    The cube says that the mask passes the (B,) spectrum `passed`, of which `other` is no object's.
    """
    values, variance = bridged(frame.values, frame.variance)
    variance += (SAMPLE_ERROR * values.mean()) ** 2 + 1e-300
    through = scatter @ blur
    rainbow = through @ passed
    if (freedom := len(blur) - len(nm)) >= 8:
        # What no spectrum could give shows how far the model itself is off.
        whitened = np.c_[blur, values - rainbow] / np.sqrt(variance)[:, None]
        variance *= max(linalg.qr(whitened, mode="r")[0][len(nm), -1] ** 2 / freedom, 1.0)
    moved = np.pad(through @ other, 1, "edge")
    steps = np.diff(moved[1:]), np.diff(moved, 2)
    faults = np.array([GAIN_ERROR * rainbow, SCATTER_DOUBT * (rainbow - blur @ passed), *steps])
    faults[2:] *= SHIFT_SAMPLES
    others = through * _envelope(other)
    peaks = through * OTHER_LINES * (other - ndimage.median_filter(other, len(nm) // 6 + 1))
    covariance = others @ _kernel(nm, OTHER_LIGHT) @ others.T + faults.T @ faults
    covariance += peaks @ _kernel(nm, [(1.0, 4.0)]) @ peaks.T
    root = np.linalg.cholesky(covariance + np.diag(variance))
    seen = linalg.solve_triangular(root, np.c_[through, values - rainbow], lower=True)
    return seen.T @ seen


def _prior_root(spectrum: np.ndarray, usual: np.ndarray, nm: np.ndarray) -> np.ndarray:
    """(B, r) a root of the covariance of an object's spectrum without its lines."""
    lamp = _envelope(np.sqrt(np.diag(usual))) + 1e-300
    level = lamp * np.median(_envelope(spectrum) / lamp)
    powers, axes = np.linalg.eigh(4 * usual + level[:, None] * _kernel(nm, DEPARTURE) * level)
    return (axes * np.sqrt(np.maximum(powers, 0)))[:, powers > 1e-6 * powers[-1]]


def _posterior(
    normal: np.ndarray, pull: np.ndarray, root: np.ndarray, lines: np.ndarray
) -> np.ndarray:
    """(3, n, B) the spectra, their lines, which are found one by one, and their variances.

    The Gaussian part's covariance is ``root @ root.T``, and `lines` (B, L) are the candidates.
    """
    bands = len(lines)
    count, seen = len(pull) // bands, normal @ root
    gain = np.linalg.solve(np.eye(root.shape[1]) + root.T @ seen, root.T)
    # What is left to tell of the lines, once the Gaussian part has explained all that it can.
    left, wanted = normal - seen @ (gain @ normal), pull - seen @ (gain @ pull)
    blocks = left.reshape(count, bands, count, bands)
    norms = np.array([np.sum(blocks[i, :, i] @ lines * lines, axis=0) for i in range(count)])
    norms = np.sqrt(np.maximum(norms, 0)) + 1e-300
    chosen, amounts = np.zeros((len(pull), 0)), np.zeros(0)
    for _ in range(LINES_EACH * count):
        scores = (wanted - left @ (chosen @ amounts)).reshape(count, bands) @ lines / norms
        if scores.max() < LINE_SIGMAS:
            break
        owner, line = np.unravel_index(scores.argmax(), scores.shape)
        chosen = np.c_[chosen, np.outer(np.eye(count)[owner], lines[:, line]).ravel()]
        gram = chosen.T @ left @ chosen
        factor = np.linalg.cholesky(gram + 1e-9 * np.diag(np.diag(gram)))
        amounts = scipy.optimize.nnls(factor.T, np.linalg.solve(factor, chosen.T @ wanted))[0]
        chosen, amounts = chosen[:, amounts > 0], amounts[amounts > 0]
    emitted = chosen @ amounts
    spectra = emitted + root @ (gain @ (pull - normal @ emitted))
    return np.reshape([spectra, emitted, np.sum(root * gain.T, axis=1)], (3, count, bands))


def _lines(nm: np.ndarray) -> np.ndarray:
    """(B, L) Gaussian lines at every band and between them, from one band wide."""
    band_nm = np.ptp(nm) / max(len(nm) - 1, 1) or 1.0
    # The outer bands are the least sure, and their faults would pass for lines.
    ends = len(nm) // 32
    step = 0.25 if len(nm) < 100 else 0.5
    centres_nm = np.interp(np.arange(ends, len(nm) - ends - 0.9, step), np.arange(len(nm)), nm)
    widths_nm = np.geomspace(0.7 * band_nm, max(WIDEST_LINE_NM, band_nm), LINE_WIDTHS)
    return np.hstack([0.5 ** (2 * (nm[:, None] - centres_nm) / width) ** 2 for width in widths_nm])


def _kernel(nm: np.ndarray, parts: Sequence[tuple[float, float]]) -> np.ndarray:
    apart_nm = nm[:, None] - nm
    return np.sum([share**2 * np.exp(-0.5 * (apart_nm / span) ** 2) for share, span in parts], 0)


def _envelope(spectrum: np.ndarray) -> np.ndarray:
    return np.abs(spectrum) + 0.3 * np.abs(spectrum).mean()
