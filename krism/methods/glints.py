"""Glints: points so bright that they are left to clip, lest they starve the rest of the scene.

The aperture spreads each into a streak along its rows. The part of that streak which did not clip
tells how much light the glint has, so that light can be taken out of every image.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy

from krism.instrument.clipping import GLINT_OVER_WHITE, broad_light, has_glints
from krism.methods.belief import Belief
from krism.model.frames import Frame
from krism.model.noise import unknown
from krism.model.operator import predict
from krism.model.optics import Optics
from krism.model.stray import corrected
from krism.threads import in_parallel

# A glint's own pixels lie this close to its centre, and its streak is fitted this far to each side.
CORE_PX, STREAK_PX = 2.5, 60
SWEEPS = 4
# The share by which a predicted streak may be wrong.
STREAK_DOUBT = 0.15
# What that counts for in the images' first, third and later principal components.
COMPONENT_DOUBTS = (0.15, 0.2, 0.6)
# A point that proves less bright than this many pixels of white is part of another's streak.
LEAST_LIGHT_PX = 6.0
# So is one that lies this near another in its row, and has less than this share of its light.
LOBES_PX, LOBE_SHARE = 25, 0.2
# A glint's spectrum is the lamp's, times a tint that changes over this span.
TINT_NM = 60.0
# A spectrum is no use to the rest of the scene if glints hold this share of its light.
MOST_GLINT_SHARE = 0.1
# A pixel is marked if it is a guess by this share.
MARKED_DOUBT = 0.8
# Second differences are taken over this many pixels.
STEP = 2


@dataclass(frozen=True, eq=False)
class Glints:
    """The glints of a scene.

    Attributes:
        shapes: (n, rows, columns) how each one's light is shared between its pixels.
        lights: (n, images) the sum of the values that each gives each image.
        doubt: (rows, columns) how much of each pixel is a guess, from 0 to 1.
        lost: Images of the light that the clipping lost.
        bridge: What made those guesses.
        spectra: (n, B), once the run's spectra have told the lamp's.
    """

    shapes: np.ndarray
    lights: np.ndarray
    doubt: np.ndarray
    lost: Sequence[Frame] = ()
    bridge: "Bridge | None" = None
    spectra: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def spoilt(self) -> np.ndarray:
        """(rows, columns) True where the scene under a streak is mostly a guess."""
        return self.doubt > 0.5

    @property
    def marked(self) -> np.ndarray:
        """(rows, columns) True where the rows on both sides are guesses too."""
        return scipy.ndimage.minimum_filter1d(self.doubt, 3, axis=0) > MARKED_DOUBT


def without_glints(frames: Sequence[Frame], optics: Optics) -> tuple[list[Frame], Glints]:
    """A run's frames as they would be without its glints, and those glints with their spectra.

    A spectrum that holds much of their light is left out, if there are others.
    """
    images = [frame for frame in frames if frame.product == "image"]
    spectra = [frame for frame in frames if frame.product == "spectrum"]
    cleared, glints = take_out_glints(images, optics)
    if not len(glints.shapes):
        return list(frames), replace(glints, spectra=np.zeros((0, optics.bands)))
    lamp, nm = np.ones(optics.bands), optics.wavelengths_nm
    if spectra:
        lamp = np.abs(
            Belief.from_spectra([max(spectra, key=lambda f: f.pattern.mean())], optics).mean
        )
    weights = np.array([optics.band_weights(frame) for frame in images]) * lamp
    sums = weights.sum(axis=1) + 1e-300
    weights /= sums[:, None]
    prior = weights @ (1 + np.exp(-0.5 * ((nm[:, None] - nm) / TINT_NM) ** 2))
    tints = np.linalg.solve(prior @ weights.T + 0.01 * np.eye(len(sums)), prior)
    colours = glints.lights / sums @ tints * lamp

    # Their leak into the spectra was only corrected for as much of them as the images showed.
    if spectra and optics.leak and spectra[0].corrected:
        raw = [replace(frame, corrected=not frame.corrected) for frame in spectra]
        sealed = corrected(raw, replace(optics, scatter=None), glints.lost)
        spectra = [replace(f, values=one.values) for f, one in zip(spectra, sealed, strict=True)]

    # One colour serves for what passes the masks, which keep off the glints.
    shared = np.tensordot(colours.sum(axis=1) / colours.sum(), glints.shapes, 1)[None]
    added = predict(optics, spectra, shared, colours.sum(axis=0)[None])
    shares = [
        one.sum() / f.values.sum() if f.values.any() else 0
        for f, one in zip(spectra, added, strict=True)
    ]
    for frame, one, share in zip(spectra, added, shares, strict=True):
        if share < MOST_GLINT_SHARE or share <= np.median(shares):
            cleared.append(replace(frame, values=frame.values - one))
    return cleared, replace(glints, spectra=colours)


def take_out_glints(images: Sequence[Frame], optics: Optics) -> tuple[list[Frame], Glints]:
    """The images as they would be without their glints, and those glints. Most scenes have none."""
    none = Glints(np.zeros((0, *optics.shape)), np.zeros((0, len(images))), np.zeros(optics.shape))
    if not images or min(optics.shape) < 32:
        return list(images), none
    # A glint is in every image, so one is enough to rule them out.
    first = images[0]
    if not (_patches(unknown(first.values, first.variance)).any() or has_glints(first.values)):
        return list(images), none
    whites = np.array([max(broad_light(frame.values).max(), 1e-300) for frame in images])
    values = np.array([f.values / white for f, white in zip(images, whites, strict=True)], "f4")
    clipped = np.array([unknown(frame.values, frame.variance) for frame in images])
    centres = _centres(np.where(clipped, GLINT_OVER_WHITE, values), clipped)
    if not len(centres):
        return list(images), none

    psfs = np.array([_psf(frame, optics) for frame in images], np.float32)
    streaks = [_Streak(centre, psfs, optics.shape) for centre in centres]
    left = values.copy()
    for sweep in range(SWEEPS):
        for streak in streaks:
            streak.refit(left, clipped)
        for streak in [s for s in streaks if sweep and s.is_side_lobe(streaks)]:
            streak.put_back(left)
            streaks.remove(streak)
    if not streaks:
        return list(images), none

    # Reduction took out the glare of the light that it saw, and not of what the clipping lost.
    light = values - left
    lost = np.where(clipped, np.maximum(-left, 0), 0)
    for share, sigma_px in optics.glare:
        left -= share * scipy.ndimage.gaussian_filter(lost, sigma_px, mode="constant", axes=(1, 2))
    for one, gaps in zip(left, clipped, strict=True):
        one[gaps] = scipy.ndimage.median_filter(one, 3)[gaps]  # for the hot pixels among them
    bridge = Bridge(left, light.mean(axis=0), _patches(clipped.max(axis=0)), whites)
    cleared = [
        replace(frame, values=one, variance=np.where(gaps, usual, frame.variance))
        for frame, one, gaps in zip(
            images, bridge(whites[:, None, None] * left), clipped, strict=True
        )
        for usual in [np.median(frame.variance)]
    ]
    shapes = np.array([streak.shape(optics.shape) for streak in streaks])
    unseen = [replace(f, values=w * one) for f, w, one in zip(images, whites, lost, strict=True)]
    return cleared, Glints(
        shapes, np.array([s.lights for s in streaks]) * whites, 1 - bridge.trust[0], unseen, bridge
    )


class _Streak:
    """One glint's light in each image, within a window around it."""

    def __init__(self, centre: np.ndarray, psfs: np.ndarray, shape: tuple[int, int]) -> None:
        steps = np.indices((7, 7)).reshape(2, -1).T - 3
        core = centre + steps[np.hypot(*steps.T) <= CORE_PX]
        self._core = core[np.all((core >= 0) & (core < shape), axis=1)]
        self.centre = centre
        self._psfs, self._shares = psfs, np.zeros(len(self._core))
        self._whole, self._near = (
            tuple(
                slice(max(middle - reach, 0), min(middle + reach + 1, size))
                for middle, reach, size in zip(centre, reaches, shape, strict=True)
            )
            for reaches in (np.array(psfs.shape[1:]) // 2 + 3, (9, STREAK_PX))
        )
        self.lights, self._colour = np.zeros(len(psfs)), np.ones(len(psfs))

    def refit(self, left: np.ndarray, clipped: np.ndarray) -> None:
        """Take from `left` the light whose streak leaves the smoothest scene around it."""
        self.put_back(left)
        tails, gaps = self._tails(self._near), clipped[:, *self._near]
        usable = _bends(gaps.astype(np.float32), np.abs) == 0
        data, design = _bends(left[:, *self._near]) * usable, _bends(tails) * usable
        trust = usable.astype(np.float32)
        for _ in range(2):
            rows = (design * np.sqrt(trust) * self._colour[:, None].astype("f4")).reshape(
                len(tails), -1
            )
            gram = (rows @ rows.T).astype(float)
            root = np.linalg.cholesky(gram + (1e-5 * np.trace(gram) + 1e-30) * np.eye(len(gram)))
            target = np.linalg.solve(root, rows @ (data * np.sqrt(trust)).ravel())
            amounts = scipy.optimize.nnls(root.T, target)[0]
            streak = np.tensordot(amounts.astype(np.float32), design, 1)
            misses = (data - self._colour[:, None].astype("f4") * streak) ** 2
            usual = 9 * np.median(misses[usable]) if usable.any() else 1.0
            trust = usable / (misses + usual + (STREAK_DOUBT * streak) ** 2 + 1e-12)
            power = np.sum(trust * streak**2, axis=1)
            colour = (np.sum(trust * streak * data, axis=1) + 1) / (power + 1)
            self._colour = np.maximum(colour, 0.05) / np.maximum(colour, 0.05).mean()
        self.lights = np.maximum(colour, 0.05) * amounts.sum()
        self._shares = amounts / (amounts.sum() or 1.0)
        left[:, *self._whole] -= self._light()

    def is_side_lobe(self, streaks: Sequence["_Streak"]) -> bool:
        """Whether it proved faint, or far fainter than a glint whose streak it lies on."""
        beside = [s for s in streaks if np.all(np.abs(s.centre - self.centre) <= (2, LOBES_PX))]
        least = LOBE_SHARE * max(streak.lights.mean() for streak in beside)
        return bool(self.lights.mean() < max(LEAST_LIGHT_PX, least))

    def put_back(self, left: np.ndarray) -> None:
        """Undo `refit`."""
        if self.lights.any():
            left[:, *self._whole] += self._light()

    def shape(self, field: tuple[int, int]) -> np.ndarray:
        """(rows, columns) each pixel's share of the glint."""
        shape = np.zeros(field, np.float32)
        shape[*self._core.T] = self._shares
        return shape

    def _light(self) -> np.ndarray:
        lit = self._shares > 0
        streak = np.tensordot(self._shares[lit].astype("f4"), self._tails(self._whole, lit), 1)
        return self.lights[:, None, None].astype(np.float32) * streak

    def _tails(
        self, window: tuple[slice, ...], which: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """(core pixels, images, rows, columns) the PSFs about each pixel of the core."""
        sizes = [part.stop - part.start for part in window]
        padded = np.pad(self._psfs, [(0, 0), *((size, size) for size in sizes)])
        origin = np.array(padded.shape[1:]) // 2 + [part.start for part in window]
        return np.array(
            [padded[:, y : y + sizes[0], x : x + sizes[1]] for y, x in origin - self._core[which]]
        ).reshape(-1, len(padded), *sizes)


def _bends(images: np.ndarray, weigh: np.ufunc = np.positive) -> np.ndarray:
    """Second differences down and across, in one row. A streak has them, and a scene few."""
    middle = weigh(np.float32(-2))
    down = (
        images[..., : -2 * STEP, :]
        + middle * images[..., STEP:-STEP, :]
        + images[..., 2 * STEP :, :]
    )
    across = images[..., : -2 * STEP] + middle * images[..., STEP:-STEP] + images[..., 2 * STEP :]
    return np.concatenate([part.reshape(*images.shape[:-2], -1) for part in (down, across)], -1)


def _patches(marked: np.ndarray) -> np.ndarray:
    """The marked pixels that have marked neighbours, as hot pixels seldom do."""
    if not marked.any():
        return marked
    return marked & (scipy.ndimage.uniform_filter(marked.astype(np.float32), 3) > 2.5 / 9)


def _centres(values: np.ndarray, clipped: np.ndarray) -> np.ndarray:
    """(n, 2) where glints may lie, the likeliest first. Each is the centre of a bright cross."""
    bright = _patches(np.median(values, axis=0) > 1.5)
    # Where something broad has clipped, it is no glint.
    bright &= ~scipy.ndimage.maximum_filter(broad_light(clipped.mean(axis=0)) > 0.5, 5)
    depth = scipy.ndimage.gaussian_filter(values.mean(axis=0), (2.0, 1.5))
    # Where streaks run together, each cross's upright arm still shows its column.
    capped = np.minimum(values.mean(axis=0), 2.0)
    thin, wide = (scipy.ndimage.gaussian_filter(capped, (4, px)) for px in (0.8, 3))
    crossed = depth + 10 * (thin - wide)
    rows, columns = np.nonzero(bright & (crossed == scipy.ndimage.maximum_filter(crossed, (5, 7))))
    near = np.clip(rows + np.c_[-4:5], 0, len(depth) - 1)
    rows = near[depth[near, columns].argmax(axis=0), range(len(rows))]
    centres = np.unique(np.c_[rows, columns], axis=0)
    return centres[np.argsort(-depth[*centres.T])]


def _psf(frame: Frame, optics: Optics) -> np.ndarray:
    """That of a white point under an image's code, with a sum of 1."""
    weights = optics.band_weights(frame)
    psf = np.tensordot(weights @ optics.psf_weights(), optics.psfs, 1)
    psf = np.pad(psf, [(0, 1 - size % 2) for size in psf.shape])
    if frame.diffracts is not False:
        psf += np.outer(psf.sum(axis=1) / psf.sum(), weights @ optics.spread_changes(frame))
    return psf / psf.sum()


class Bridge:
    """Where a streak's error passes the scene's own detail, the rows around it know better.

    Each principal component of the images is judged alone, since in a faint one the least error
    would pass for a new material.

    Attributes:
        trust: (components, rows, columns) how far each value is kept, from 0 to 1.
    """

    def __init__(
        self, left: np.ndarray, streaks: np.ndarray, lost: np.ndarray, whites: np.ndarray
    ) -> None:
        is_clear = (streaks <= np.median(streaks)) & ~lost
        axes = np.linalg.eigh(left[:, is_clear] @ left[:, is_clear].T)[1].T[::-1]
        smooth = scipy.ndimage.uniform_filter1d(np.tensordot(axes, left, 1), 7, axis=2)
        bends = (smooth[:, 4:] + smooth[:, :-4] - 2 * smooth[:, 2:-2])[:, is_clear[2:-2]]
        doubts = np.interp(range(len(axes)), (0, 2, 3), COMPONENT_DOUBTS)
        errors = (doubts / (np.abs(bends).mean(axis=1) + 1e-12)).astype(np.float32)
        self.trust = ~lost / (1 + (errors[:, None, None] * streaks) ** 2)
        self._to_parts, self._from_parts = axes / whites, (axes * whites).T
        self._total = np.maximum(self._around(np.ones(1, np.float32)), 1e-30)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """The (images, rows, columns) values, with guesses where they are not trusted."""
        parts = np.tensordot(self._to_parts, images, 1).astype(np.float32)
        parts += (1 - self.trust) * (self._around(parts) / self._total - parts)
        return np.tensordot(self._from_parts, parts, 1)

    def _around(self, parts: np.ndarray) -> np.ndarray:
        blurred = partial(scipy.ndimage.gaussian_filter, self.trust**3 * parts, axes=(1, 2))
        return np.sum(in_parallel(lambda px: blurred(px) / px**4, (8, 4, 2, 1)), axis=0)
