"""Protecting a sample: the shutter opens only for each frame, and for a limited time in all."""

import math
import time
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from bluesky import plan_stubs as bps

from krism.errors import KrismError, KrismWarning
from krism.instrument.shots import Shot
from krism.model.frames import Requests
from krism_devices.instrument import Instrument
from krism_devices.state import MAX_SETTLE_S
from plans.stubs import Plan, Recorder, move

# Beside a product's own frames: a probe of its light, a retake, and the closing check.
_SPARE_FRAMES = 3
_LONGEST_TRAVEL_S = 0.5
_POLL_S = 0.005


class LimitedRecorder(Recorder):
    """A `Recorder` that times the open shutter, including readouts and the shutter's own travel.

    Args:
        instrument: The staged instrument. It must have a shutter.
        detectors: As for `Recorder`.
        limit_s: The most seconds for which the shutter may be open.

    Attributes:
        open_s: The seconds for which it has been open so far.
    """

    def __init__(self, instrument: Instrument, detectors: Sequence[Any], limit_s: float) -> None:
        super().__init__(instrument, detectors)
        self._limit_s, self.open_s = limit_s, 0.0
        self._longest_s = 0.0
        self._overhead_s = instrument.design.camera.readout_s

    def limited(self, requests: Requests) -> Requests:
        """A method's requests, ending at the last whole product for which there is time."""
        with closing(requests):
            request, products = next(requests), set()
            while True:
                frame = yield request
                is_whole = request.parts_left == 0
                products.add(request.product)
                try:
                    request = requests.send(frame)
                except StopIteration:
                    return
                needed_s = (1 + request.parts_left + _SPARE_FRAMES) * self._longest_s
                # A method that goes on to the other product has no cube without it.
                has_cube = products >= {request.product, request.then or request.product}
                if is_whole and has_cube and self.open_s + needed_s > self._limit_s:
                    message = f"the run ended early, to keep within {self._limit_s:g} s of light"
                    warnings.warn(message, KrismWarning, stacklevel=2)
                    return

    def expose(self, shot: Shot, detectors: Sequence[Any]) -> Plan[Any]:
        """Let everything settle in the dark, and close the shutter straight after the frame."""
        instrument = self._instrument
        if not shot.shutter_open:
            return (yield from super().expose(shot, detectors))
        if self.open_s + shot.exposure_s + self._overhead_s > self._limit_s:
            raise KrismError(
                f"the shutter has been open for {self.open_s:.3g} s, and the next frame would pass "
                f"the limit of {self._limit_s:g} s; raise the limit, or shorten the exposure"
            )
        yield from bps.checkpoint()
        yield from move(instrument, replace(shot, shutter_open=False))
        yield from self._await_settling()
        snapshot = yield from super().expose(shot, detectors)
        # By the IOC's clock, so that a pause, which closes the shutter, does not count.
        with instrument.naming_failures():
            closing_at_s, frame_s = time.monotonic(), instrument.read_states()["shutter"].age_s
        yield from move(instrument.parts["shutter"], "closed")
        # It took about as long to open as to close.
        frame_s += 2 * min(time.monotonic() - closing_at_s, _LONGEST_TRAVEL_S)
        self.open_s += frame_s
        self._longest_s = max(self._longest_s, frame_s)
        self._overhead_s = frame_s - shot.exposure_s
        return snapshot

    def _await_settling(self) -> Plan[None]:
        give_up_s = time.monotonic() + MAX_SETTLE_S
        # If a part never arrives, the exposure says which.
        while time.monotonic() < give_up_s:
            with self._instrument.naming_failures():
                states = self._instrument.read_states().values()
            waits_s = [
                _POLL_S if math.isnan(state.value) else state.settle_s - state.age_s
                for state in states
            ]
            if max(waits_s) <= 0:
                return
            yield from bps.sleep(max(waits_s))
