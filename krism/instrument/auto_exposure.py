"""The shots that answer each request: darks, probes of the light, the frame, and any retakes."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, cast

import numpy as np

from krism.errors import InputError, KrismError
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET, Design
from krism.instrument.frame_log import CHECK, DARK, METERING, PRIMARY, FrameLog, Reading
from krism.instrument.metering import Exposures, Forecast, Meter
from krism.instrument.shots import LightPath, Shot, Shots
from krism.model.frames import Frame, Product, Request

AIMED_FILL = 0.95
# A probe that fills less than this is mostly noise, and one that aims higher may clip.
_TRUSTED_FILL = 0.08
_PROBE_FILL = 0.4
_PROBE_MARGIN = 1.05
_FIRST_PROBE_S = 0.002
_AFTER_CLIPPING = 1 / 12
# A forecast whose margin would cost more light than this is replaced by a probe.
_WIDEST_MARGIN = 2.0
# Past this many retakes every frame is probed first, so a run never has many more.
_RETAKES, _FRAMES_PER_RETAKE = 2, 11
# The long dark takes this share of the first switch of the light path, so it costs no time.
_DARK_SHARE = 0.3
_SHORTEST_LONG_DARK_S = 0.02
_LONGEST_OVER_DARK = 4.0
_SPECTRA_WITHOUT_IMAGE = 16
# Many cameras clip a few counts below the top, where too few pixels may pile up to show it.
_UNMEASURED_CEILING = 0.997


@dataclass(frozen=True)
class ExposureRules:
    """The user's choices for a run's light. `shots_for` explains each."""

    exposure_s: float | None = None
    max_open_s: float | None = None
    open_overhead_s: float = 0.0
    filter: str = OPEN_FILTER
    target: str = SCENE_TARGET
    stored_darks: bool = False

    def check(self, design: Design) -> None:
        """Raise `InputError` if the instrument cannot follow these rules."""
        for name in ("exposure_s", "max_open_s"):
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (is_number and 0 < value < np.inf):
                raise InputError(f"{name} must be a positive number of seconds, not {value!r}")
        shortest_s, longest_s = design.camera.min_exposure_s, design.camera.max_exposure_s
        if self.exposure_s is not None and not shortest_s <= self.exposure_s <= longest_s:
            raise InputError(
                f"exposure_s is {self.exposure_s:g} s, and the profile's camera takes "
                f"{shortest_s:g} to {longest_s:g} s"
            )
        least_s = (self.exposure_s or shortest_s) + self.open_overhead_s
        if self.max_open_s is not None and self.max_open_s < least_s:
            raise InputError(
                f"max_open_s is {self.max_open_s:g} s, and a frame takes {least_s:g} s"
            )
        parts = design.calibration
        for kind, names in (("filter", parts.filter_names), ("target", parts.targets)):
            if getattr(self, kind) not in (
                *names,
                SCENE_TARGET if kind == "target" else OPEN_FILTER,
            ):
                raise InputError(
                    f"the profile has no {kind} {getattr(self, kind)!r}: use {', '.join(names)}"
                )


class LightSpent(Exception):
    """The next shot would keep the shutter open for longer than the run may."""


class AutoExposure:
    """Takes the frames of one run into its log, each with as much light as the camera holds."""

    def __init__(self, log: FrameLog, rules: ExposureRules) -> None:
        self._log, self._rules = log, rules
        known = self._calibration = log.calibration
        self._exposures = Exposures(known.design)
        self._meter = Meter(known)
        self._answered = self._retakes = 0
        self._lit: set[Product] = set()
        self._foreseen: tuple[Product, np.ndarray, np.ndarray] | None = None
        is_measured = known.sensor.ceiling_counts is not None
        self._ceiling = known.ceiling_counts * (1 if is_measured else _UNMEASURED_CEILING)
        self._open_s_left = rules.max_open_s or np.inf
        self._within_product = False

    def take_first_darks(self, first: Request) -> Shots[None]:
        """Behind the closed shutter, the path and the panel already settle for the first frame."""
        product, levels = first.product, self._levels(first.product, first.pattern)
        long_s = max(_DARK_SHARE * self._calibration.drive.rotator_settle_s, _SHORTEST_LONG_DARK_S)
        for exposure_s in (0.0, long_s):
            yield from self._take_dark(
                self._shot(product, levels, self._exposures.at_most(exposure_s))
            )

    def answer(self, request: Request) -> Shots[Frame]:
        """Take the frame that a method asks for. Raises `LightSpent` if the limit forbids it."""
        product = request.product
        if self._answered == _SPECTRA_WITHOUT_IMAGE and "image" not in {product, *self._lit}:
            yield from self._take_reference()
        tags: dict[str, Any] = {"group": int(request.group), "weight": float(request.weight)}
        tags |= {"purpose": str(request.purpose), "retake": False}
        shot = self._shot(product, self._levels(product, request.pattern), _FIRST_PROBE_S, PRIMARY)
        shot = replace(shot, then=request.then, tags=tags)
        if request.then and request.then_pattern is not None:
            shot = replace(shot, then_levels=self._levels(request.then, request.then_pattern))
        # Beside a narrow code, the light that leaks through the black panel counts too.
        is_code = product == "image"
        shown = self._log.reducer.shown(product, shot.levels) if is_code else request.pattern
        forecast = self._meter.forecast(product, shown)
        if self._rules.exposure_s is None:
            reading = yield from self._take_metered(shot, request, forecast)
        else:
            reading = yield from self._take(self._timed(shot, self._rules.exposure_s, request))
        should_be_lit = forecast and forecast.rate * reading.exposure_s > _TRUSTED_FILL
        if reading.dark and (should_be_lit or product not in self._lit):
            yield from self._require_light(product)
        self._answered += 1
        self._within_product = request.parts_left > 0
        return reading.frame

    def check(self) -> Shots[bool]:
        """Repeat the reference frame. False if there is none, or no light is left for it."""
        if self._log.reference is None or self._open_s_left < self._reserve_s:
            return False
        self._open_s_left -= self._reserve_s
        self._log.add((yield repeat_of(self._log.reference, CHECK)))
        return True

    def _take_metered(
        self, shot: Shot, request: Request, forecast: Forecast | None
    ) -> Shots[Reading]:
        rate = yield from self._rate(shot, forecast)
        while True:
            shot = self._timed(shot, self._exposure_s(rate, request.light * AIMED_FILL), request)
            reading = yield from self._take(shot)
            if not reading.clipped:
                break
            self._retakes += 1
            probed = yield from self._probe(shot, shot.exposure_s * _PROBE_FILL)
            rate = max(probed, self._range_share / shot.exposure_s)
            shot = replace(shot, tags={**shot.tags, "retake": True})
        return reading

    def _timed(self, shot: Shot, exposure_s: float, request: Request) -> Shot:
        """A product is begun only if all its frames should fit, and is dimmed if they do not."""
        each_s = (self._open_s_left - self._reserve_s) / (1 + request.parts_left)
        each_s -= self._rules.open_overhead_s
        if exposure_s > each_s + 1e-12:
            if not self._within_product or self._rules.exposure_s is not None:
                raise LightSpent
            exposure_s = self._exposures.at_most(each_s)
        return replace(shot, exposure_s=exposure_s)

    @property
    def _reserve_s(self) -> float:
        """The open shutter that the closing check needs."""
        reference = self._log.reference
        return reference.shot.exposure_s + self._rules.open_overhead_s if reference else 0.0

    def _levels(self, product: Product, pattern: np.ndarray) -> np.ndarray:
        """A pattern that was foreseen gets the very array that is on its way to the panel."""
        last = self._foreseen
        if last is None or last[0] != product or not np.array_equal(last[1], pattern):
            pattern = np.array(pattern)
            last = self._foreseen = product, pattern, self._log.reducer.levels(product, pattern)
            self._log.reducer.foresee(product, last[2])
        return last[2]

    def _rate(self, shot: Shot, forecast: Forecast | None) -> Shots[float]:
        """The most of the range that a shot's brightest pixel may fill in a second."""
        if forecast is None:
            rate = yield from self._probe(shot, _FIRST_PROBE_S)
            if shot.path not in self._lit:
                yield from self._require_light(cast(Product, shot.path))
            return rate
        may_retake = self._retakes < max(_RETAKES, self._answered // _FRAMES_PER_RETAKE)
        if may_retake and forecast.margin <= _WIDEST_MARGIN:
            return forecast.rate * forecast.margin
        return (yield from self._probe(shot, self._exposure_s(forecast.rate, _PROBE_FILL)))

    def _probe(self, shot: Shot, exposure_s: float) -> Shots[float]:
        """The share of the range that a shot's brightest pixel fills in a second; 0 if dark."""
        clipped_s = np.inf
        exposure_s = self._exposures.at_most(exposure_s)
        while True:
            reading = yield from self._take(self._shot(shot.path, shot.levels, exposure_s))
            if reading.clipped:
                clipped_s, wanted_s = exposure_s, exposure_s * _AFTER_CLIPPING
            elif (
                reading.fill < _TRUSTED_FILL * self._range_share
                and exposure_s < self._exposures.longest_s
            ):
                wanted_s = exposure_s * _PROBE_FILL * self._range_share / max(reading.fill, 1e-3)
            else:
                break
            # Only a flickering light is faint at one exposure and clips at the next.
            if not reading.clipped and wanted_s >= clipped_s:
                break
            exposure_s = self._exposures.at_most(wanted_s)
        return 0.0 if reading.dark else _PROBE_MARGIN * reading.fill / reading.exposure_s

    def _take(self, shot: Shot) -> Shots[Reading]:
        open_s = shot.exposure_s + self._rules.open_overhead_s
        if open_s > self._open_s_left + 1e-12:
            raise LightSpent
        if shot.exposure_s > _LONGEST_OVER_DARK * self._log.longest_dark_s:
            yield from self._take_dark(shot)
        self._open_s_left -= open_s
        reading = self._log.add((yield shot))
        # Once one frame has shown the ceiling, a single pixel that reaches it is enough.
        self._ceiling = min(self._ceiling, reading.ceiling_counts)
        reading = replace(reading, ceiling_counts=self._ceiling)
        if reading.clipped:
            self._refuse_saturation(shot)
        if not reading.dark:
            self._lit.add(reading.frame.product)
        self._meter.add(reading)
        return reading

    def _refuse_saturation(self, shot: Shot) -> None:
        """Unless a shorter exposure may still be tried."""
        dimming = "dim the lamp, stop the lens down, or add a neutral-density filter"
        if shot.exposure_s <= self._exposures.shortest_s:
            raise KrismError(
                f"the camera saturates at its shortest exposure, {shot.exposure_s * 1000:.3g} ms: "
                + dimming
            )
        if self._rules.exposure_s is not None and shot.stream != METERING:
            raise KrismError(
                f"the camera saturates at exposure_s={shot.exposure_s:g}: give a shorter exposure, "
                f"leave it out so that each is metered, or {dimming}"
            )

    def _take_dark(self, like: Shot) -> Shots[None]:
        if not self._rules.stored_darks:
            dark = self._shot(like.path, like.levels, like.exposure_s, DARK)
            self._log.add_dark((yield replace(dark, shutter_open=False)))

    def _take_reference(self) -> Shots[None]:
        """An image for a method that takes none, so that the closing check can see motion."""
        shot = self._shot("image", self._white("image"), _FIRST_PROBE_S, CHECK)
        rate = yield from self._probe(shot, _FIRST_PROBE_S)
        yield from self._take(replace(shot, exposure_s=self._exposure_s(rate, _PROBE_FILL)))

    def _require_light(self, product: Product) -> Shots[None]:
        """A pattern may rightly pass no light, but a white panel may not."""
        exposure_s = self._rules.exposure_s or self._exposures.longest_s
        if (yield from self._take(self._shot(product, self._white(product), exposure_s))).dark:
            raise KrismError(
                f"the camera sees no light in {exposure_s:.3g} s: check that the lamp is on, "
                "the scene is in view, the shutter and any lens cap are open, and the rotators "
                f"pass the {product}"
            )

    def _shot(
        self,
        path: Product | LightPath,
        levels: np.ndarray,
        exposure_s: float,
        stream: str = METERING,
    ) -> Shot:
        rules = self._rules
        return Shot(path, levels, exposure_s, stream, filter=rules.filter, target=rules.target)

    def _white(self, product: Product) -> np.ndarray:
        ones = np.ones(self._calibration.optics().pattern_shape(product))
        return self._log.reducer.levels(product, ones)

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


def repeat_of(reading: Reading, stream: str) -> Shot:
    """An earlier shot again, in another stream."""
    shot = reading.shot
    return Shot(
        shot.path, shot.levels, shot.exposure_s, stream, filter=shot.filter, target=shot.target
    )
