"""A running method as shots: darks, automatic exposure, retakes, and checks on the scene."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from typing import cast

import numpy as np

from krism.errors import KrismError
from krism.frames import Frame, Product, Request, Requests
from krism.instrument import steadiness
from krism.instrument.calibration import Calibration
from krism.instrument.ledger import (
    CHECK,
    DARK,
    METERING,
    PRIMARY,
    RECHECK,
    Ledger,
    Reading,
    frames_from,
    scene_warnings,
)
from krism.instrument.metering import Exposures, Forecast, Meter
from krism.instrument.shots import Capture, Shot, Shots

__all__ = ["confirm_scene", "frames_from", "resumable_count", "scene_warnings", "shots_for"]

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


def shots_for(
    requests: Requests,
    calibration: Calibration,
    *,
    method: str,
    warn: Callable[[str], object] | None = None,
) -> Shots[list[Frame]]:
    """The shots that answer a method's requests. They depend on nothing but the captures sent.

    warn: is given each of `scene_warnings` at the end.
    """
    photographer = _Photographer(Ledger(calibration, method))
    ledger = photographer.ledger
    with closing(requests):
        request: Request | None = next(requests, None)
        if request is not None:
            yield from photographer.take_first_darks(request)
        while request is not None:
            frame = yield from photographer.answer(request)
            try:
                request = requests.send(frame)
            except StopIteration:
                request = None
    if ledger.witness is not None:
        ledger.add((yield _repeat(ledger.witness, CHECK)))
    if warn is not None:
        for warning in ledger.warnings():
            warn(warning)
    return ledger.frames


def resumable_count(captures: Iterable[Capture], calibration: Calibration) -> int:
    """How many of an unfinished run's captures to carry on from: those to its last sound frame.

    What follows it may be the darkness or the glare that stopped the run, and would stop it again.
    """
    return Ledger.of(captures, calibration).sound_count


def confirm_scene(captures: Iterable[Capture], calibration: Calibration) -> Shots[None]:
    """Repeat a frame of a stored run, in the stream "recheck". Raises if the scene has changed."""
    ledger = Ledger.of(captures, calibration)
    if ledger.witness is None:
        return
    again = ledger.read((yield _repeat(ledger.witness, RECHECK)))
    if changes := steadiness.changes(ledger.witness.frame, again.frame):
        raise KrismError(
            f"{' and '.join(changes)} since the run stopped: put the scene and the lamp back as "
            "they were, or acquire afresh"
        )


def _repeat(reading: Reading, stream: str) -> Shot:
    return Shot(reading.shot.path, reading.shot.levels, reading.shot.exposure_s, stream)


class _Photographer:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self._calibration = ledger.calibration
        self._exposures = Exposures(ledger.calibration.design)
        self._meter = Meter(ledger.calibration)
        self._answered = self._retakes = 0
        self._lit: set[Product] = set()
        self._foreseen: tuple[Product, np.ndarray, np.ndarray] | None = None

    def take_first_darks(self, first: Request) -> Shots[None]:
        """Behind the closed shutter, the path and the panel already settle for the first frame."""
        product, levels = first.product, self._levels(first.product, first.pattern)
        # The reducer builds its tables on first use. No later wait would hide these two.
        self.ledger.reducer.shown(product, levels)
        self.ledger.reducer.lit_pixels(product)
        long_s = max(_DARK_SHARE * self._calibration.drive.rotator_settle_s, _SHORTEST_LONG_DARK_S)
        for exposure_s in (0.0, long_s):
            yield from self._take_dark(Shot(product, levels, self._exposures.at_most(exposure_s)))

    def answer(self, request: Request) -> Shots[Frame]:
        product = request.product
        if self._answered == _SPECTRA_WITHOUT_IMAGE and "image" not in {product, *self._lit}:
            yield from self._take_witness()
        tags = {"group": int(request.group), "weight": float(request.weight), "retake": False}
        levels = self._levels(product, request.pattern)
        shot = Shot(product, levels, _FIRST_PROBE_S, PRIMARY, then=request.then, tags=tags)
        if request.then and request.then_pattern is not None:
            shot = replace(shot, then_levels=self._levels(request.then, request.then_pattern))

        # Beside a narrow code, the light that leaks through the black panel counts too.
        shown = (
            self.ledger.reducer.shown(product, levels) if product == "image" else request.pattern
        )
        forecast = self._meter.forecast(product, shown)
        rate = yield from self._rate(shot, forecast)
        fill = request.light * AIMED_FILL
        while True:
            shot = replace(shot, exposure_s=self._exposure_s(rate, fill))
            reading = yield from self._take(shot)
            if not reading.clipped:
                break
            self._retakes += 1
            probed = yield from self._probe(shot, shot.exposure_s * _PROBE_FILL)
            rate = max(probed, 1 / shot.exposure_s)
            shot = replace(shot, tags=tags | {"retake": True})
        if reading.dark and forecast and forecast.rate * shot.exposure_s > _TRUSTED_FILL:
            yield from self._require_light(product)
        self._answered += 1
        return reading.frame

    def _levels(self, product: Product, pattern: np.ndarray) -> np.ndarray:
        """A pattern that was foreseen gets the very array that is on its way to the panel."""
        last = self._foreseen
        if last is None or last[0] != product or not np.array_equal(last[1], pattern):
            pattern = np.array(pattern)
            last = self._foreseen = product, pattern, self.ledger.reducer.levels(product, pattern)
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
            reading = yield from self._take(Shot(shot.path, shot.levels, exposure_s, METERING))
            if reading.clipped:
                clipped_s, wanted_s = exposure_s, exposure_s * _AFTER_CLIPPING
            elif reading.fill < _TRUSTED_FILL and exposure_s < self._exposures.longest_s:
                wanted_s = exposure_s * _PROBE_FILL / max(reading.fill, 1e-3)
            else:
                break
            # Only a flickering light is faint at one exposure and clips at the next.
            if not reading.clipped and wanted_s >= clipped_s:
                break
            exposure_s = self._exposures.at_most(wanted_s)
        return 0.0 if reading.dark else _PROBE_MARGIN * reading.fill / reading.exposure_s

    def _take(self, shot: Shot) -> Shots[Reading]:
        if shot.exposure_s > _LONGEST_OVER_DARK * self.ledger.longest_dark_s:
            yield from self._take_dark(shot)
        reading = self.ledger.add((yield shot))
        if reading.clipped and shot.exposure_s <= self._exposures.shortest_s:
            raise KrismError(
                f"the camera saturates at its shortest exposure, {shot.exposure_s * 1000:.3g} ms: "
                "dim the lamp, stop the lens down, or add a neutral-density filter"
            )
        if not reading.dark:
            self._lit.add(reading.frame.product)
        self._meter.add(reading)
        return reading

    def _take_dark(self, like: Shot) -> Shots[None]:
        dark = Shot(like.path, like.levels, like.exposure_s, DARK, shutter_open=False)
        self.ledger.add_dark((yield dark))

    def _take_witness(self) -> Shots[None]:
        """An image for a method that takes none, so that the closing check can see motion."""
        shot = Shot("image", self._white("image"), _FIRST_PROBE_S, CHECK)
        rate = yield from self._probe(shot, _FIRST_PROBE_S)
        yield from self._take(replace(shot, exposure_s=self._exposure_s(rate, _PROBE_FILL)))

    def _require_light(self, product: Product) -> Shots[None]:
        """A pattern may rightly pass no light, but a white panel may not."""
        white = Shot(product, self._white(product), self._exposures.longest_s, METERING)
        if (yield from self._take(white)).dark:
            raise KrismError(
                f"the camera sees no light in {white.exposure_s:.3g} s: check that the lamp is on, "
                "the scene is in view, the shutter and any lens cap are open, and the rotators "
                f"pass the {product}"
            )

    def _white(self, product: Product) -> np.ndarray:
        known = self._calibration
        ones = np.ones(known.samples_nm.shape if product == "image" else known.shape)
        return self.ledger.reducer.levels(product, ones)

    def _exposure_s(self, rate: float, fill: float) -> float:
        return self._exposures.at_most(fill / rate if rate > 0 else np.inf)
