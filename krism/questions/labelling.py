"""From a few coded images to each pixel's material.

A material is a ray in the space of the frames, along which only its brightness changes. A pixel's
evidence is its distance from each ray, and its neighbours have a say.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krism.model.frames import Frame
from krism.model.optics import Optics
from krism.questions.contrast import SLACK
from krism.questions.library import Library
from krism.questions.sharpening import ANYTHING, Sharpener, departures, flattened, likely_spectra

# The scene is surveyed in about this many squares, each of four quarters with this side.
SQUARES, QUARTER_PX = 2500, 6
# The scene shows how far its materials stray from the library, and is believed up to this.
MOST_SLACK = 0.04
# A square holds a stranger if the misfit of every quarter is above this.
STRANGE = 2.0
MOST_STRANGERS = 3
# What it costs a pixel, in nats, to be like nothing else in the library or in the scene.
UNIQUE_NATS = 4.0
# What it gains from eight neighbours that agree with it.
NEIGHBOURS_NATS, SWEEPS = 4.0, 2
# The variance of a flattened pixel, over that of a quarter's mean.
PIXEL_VARIANCE = 5.0
# The share of fine detail that deblurring leaves in the wrong colour.
DETAIL_ERROR = 0.1
# The share of the light from beyond the sides, which nothing tells of, that turns into colour.
SIDE_ERROR = 0.05
# A scene's usual brightness is taken to be at least so many deviations of a quarter's mean.
DIMMEST_SCENE = 100.0
# Student's degrees of freedom: a pixel on a border is far from every ray, and must not shout.
TAILS = 4.0


@dataclass(frozen=True)
class _Ray:
    """`axes` (K, K) has the ray first. Off it, a brightness a adds the variances a² × `spreads`."""

    axes: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, variations: np.ndarray) -> "_Ray":
        length, across = np.linalg.norm(mean) + 1e-30, np.linalg.svd(mean[None])[2][1:]
        off = variations @ across.T / length
        spreads, turn = np.linalg.eigh(off.T @ off)
        axes = np.vstack([mean / length, turn.T @ across])
        return cls(axes.astype(np.float32), np.maximum(spreads, 0).astype(np.float32))

    def misfit(self, points: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The squared distance of points (K, ...) in deviations, and the log of their volume."""
        along, *off = np.tensordot(self.axes, points, axes=1)
        power = np.square(np.maximum(along, 0))
        misfit, volume = np.square(np.minimum(along, 0)) / noise, np.zeros_like(along)
        for distance, spread in zip(off, self.spreads, strict=True):
            variance = power * spread + noise
            misfit += distance * distance / variance
            volume += np.log(variance)
        return misfit, volume / 2


