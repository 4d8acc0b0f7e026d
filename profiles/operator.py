"""Asking the operator to move a part that has no motor, and their hands on a simulated bench."""

import asyncio
import math
import select
import sys
import threading
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from bluesky import Msg

from krism.errors import KrismError
from krism_devices.actuators import Selector
from krism_devices.instrument import Instrument
from krism_devices.messages import PART_SUFFIXES, slot_names
from krism_devices.part import READ_DEADLINE_S, Part, writable_pv
from krism_devices.threads import in_background

# Each pass tries the polarizer this far to either side of its best angle so far.
_TRIAL_SPANS_DEG = (8.0, 4.0)
_FINEST_TURN_DEG = 0.5

Ask = Callable[[str], object]
POLL_S = 0.05
READING_INTERVAL_S = 0.2


class _SimulatorControls(Part):
    fault = writable_pv("Sim:Fault", string=True)


class StandIn:
    """Does what a simulated instrument's operator was asked, and knows only what they were told."""

    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument

    def place(self, changes: Mapping[str, str]) -> None:
        """Put each named part in its new state."""
        for part, state in changes.items():
            if part == "shutter":
                self._put("lens_cap", int(state == "closed"))
                continue
            slots = slot_names(self._instrument.design)[part]
            hand = Selector(self._instrument.prefix + PART_SUFFIXES[part], name=part, slots=slots)
            try:
                hand.set(state).wait()
            finally:
                hand.destroy()

    def turn_polarizer(self) -> Generator[None, float, None]:
        """Seek the least reading. It is sent the reading that follows each turn."""
        best_deg = self._instrument.design.polarizer.angle_deg
        for span_deg in _TRIAL_SPANS_DEG:
            offsets_deg, readings = (-span_deg, 0.0, span_deg), []
            for offset_deg in offsets_deg:
                self._put("polarizer_deg", best_deg + offset_deg)
                readings.append((yield))
            # By Malus's law, the reading is a sinusoid in twice the angle.
            phases = 2 * np.radians(offsets_deg)
            terms = np.stack([np.ones(3), np.cos(phases), np.sin(phases)], axis=1)
            _, cosine, sine = np.linalg.solve(terms, readings)
            best_deg += float(np.degrees(np.arctan2(-sine, -cosine))) / 2
        self._put("polarizer_deg", _FINEST_TURN_DEG * round(best_deg / _FINEST_TURN_DEG))

    def _put(self, name: str, value: float) -> None:
        controls = _SimulatorControls(self._instrument.prefix, name="simulator")
        try:
            with controls.naming_failures():
                controls.put_and_wait(controls.fault, f"{name}={value:g}", READ_DEADLINE_S)
        finally:
            controls.destroy()


@dataclass
class _Adjustment:
    request: str
    answer: Future[object]
    least: float = math.inf
    turns: Generator[None, float, None] | None = field(default=None, repr=False)


class Operator:
    """Answers a RunEngine's "input" messages. Its own way watches stdin as Windows cannot.

    Args:
        ask: Is given each request, and returns once it is done. By default, the terminal asks.
        stand_in: On a simulated bench, what carries out a request once it has been answered.

    Attributes:
        reading: The live reading while a part is being adjusted by hand, and else None.
    """

    def __init__(self, ask: Ask | None, stand_in: StandIn | None) -> None:
        self._ask, self._stand_in = ask, stand_in
        self._withdrawn = threading.Event()
        self._adjustment: _Adjustment | None = None
        self.reading: float | None = None

    async def answer(self, msg: Msg) -> object:
        """The reply to a request. During an adjustment it is False until the operator is done."""
        if "reading" in msg.kwargs:
            return await self._follow(**msg.kwargs)
        try:
            reply = await asyncio.wrap_future(self._start_asking(msg.kwargs.get("prompt", "")))
        finally:
            self.withdraw()
        if self._stand_in:
            await asyncio.to_thread(self._stand_in.place, msg.kwargs.get("changes", {}))
        return reply

    def withdraw(self) -> None:
        """Stop waiting for an answer. If the plan goes on, it asks again."""
        self._withdrawn.set()
        self._adjustment = self.reading = None

    def pause(self) -> None:
        """The RunEngine calls this. During a pause, what is typed belongs to IPython."""
        self.withdraw()

    def resume(self) -> None:
        """The RunEngine calls this."""

    def _start_asking(self, prompt: str) -> Future[object]:
        self._withdrawn = threading.Event()
        ask = self._ask or partial(_ask_at_terminal, self._withdrawn)
        return in_background(partial(ask, prompt), "operator")

    async def _follow(self, prompt: str, reading: float, request: str, **_: Any) -> bool:
        self.reading = reading
        if self._adjustment is None or self._adjustment.request != request:
            self._adjustment = _Adjustment(request, self._start_asking(prompt.rstrip() + "\n"))
        adjustment = self._adjustment
        adjustment.least = min(adjustment.least, reading)
        if not adjustment.answer.done():
            await asyncio.sleep(READING_INTERVAL_S)
            # On one line that is written over, with the operator's Enter to end it.
            if not adjustment.answer.done():
                line = f"  reading {reading:9.3f}   least so far {adjustment.least:9.3f} "
                print(f"\r{line}", end="", file=sys.stderr, flush=True)
            return False
        adjustment.answer.result()
        return self._stand_in is None or await asyncio.to_thread(self._turn, adjustment, reading)

    def _turn(self, adjustment: _Adjustment, reading: float) -> bool:
        """Whether the stand-in has made its last turn."""
        assert self._stand_in is not None
        try:
            if adjustment.turns is None:
                adjustment.turns = self._stand_in.turn_polarizer()
                next(adjustment.turns)
            else:
                adjustment.turns.send(reading)
        except StopIteration:
            return True
        return False


def _ask_at_terminal(withdrawn: threading.Event, prompt: str) -> str:
    # Standard output is kept for results.
    print(f"\n{prompt}", end="", file=sys.stderr, flush=True)
    while sys.stdin and sys.stdin.isatty() and not _something_is_typed():
        if withdrawn.wait(POLL_S):
            raise KrismError("the request to the operator was withdrawn")
    try:
        return input()
    except EOFError:
        raise KrismError(
            "this step needs an operator, and standard input is closed; run it in a terminal"
        ) from None


def _something_is_typed() -> bool:
    if sys.platform == "win32":
        import msvcrt

        return msvcrt.kbhit()
    return bool(select.select([sys.stdin], [], [], 0)[0])
