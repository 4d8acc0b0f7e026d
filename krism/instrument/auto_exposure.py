"""The shots that answer each request: darks, probes of the light, the frame, and its repeats."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from krism.errors import KrismError
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET
from krism.instrument.frame_log import (
    BLACK,
    CHECK,
    DARK,
    LIVE,
    METERING,
    PRIMARY,
    FrameLog,
    Reading,
)
from krism.instrument.metering import Exposures, Meter
from krism.instrument.shots import Capture, Shot, Shots
from krism.methods.budget import TIME
from krism.methods.running import Running
from krism.methods.spec import MOST_AVERAGED
from krism.model.frames import Product, Request

AIMED_FILL = 0.95
# A probe that fills less than this is mostly noise, and one that aims higher wastes light.
_TRUSTED_FILL, _PROBE_FILL = 0.08, 0.25
_PROBE_MARGIN = 1.05
_FIRST_PROBE_S = 0.002
_AFTER_CLIPPING = 1 / 12
# A probe that is still faint at this share of the longest exposure shows that one to be safe.
_LONGEST_PROBE = 0.1
# A forecast's margin may cost this factor of the light. If more is needed, the light is probed.
_WIDEST_MARGIN = 2.0
# Past this many retakes every frame that might clip is probed first, so a run has few more.
_RETAKES, _FRAMES_PER_RETAKE = 2, 11
# The long dark takes this share of the first switch of the light path, so it costs no time.
_DARK_SHARE = 0.3
_SHORTEST_LONG_DARK_S = 0.02
_LONGEST_OVER_DARK, _MOST_DARKS = 4.0, 64
_SPECTRA_WITHOUT_IMAGE = 16
# Many cameras clip a few counts below the top, where too few pixels may pile up to show it.
_UNMEASURED_CEILING = 0.997
# A scene is dim if a white panel fills less than this at the longest exposure. With no budget, each
# of its frames is then repeated until it has that much, but no more than so many times.
_DIM_FILL, MOST_ACCUMULATED = 0.1, 16
# A method that watches a scene shows a few patterns again and again, and each is metered once.
_LIVE_PATTERNS = 16
# The least that the software adds to a frame.
_LATENCY_S = 0.015
# A mask that saturates the camera at any exposure, as one on glints can, is dimmed to this share.
GREY = 0.1


class LightSpent(Exception):
    """The next shot might pass the limit of light that the argument names."""


class _Saturated(KrismError):
    """A shot clipped at the camera's shortest exposure."""