class _Survey:
    """The lit squares of a scene. On a border one quarter is pure, and within a patch all are."""

    def __init__(self, points: np.ndarray, noise: np.ndarray) -> None:
        stride = max(int(np.sqrt(noise.size / SQUARES)), 2)
        rows, columns = (
            np.arange(0, max(size - 2 * QUARTER_PX + 1, 1), stride)[:, None, None]
            + np.arange(2 * QUARTER_PX).reshape(2, -1)
            for size in noise.shape
        )

        def quarters(images: np.ndarray) -> np.ndarray:
            down = images.take(rows, -2, mode="clip").mean(axis=-2)
            both = down.take(columns, -1, mode="clip").mean(axis=-1)
            return both.transpose(0, 2, 4, 1, 3).reshape(len(images), 4, -1)

        noise, points = quarters(noise[None])[0], quarters(points)
        lit = (np.sum(points**2, axis=0) > 200 * noise).all(axis=0)
        self._noise, self.quarters = noise[:, lit], points[:, :, lit]
        self.directions = (means := self.quarters.mean(axis=1)) / np.linalg.norm(means, axis=0)

    def misfits(self, ray: _Ray, squares: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(4, squares) each quarter's misfit. Noise alone seldom takes it above 1."""
        misfit, _ = ray.misfit(self.quarters[:, :, squares], self._noise[:, squares])
        return misfit / (len(self.quarters) + 2)

    def nearest(self, rays: Sequence[_Ray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each square, the ray that fits a quarter best, its misfit, and that quarter."""
        misfits = np.concatenate([self.misfits(ray) for ray in rays])
        ray, quarter = np.divmod(misfits.argmin(axis=0), 4)
        return ray, misfits.min(axis=0), self.quarters[:, quarter, np.arange(len(ray))]


class Labeller:
    """Labels any number of scenes that were taken under the same codes as `frames`."""

    def __init__(self, frames: Sequence[Frame], optics: Optics, library: Library) -> None:
        light = library.spectra @ optics.spectral_blur.sum(axis=0)
        spectra, ways = library.spectra / light[:, None], departures(optics.bands)
        shape = np.sqrt(np.mean(spectra**2, axis=0))
        others = likely_spectra(frames, optics, shape + 0.05 * shape.mean())
        others *= ANYTHING / (others[0] @ optics.spectral_blur.sum(axis=0))
        expected = np.vstack([spectra / np.sqrt(len(spectra)), others])
        self._sharpen = Sharpener(frames, optics, expected)
        # Points are whitened for a pixel's error while they are flattened, then for a quarter's.
        fine, self._root = (np.linalg.cholesky(self._sharpen.error(n)) for n in (1, QUARTER_PX))
        self._whitening = np.linalg.inv(self._root)
        self._to_fine = np.linalg.inv(fine).astype(np.float32)
        self._from_fine = (self._whitening @ fine).astype(np.float32)
        weights = self._sharpen.weights / np.mean(spectra @ self._sharpen.weights.T)
        self._means, self._others = spectra @ weights.T, others @ weights.T
        self._scatter = library.scatter / light[:, None, None] @ weights.T
        self._slack = (spectra[:, None] * ways) @ weights.T
        self._flicker = optics.flicker

    def __call__(self, frames: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's label, which is -1 for none of the library, and the chance that it holds."""
        sharp, noise = self._sharpen(frames)
        points = flattened(np.tensordot(self._to_fine, sharp, axes=1), noise)
        points = np.tensordot(self._from_fine, points, axes=1)
        power = np.einsum("krc,krc->rc", points, points)
        noise += SIDE_ERROR**2 * self._sharpen.side_error(power)
        survey, count = _Survey(points, noise), len(frames)
        rays, slack = self._known(survey)
        known = len(rays)
        rays += self._strangers(survey, rays, slack)

        noise *= PIXEL_VARIANCE
        if known == 1:
            # A small target is all border. Among several materials this would blur their borders.
            detail = sum(np.square(one - _around(one) / 9) for one in points)
            noise += DETAIL_ERROR**2 / 9 * _around(np.asarray(detail))
        costs = np.empty((len(rays) + 1, *noise.shape), np.float32)
        odd = np.ones(noise.shape, bool)
        for index, ray in enumerate(rays):
            misfit, volume = ray.misfit(points, noise)
            costs[index] = (TAILS + count - 1) / 2 * np.log(1 + misfit / TAILS) + volume
            odd &= index >= known or misfit > STRANGE * (count + 2)
        costs[-2] += UNIQUE_NATS
        # A border is a thin line of misfit, and a whole patch of it is none of the library.
        costs[:known] += np.float32(2 * UNIQUE_NATS) * _patches(odd)
        # The last is darkness, which need not guess a brightness as the others must.
        brightness_nats = np.log(power.mean() + DIMMEST_SCENE**2) / 2
        costs[-1] = power / noise / 4 + count / 2 * np.log(2 * noise) - brightness_nats
        chances = _with_neighbours(costs)

        labels, confidence = np.full(noise.shape, -1, np.int16), chances[known:].sum(axis=0)
        for label, chance in enumerate(chances[:known]):
            np.putmask(labels, chance > confidence, label)
            np.maximum(confidence, chance, out=confidence)
        return labels, np.minimum(confidence, 1)

    def _known(self, survey: _Survey) -> tuple[list[_Ray], float]:
        """The library's rays, under the frames' gains and the slack that its materials agree on."""
        gains = np.ones(len(self._whitening))

        def rays(slack: float) -> list[_Ray]:
            return [
                self._ray(mean * gains, np.vstack([scatter, slack * ways]), slack / 3)
                for mean, scatter, ways in zip(self._means, self._scatter, self._slack, strict=True)
            ]

        nearest, misfit, quarters = survey.nearest(rays(MOST_SLACK))
        found = {one: (nearest == one) & (misfit < STRANGE) for one in np.unique(nearest)}
        found = {one: squares for one, squares in found.items() if np.count_nonzero(squares) > 2}
        # One material alone cannot tell an error that all share from a stranger that is near.
        if len(found) < 2:
            return rays(SLACK), SLACK
        directions = quarters / np.linalg.norm(quarters, axis=0)
        seen = np.array([np.median(directions[:, squares], axis=1) for squares in found.values()])
        ratios = np.log(np.maximum(seen @ self._root.T, 1e-30) / (self._means[[*found]] + 1e-30))
        ratios -= np.median(ratios, axis=1, keepdims=True)
        gains = np.exp(np.median(np.vstack([ratios, np.zeros(len(gains))]), axis=0))
        for slack in np.geomspace(SLACK, MOST_SLACK, 5):
            misfit = survey.nearest(tried := rays(slack))[1]
            typical = sorted(np.median(misfit[squares]) for squares in found.values())
            if typical[(len(typical) - 1) // 2] < STRANGE / 6:
                break
        return tried, slack

    def _strangers(self, survey: _Survey, known: Sequence[_Ray], slack: float) -> list[_Ray]:
        """The rays of patches that are none of the library, and last one for the scene at large."""

        def ray_along(direction: np.ndarray) -> _Ray:
            return self._ray(self._root @ direction, self._others[:0], slack)

        misfit, rays = survey.nearest(known)[1], []
        # Around a lone material, strangers are the rule.
        least = STRANGE if len(known) > 1 else STRANGE / 2
        odd = np.flatnonzero(misfit > least)
        for _ in range(MOST_STRANGERS):
            seeds = odd[:: len(odd) // 12 + 1]
            likes = [
                odd[survey.misfits(ray_along(direction), odd).max(axis=0) < least]
                for direction in survey.directions.T[seeds]
            ]
            # Those that are most like the library need a ray most.
            merits = [len(like) for like in likes] / np.sqrt(misfit[seeds])
            if not merits.any():
                break
            like = likes[merits.argmax()]
            rays.append(ray_along(survey.directions[:, like].mean(axis=1)))
            odd = np.setdiff1d(odd, like)
        mean = self._others[0] / ANYTHING
        own = survey.directions.T @ self._root.T * np.linalg.norm(self._whitening @ mean) - mean
        return [*rays, self._ray(mean, np.vstack([self._others, own / np.sqrt(len(own) or 1)]), 0)]

    def _ray(self, mean: np.ndarray, variations: np.ndarray, gain_error: float) -> _Ray:
        each = np.diag(mean) * np.hypot(gain_error, self._flicker)
        return _Ray.of(self._whitening @ mean, np.vstack([variations, each]) @ self._whitening.T)


def _with_neighbours(costs: np.ndarray) -> np.ndarray:
    """The chances (n, rows, columns) in the mean field of a Potts model."""
    costs -= costs.min(axis=0)
    np.minimum(costs, 6 * NEIGHBOURS_NATS, out=costs)
    chances = np.empty_like(costs)
    for sweep in range(1 + SWEEPS):
        # One class at a time stays in the cache.
        for chance, cost in zip(chances, costs, strict=True):
            if sweep:
                evidence = NEIGHBOURS_NATS / 8 * (_around(chance) - chance) - cost
            else:
                evidence = _around(cost) / -3
            np.exp(evidence, out=chance)
        chances /= chances.sum(axis=0)
    return chances


def _patches(odd: np.ndarray) -> np.ndarray:
    """The parts of a boolean picture that are at least 5 pixels wide, without their rim."""
    return _around(~_around(_around(~odd)))


def _around(images: np.ndarray) -> np.ndarray:
    """The sum over 3 × 3 pixels. SciPy's filters are too slow for a live map."""
    padded = np.pad(images, 1, "edge")
    down = padded[:-2] + padded[1:-1] + padded[2:]
    return down[:, :-2] + down[:, 1:-1] + down[:, 2:]
