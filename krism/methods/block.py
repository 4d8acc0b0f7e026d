"""A block Krylov method: the mean spectrum, a block of images, a block of spectra, and checks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from krism.cube import LowRankCube
from krism.errors import InputError
from krism.methods.belief import Belief, fine_detail
from krism.methods.glints import take_out_glints
from krism.methods.handover import earlier_factors, is_new, misfits
from krism.methods.masks import principal_masks, random_masks
from krism.methods.planning import LEAST_LIGHT, best_codes, is_scarce
from krism.methods.running import DEFAULT_FRAMES, checked_budget
from krism.methods.signed import measure_each, panel_offset
from krism.methods.suspects import PLAIN_SCORE, Search, Suspect, shows_line, window_on
from krism.model.frames import AIMED, FOR_CUBE, HELD_OUT, SURVEY, Frame, Product, Requests
from krism.model.optics import Optics
from krism.model.stray import corrected
from krism.plugins import check_count

# Of the frames after the first, the share that are spectra.
SPECTRA = 1 / 3
FOLLOWING_FRAMES = 12
# A series should be quick, so the windows of a following run pass at least this share of the light.
FOLLOWING_LIGHT = 0.03
# For each number of frames to spare, how many are held out. The others look at small objects.
# Two are too few to measure an error, and more than four add little.
HELD_OUT_OF = (0, 0, 0, 3, 3, 3, 4)
CHECKS, FOLLOWING_CHECKS = len(HELD_OUT_OF) - 1, 5
FEWEST_PIXELS_TO_CHECK = 64
# A spectrum sums hundreds of the camera's rows, so its mask gains nothing from a full exposure,
# unless the first one shows that the scene's materials differ by this share in fine detail.
FIRST_LIGHT, CUBE_LIGHT, HELD_OUT_LIGHT = 0.6, 0.25, 0.5
FINE_DETAIL = (0.0035, 0.005)
# A look is exposed for so many times as long as the open mask. The long one is for a line.
GLANCE, STARE = 5.0, 40.0
# A place that covers this share of the field has light enough without it.
LARGE_PLACE = 0.005
# About what a black panel lets through.
BLACK_SHARE = 0.003
# No image is exposed for more than so many times as long as an open code would be.
LONGEST_IMAGE = 14.0
TOLERANCE_FRAMES = 200
# Four held-out frames give the error to about a fifth, so a run stops this far below a tolerance.
SAFETY = 1.25


def block(
    optics: Optics,
    *,
    max_frames: int | None = None,
    tolerance: float | None = None,
    offset: float | None = None,
    start: LowRankCube | Mapping[str, Any] | None = None,
    full_frames: int | None = None,
) -> Requests:
    """The default method. Without a tolerance it switches the light path twice.

    The mean spectrum decides the codes, and each mask is a principal component of their images.
    Up to six frames beyond the cube's 22 then look at small objects, and measure the cube's error.

    Args:
        optics: The instrument.
        max_frames: The most frames, checks included: by default 28, or 17 with `start`, or 200
            with `tolerance`.
        tolerance: Take more images and spectra until the RMS error is this share of the cube's RMS.
        offset: The least level of a pattern, from 0 to below 1. By default each code has the one
            that suits it, which is 0 unless the optics have a pupil.
        start: An earlier cube of the same materials, or what `carried_over` made of it. Its spectra
            then stand in for all but one of this run's, so that 12 frames make the cube.
        full_frames: With `start`, the most frames if the scene shows a new material. By default,
            those of a run without it.
    """
    run = _Run(optics, None if offset is None else panel_offset(offset))
    check_count("full_frames", full_frames, least=2)
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance must be a share above 0 and below 1, not {tolerance!r}")
    usual = DEFAULT_FRAMES + CHECKS
    most = checked_budget(max_frames or (TOLERANCE_FRAMES if tolerance else usual))
    planned = min(most, usual) if tolerance else most
    if start is not None:
        earlier = earlier_factors(start, optics)
        short = max_frames or FOLLOWING_FRAMES + FOLLOWING_CHECKS
        if not tolerance and short < (full_frames or DEFAULT_FRAMES):
            run.plan(short, FOLLOWING_FRAMES, FOLLOWING_CHECKS)
            # The images come first, so that the path switches no more often for the checks.
            yield from run.images(
                Belief.from_earlier(earlier), run.cube_frames - 1, FOLLOWING_LIGHT
            )
            yield from run.take("spectrum", [np.ones(optics.shape)], then=None)
            if not is_new(misfits(earlier, run.frames, run.search(), optics), start):
                yield from run.checks()
                return
            planned = full_frames or usual

    run.plan(planned, DEFAULT_FRAMES, CHECKS)
    if not run.frames:
        yield from run.take("spectrum", [np.ones(optics.shape)], then="image")
    spectra = min(round(SPECTRA * (run.cube_frames - 1)), run.cube_frames - len(run.frames))
    yield from run.round(run.cube_frames - len(run.frames) - spectra, spectra)
    yield from run.checks()
    # A component needs an image and a spectrum, so a further round takes as many of each.
    while tolerance and (room := most - len(run.frames)) and not run.is_within(tolerance / SAFETY):
        count = min(max(DEFAULT_FRAMES, len(run.frames) // 3), room)
        run.total = len(run.frames) + count
        yield from run.round(count - count // 2, count // 2)
        if len(run.frames) < run.total:
            return


class _Run:
    """The frames so far, and the blocks of requests that add to them."""

    def __init__(self, optics: Optics, offset: float | None) -> None:
        self.frames: list[Frame] = []
        self.total = self.cube_frames = 0
        self._optics, self._offset = optics, offset
        self._seen: tuple[list[Frame], np.ndarray] | None = None
        self._search: Search | None = None

    def plan(self, total: int, for_cube: int, checks: int) -> None:
        """Share out the frames. The cube's own come first, and any beyond the checks join them."""
        self.cube_frames = self.total = max(min(total, for_cube), total - checks)
        if np.prod(self._optics.shape) >= FEWEST_PIXELS_TO_CHECK:
            self.total = total

    def take(
        self,
        product: Product,
        patterns: Sequence[np.ndarray],
        then: Product | None,
        purpose: str = FOR_CUBE,
        light: float | Sequence[float] = 1.0,
    ) -> Requests:
        """An instrument ends by repeating an image, so one is announced after the last frame."""
        left = max(self.total - len(self.frames) - len(patterns), 0)
        then = (then or "spectrum") if left else "image"
        yield from measure_each(
            self.frames, product, patterns, then, light=light, purpose=purpose, frames_after=left
        )

    def images(self, belief: Belief, count: int, least_light: float = LEAST_LIGHT) -> Requests:
        """Take the images that should cut the error most."""
        optics, taken = self._optics, self._for_cube("image")
        codes = best_codes(belief, taken, optics, count, self._offset, least_light)
        if not codes:
            return
        self._seen = self._search = None
        if not taken and count > 2:
            # A bright and a middling image tell whether the camera can be filled. The first is
            # also the one in which the meter looks for glints, which a broad code shows best.
            order = np.argsort(-optics.band_weights(np.array(codes)) @ belief.mean, kind="stable")
            first = [codes[order[0]], codes[order[count // 2]]]
            codes = [codes[index] for index in sorted(np.delete(order, [0, count // 2]))]
            for code in first:
                yield from self._codes([code], belief, "image")
                if is_scarce(taken := self._for_cube("image")):
                    left = count - len(taken)
                    codes = best_codes(belief, taken, optics, left, self._offset, least_light)
                    break
        yield from self._codes(codes, belief, "spectrum")

    def round(self, images: int, spectra: int) -> Requests:
        """Take images, and then spectra through their principal components."""
        known = self._for_cube("spectrum")
        belief = Belief.from_spectra(known, self._optics)
        yield from self.images(belief, images)
        # In a later round the faintest components are new, and the others have become sharper.
        masks = principal_masks(self._clear()[0], len(known) - 1 + spectra, self._offset or 0.0)
        masks = masks[max(len(masks) - spectra, 0) :]
        if len(known) == 1 and self._clear()[1].any():
            masks = [np.ones(self._optics.shape), *masks][:spectra]  # the first was the glints'
        # A scene of few components needs few spectra, and more images serve it better.
        yield from self.images(belief, spectra - len(masks))
        yield from self._masks(masks[:1], FOR_CUBE, FIRST_LIGHT)
        if masks[1:]:
            detail = fine_detail(self.frames[-1], belief.mean, self._optics)
            light = float(np.interp(detail, FINE_DETAIL, (CUBE_LIGHT, 1.0)))
            yield from self._masks(masks[1:], FOR_CUBE, light)

    def checks(self) -> Requests:
        """Spend the spare frames on small objects, and on spectra that no cube will use."""
        if not self._for_cube("image"):
            return
        spare, shape = self.total - self.cube_frames, self._optics.shape
        held_out = random_masks(shape, HELD_OUT_OF[spare], self._offset or 0.0) if spare else []
        suspects = self.search().suspects if spare > len(held_out) else []
        looks = min(spare - len(held_out), len(suspects))
        self.total = len(self.frames) + len(held_out) + looks
        yield from self._masks(held_out, HELD_OUT, HELD_OUT_LIGHT)
        plain = [place for place in suspects[1:] if place.score > PLAIN_SCORE]
        if looks == 1:
            yield from self._look([suspects[0], *plain], AIMED, STARE)
        elif looks:
            yield from self._look(suspects[:1], AIMED, GLANCE)
            spectra = self._for_cube("spectrum")
            if shows_line(self.frames[-1], suspects[0], spectra, self._optics):
                yield from self._look([suspects[0], *plain], SURVEY if plain else AIMED, STARE)
            else:
                yield from self._look(suspects[1:], SURVEY, GLANCE)

    def search(self) -> Search:
        """What is odd in the images so far."""
        if self._search is None:
            self._search = Search(self._clear()[0], self._optics)
        return self._search

    def is_within(self, error: float) -> bool:
        """Whether the cube's RMS error, as a share of its RMS, is now as small as this."""
        # SciPy takes a third of a second to load, which would delay every other run.
        from krism.estimators.gaussian.estimate import relative_error

        frames = corrected(self.frames, self._optics, spared=(AIMED, SURVEY))
        return relative_error(frames, replace(self._optics, lens=None)) <= error

    def _codes(self, codes: Sequence[np.ndarray], belief: Belief, then: Product) -> Requests:
        passed = self._optics.band_weights(np.array([np.ones_like(codes[0]), *codes])) @ belief.mean
        lights = np.clip(LONGEST_IMAGE * passed[1:] / passed[0], LEAST_LIGHT, 1)
        yield from self.take("image", codes, then, light=lights.tolist())

    def _look(self, places: Sequence[Suspect], purpose: str, times_open: float) -> Requests:
        mask = window_on(places, self._optics.shape)
        picture = np.maximum(sum(f.values / np.abs(f.values).sum() for f in self._clear()[0]), 0)
        passed = np.vdot(mask, picture) / picture.sum() + BLACK_SHARE
        if np.pi * places[0].radius_px ** 2 > LARGE_PLACE * mask.size:
            times_open = min(times_open, 2 * GLANCE)
        yield from self._masks([mask], purpose, min(passed * times_open, 1.0))

    def _masks(self, masks: Sequence[np.ndarray], purpose: str, light: float) -> Requests:
        """No mask looks at a glint, whose light would drown the rest."""
        masks = [np.maximum(mask * ~self._clear()[1], self._offset or 0.0) for mask in masks]
        yield from self.take("spectrum", masks, "spectrum", purpose, light)

    def _clear(self) -> tuple[list[Frame], np.ndarray]:
        """The images without any glints, and the pixels that those spoil."""
        if self._seen is None:
            frames, glints = take_out_glints(self._for_cube("image"), self._optics)
            self._seen = frames, glints.spoilt
        return self._seen

    def _for_cube(self, product: Product) -> list[Frame]:
        return [f for f in self.frames if f.product == product and f.purpose == FOR_CUBE]