class AutoExposure:
    """Takes the frames of one run into its log, each with the light that it needs and may have.

    Args:
        running: The method, with its budget and its warnings.
        log: An empty log. Like `running`, it becomes an attribute.
        open_overhead_s: The time that the shutter is open beyond an exposure, until it is measured.
        target: The target in the holder.
        stored_darks: Take no dark frame, and use the calibration's.
    """

    def __init__(
        self,
        running: Running,
        log: FrameLog,
        open_overhead_s: float = 0.0,
        target: str = SCENE_TARGET,
        stored_darks: bool = False,
    ) -> None:
        self.running, self._spec, self._budget = running, running.spec, running.budget
        self.log, self._target, self._stored_darks = log, target, stored_darks
        known = self._calibration = log.calibration
        self._exposures, self._meter = Exposures(known.design), Meter(known)
        self._average, self._retakes = running.spec.average or 1, 0
        # The paths that have shown light, that have shown plenty, and that were tried with white.
        self._lit: set[Product] = set()
        self._bright: set[Product] = set()
        self._tried_white: set[Product] = set()
        self._last: Reading | None = None
        self._path: object = None
        self._foreseen: tuple[Product, np.ndarray, np.ndarray] | None = None
        self._live_s: dict[bytes, float] = {}
        is_measured = known.sensor.ceiling_counts is not None
        self._ceiling = known.ceiling_counts * (1 if is_measured else _UNMEASURED_CEILING)

        budget, drive = self._budget, known.drive
        budget.shortest_s = self._spec.exposure_s or self._exposures.shortest_s
        budget.full_s, budget.check_s = self._exposures.longest_s, budget.shortest_s
        frame_s = drive.panel_settle_s + known.design.camera.readout_s + _LATENCY_S
        budget.expect(open_overhead_s, frame_s)
        if TIME in budget.limits:
            # These take all of one product in a row, and others may switch after each pair.
            in_a_row = self._spec.name in ("block", "scan", "hadamard", "multiplexed")
            budget.switch_s = drive.rotator_settle_s * (3 / running.wanted if in_a_row else 0.5)

    def begin(self, first: Request) -> Shots[None]:
        """Take the first darks. If there is a budget, probe the light, which times the shutter."""
        # Behind the closed shutter, the path and the panel already settle for the first frame.
        shot = self._shot(first.product, self._levels(first.product, first.pattern))
        long_s = max(_DARK_SHARE * self._calibration.drive.rotator_settle_s, _SHORTEST_LONG_DARK_S)
        for exposure_s in (0.0, long_s):
            yield from self._take_dark(shot, self._exposures.at_most(exposure_s))
        if self._budget.limits and self._spec.exposure_s is None:
            longest_s = _LONGEST_PROBE * self.most_s(first)
            with suppress(_Saturated):  # the frame itself will dim its mask, or refuse
                rate = yield from self._probe(shot, _FIRST_PROBE_S, longest_s)
                self._budget.full_s = self._exposure_s(rate, AIMED_FILL)
            if self._budget.shutter_seems_slow and self._budget.room()[0] > 1:
                yield from self._take(replace(shot, exposure_s=self._exposures.shortest_s))

    def recall(self, capture: Capture) -> Reading | None:
        """Take in a stored capture as if it had just been taken."""
        shot = capture.shot
        self._retakes += bool(shot.tags.get("retake"))
        if shot.shutter_open:
            self._budget.charge(capture.exposure_s, capture.open_s, shot.exposure_s)
        return self._learn(self.log.add(capture))

    def repeat_reference(self, stream: str) -> Shots[Reading]:
        """The log's reference frame again, and shorter if the light that is left demands it."""
        shot = cast(Reading, self.log.reference).shot
        exposure_s = shot.exposure_s
        if self._spec.exposure_s is None:
            left_s = max(self._budget.light_left_s()[0], exposure_s / 4)
            exposure_s = min(exposure_s, self._exposures.at_most(left_s))
        again = Shot(
            shot.path, shot.levels, exposure_s, stream, filter=shot.filter, target=shot.target
        )
        return cast(Reading, self.log.add((yield from self._capture(again))))

    def answer(self, request: Request, reading: Reading | None) -> Shots[None]:
        """Take all the exposures of a request's frame. `reading` is the last so far, if any."""
        product, running, log = request.product, self.running, self.log
        lacks_image = "image" not in {product, *self._lit}
        if running.taken == _SPECTRA_WITHOUT_IMAGE and lacks_image and reading is None:
            yield from self._take_reference()
        tags: dict[str, Any] = {"group": int(request.group), "weight": float(request.weight)}
        tags |= {"purpose": str(request.purpose), "planned_frames": running.planned[0]}
        tags |= {"planned_exposure_s": running.planned[1]}
        shot = self._shot(product, self._levels(product, request.pattern))
        then_levels = None
        if request.then and request.then_pattern is not None:
            then_levels = self._levels(request.then, request.then_pattern)
        repeats, expects_light = self._average, False
        while True:
            if reading is None or reading.clipped:
                try:
                    exposure_s, expects_light = yield from self._metered(shot, request, reading)
                except _Saturated:
                    if product == "image" or reading is not None:
                        raise
                    request = replace(request, pattern=GREY * request.pattern)
                    shot = self._shot(product, self._levels(product, request.pattern))
                    exposure_s, expects_light = yield from self._metered(shot, request, None)
                tags |= {"retake": reading is not None, "repeat": 0}
            else:
                if reading.dark and (expects_light or product not in self._lit):
                    yield from self._try_white(product)
                repeats = yield from self._repeats(reading, request)
                if log.repeats >= repeats:
                    return
                exposure_s, expects_light = reading.shot.exposure_s, False
                tags |= {"retake": False, "repeat": log.repeats}
            frame = replace(shot, exposure_s=exposure_s, stream=PRIMARY, tags=dict(tags))
            if repeats > 1:
                yield from self._take_darks_for(frame, repeats)
            if tags["repeat"] + 1 >= repeats:
                frame = replace(frame, then=request.then, then_levels=then_levels)
            reading = self._last = yield from self._take(frame)

    def _metered(
        self, shot: Shot, request: Request, clipped: Reading | None
    ) -> Shots[tuple[float, bool]]:
        """A frame's exposure, and whether the frames so far say that it will show light."""
        product, fill = request.product, request.light * AIMED_FILL
        live_key = np.asarray(request.pattern).tobytes() if request.purpose == LIVE else b""
        most_s = self.most_s(request)
        if clipped is not None:
            self._retakes += 1
            self._live_s.pop(live_key, None)
            clipped_s = clipped.shot.exposure_s
            rate = yield from self._probe(shot, clipped_s * _PROBE_FILL, clipped_s)
            rate = max(rate, self._range_share / clipped_s)
            return min(self._exposure_s(rate, fill), self.most_s(request)), False
        if live_key in self._live_s:
            return min(self._live_s[live_key], most_s), False

        # Beside a narrow code, the light that leaks through the black panel counts too.
        is_code = product == "image"
        shown = self.log.reducer.shown(product, shot.levels) if is_code else request.pattern
        forecast = self._meter.forecast(product, shown)
        may_retake = self._retakes < max(_RETAKES, self.running.taken // _FRAMES_PER_RETAKE)
        if self._spec.exposure_s is not None:
            exposure_s, is_safe = most_s, True
        elif forecast is None:
            # Faint frames foretell nothing, but the next will hardly be a hundred times as bright.
            last, exposure_s = self._last, most_s
            is_safe = bool(may_retake and last and last.faint and last.shot.path == product)
        else:
            rate = forecast.rate * min(forecast.margin, _WIDEST_MARGIN)
            exposure_s = min(self._exposure_s(rate, fill), most_s)
            worst_fill = exposure_s * forecast.rate * forecast.margin / self._range_share
            is_safe = (
                worst_fill <= (1 if may_retake else 0.4) or exposure_s == self._exposures.shortest_s
            )
        if not is_safe:
            first_s = self._exposure_s(forecast.rate, _PROBE_FILL) if forecast else _FIRST_PROBE_S
            rate = yield from self._probe(shot, first_s, _LONGEST_PROBE * most_s)
            exposure_s = min(self._exposure_s(rate, fill), self.most_s(request))
        if live_key and len(self._live_s) < _LIVE_PATTERNS:
            self._live_s[live_key] = exposure_s
        return exposure_s, bool(forecast and forecast.rate * exposure_s > _TRUSTED_FILL)

    def most_s(self, request: Request) -> float:
        """The longest exposure for a request: an equal share of what is left of the budget."""
        budget, average = self._budget, self._average
        if self._spec.exposure_s or not budget.limits:
            return self._spec.exposure_s or self._exposures.longest_s
        # Until there is a reference frame, the check is taken to need a share as well.
        exposures = self.running.frames_to_come * average + (self.log.reference is None)
        return self._exposures.at_most(
            budget.share_s(exposures, (1 + request.parts_left) * average)
        )

    def _repeats(self, reading: Reading, request: Request) -> Shots[int]:
        """How many exposures a frame gets: those asked for, or more if the scene is dim."""
        product, budget, longest_s = request.product, self._budget, self._exposures.longest_s
        is_starved = reading.shot.exposure_s >= longest_s and self._spec.exposure_s is None
        aim = request.light * (AIMED_FILL if budget.limits else _DIM_FILL)
        if not is_starved or reading.fill >= aim or request.purpose == LIVE:
            return self._average
        if product not in self._bright | self._tried_white:
            yield from self._try_white(product)
        if product in self._bright:
            return self._average
        most: float = MOST_ACCUMULATED
        if budget.limits:
            most = (budget.room(longest_s)[0] + self.log.repeats) // self.running.frames_to_come
        # The fill of a faint frame is that of its noise.
        wanted = math.inf if reading.faint else math.ceil(aim / reading.fill)
        most = min(most, MOST_AVERAGED)
        return max(self._average, int(min(wanted, most)))

    def _take_darks_for(self, shot: Shot, repeats: int) -> Shots[None]:
        """The darks' noise is the same in every repeat, so it must be small from the start."""
        reducer, exposure_s = self.log.reducer, shot.exposure_s
        # Dark current differs between pixels by about a fifth.
        pattern = 0.2 * reducer.dark.mean_counts_per_s * exposure_s
        if self._stored_darks or 4 * repeats * pattern**2 < reducer.dark_variance:
            return
        count = min(repeats if TIME in self._budget.limits else 4 * repeats, _MOST_DARKS)
        # A dark's error in the current falls with its exposure.
        while sum(dark_s**2 for dark_s in self.log.darks_s) < count * exposure_s**2:
            yield from self._take_dark(shot, exposure_s)

    def _try_white(self, product: Product) -> Shots[None]:
        """A pattern may rightly pass no light, but a white panel may not."""
        self._tried_white.add(product)
        # A third of the budget, so that a scene that does show light can still be measured.
        longest_s = self._spec.exposure_s or self._exposures.at_most(self._budget.share_s(3, 3))
        first_s = self._spec.exposure_s or _FIRST_PROBE_S
        if not (yield from self._probe(self._white(product), first_s, longest_s)):
            raise KrismError(
                f"the camera sees no light in {longest_s:.3g} s: check that the lamp is on, "
                "the scene is in view, the shutter and any lens cap are open, and the rotators "
                f"pass the {product}"
            )

    def _probe(self, shot: Shot, exposure_s: float, longest_s: float) -> Shots[float]:
        """The most of the range that a shot's brightest pixel may fill in a second; 0 if dark."""
        clipped_s, longest_s = np.inf, self._exposures.at_most(longest_s)
        while True:
            exposure_s = min(self._exposures.at_most(exposure_s), longest_s)
            reading = yield from self._take(replace(shot, exposure_s=exposure_s))
            if reading.clipped:
                clipped_s, exposure_s = exposure_s, exposure_s * _AFTER_CLIPPING
                continue
            is_enough = reading.fill >= _TRUSTED_FILL * self._range_share or exposure_s >= longest_s
            exposure_s *= _PROBE_FILL * self._range_share / max(reading.fill, 1e-3)
            # Only a flickering light is faint at one exposure and clips at the next.
            if is_enough or exposure_s >= clipped_s:
                return 0.0 if reading.dark else _PROBE_MARGIN * reading.fill / reading.exposure_s

    def _take(self, shot: Shot) -> Shots[Reading]:
        """A lit shot, after any dark or black frame that it needs."""
        log, product = self.log, cast(Product, shot.path)
        if shot.exposure_s > _LONGEST_OVER_DARK * max(log.darks_s, default=0):
            yield from self._take_dark(shot, shot.exposure_s)
        if shot.stream != METERING:
            # Beside a small box, the black panel leaks as much light as the box gives.
            in_box = product == "spectrum" and self._spec.region is not None
            if black_s := log.reducer.black_wanted_s(product, shot.exposure_s, in_box):
                is_scarce = in_box or bool(self._budget.limits)
                black_s = self._exposures.at_most(shot.exposure_s if is_scarce else black_s)
                black = self._shot(product, log.reducer.black_levels, black_s, BLACK)
                log.add((yield from self._capture(black)))
        reading = self._learn(log.add((yield from self._capture(shot))))
        assert reading is not None
        if reading.clipped:
            self._refuse_saturation(shot)
        return reading

    def _capture(self, shot: Shot) -> Shots[Capture]:
        """Every lit shot passes through here, and so through the budget."""
        left_s, limit = self._budget.light_left_s()
        if shot.exposure_s > left_s + 1e-12:
            raise LightSpent(limit)
        capture = yield shot
        self._budget.charge(capture.exposure_s, capture.open_s, shot.exposure_s)
        switch_s = self._calibration.drive.rotator_settle_s * (shot.path != self._path)
        self._budget.lap(capture.exposure_s + switch_s)
        self._path = shot.path
        return capture

    def _learn(self, reading: Reading | None) -> Reading | None:
        if reading is None:
            return None
        # Once one frame has shown the ceiling, a single pixel that reaches it is enough.
        self._ceiling = min(self._ceiling, reading.ceiling_counts)
        reading, product = replace(reading, ceiling_counts=self._ceiling), reading.frame.product
        if not reading.dark:
            self._lit.add(product)
        if not reading.faint:
            if reading.fill * self._exposures.longest_s >= _DIM_FILL * reading.exposure_s:
                self._bright.add(product)
            if reading.shot.tags.get("purpose") != LIVE or self.running.taken < _LIVE_PATTERNS:
                self._meter.add(reading)
        if (reference := self.log.reference) is not None:
            self._budget.check_s = reference.shot.exposure_s
        return reading

    def _refuse_saturation(self, shot: Shot) -> None:
        """Unless a shorter exposure may still be tried."""
        dimming = "dim the lamp, stop the lens down, or add a neutral-density filter"
        if shot.exposure_s <= self._exposures.shortest_s:
            raise _Saturated(
                f"the camera saturates at its shortest exposure, {shot.exposure_s * 1000:.3g} ms: "
                + dimming
            )
        if self._spec.exposure_s is not None and shot.stream != METERING:
            raise KrismError(
                f"the camera saturates at exposure_s={shot.exposure_s:g}: give a shorter exposure, "
                f"leave it out so that each is metered, or {dimming}"
            )

    def _take_dark(self, like: Shot, exposure_s: float) -> Shots[None]:
        if not self._stored_darks:
            dark = self._shot(cast(Product, like.path), like.levels, exposure_s, DARK)
            self.log.add((yield replace(dark, shutter_open=False)))
            self._budget.lap(None)

    def _take_reference(self) -> Shots[None]:
        """An image for a method that takes none, so that the closing check can see motion."""
        assert self.running.request is not None
        shot, most_s = self._white("image"), self.most_s(self.running.request)
        rate = yield from self._probe(shot, _FIRST_PROBE_S, _LONGEST_PROBE * most_s)
        exposure_s = min(self._exposure_s(rate, _PROBE_FILL), most_s)
        yield from self._take(replace(shot, exposure_s=exposure_s, stream=CHECK))

    def _levels(self, product: Product, pattern: np.ndarray) -> np.ndarray:
        """A pattern that was foreseen gets the very array that is on its way to the panel."""
        last = self._foreseen
        if last is None or last[0] != product or not np.array_equal(last[1], pattern):
            pattern = np.array(pattern)
            last = self._foreseen = product, pattern, self.log.reducer.levels(product, pattern)
            self.log.reducer.foresee(product, last[2])
        return last[2]

    def _shot(
        self, path: Product, levels: np.ndarray, exposure_s: float = 0.0, stream: str = METERING
    ) -> Shot:
        filter_name = self._spec.filter or OPEN_FILTER
        return Shot(path, levels, exposure_s, stream, filter=filter_name, target=self._target)

    def _white(self, product: Product) -> Shot:
        ones = np.ones(self._calibration.optics().pattern_shape(product))
        return self._shot(product, self.log.reducer.levels(product, ones))

    @property
    def _range_share(self) -> float:
        """The share of the calibrated range that lies below any ceiling that the run has met."""
        known = self._calibration
        if self._ceiling >= _UNMEASURED_CEILING * known.ceiling_counts:
            return 1.0
        black = known.sensor.black_counts
        return (self._ceiling - black) / (known.ceiling_counts - black)

    def _exposure_s(self, rate: float, fill: float) -> float:
        return self._exposures.at_most(self._range_share * fill / rate if rate > 0 else np.inf)
