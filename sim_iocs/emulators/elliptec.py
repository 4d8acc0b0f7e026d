"""The Thorlabs Elliptec ELL14."""

import re
import time
from collections.abc import Callable, Iterator
from typing import Any

from sim_iocs.emulators.base import Emulator

ARGUMENT_DIGITS = {"ho": 1, "ma": 8, "mr": 8, "sj": 8, "so": 8, "sv": 2, "ca": 1}
REGISTERS = {"gj": "GJ", "sj": "GJ", "go": "HO", "so": "HO", "gv": "GV", "sv": "GV"}
STALE_REQUEST_S = 2.0
START_S, TURN_S = 0.2, 0.8
REST_S = 0.09


class ELL14Emulator(Emulator):
    """Reports the angle in degrees, on arrival.

    A move that comes within about 0.1 s of the last one's end is skipped with no reply.

    Args:
        on_change: Is given each new angle.
        time_scale: Multiplies the mechanical times, and that rest.
        address: Its address on the bus.
        pulses_per_turn: Its scale.
        landing_pulses: How far beyond its target each move ends.
        reports_busy: Whether GS09 precedes each move's reply.
        hunts: Whether each move ends with GS02, the mechanical time-out, although it has landed.
    """

    def __init__(
        self,
        on_change: Callable[[Any], object] | None = None,
        time_scale: float = 1.0,
        *,
        address: str = "0",
        pulses_per_turn: int = 143360,
        landing_pulses: int = 0,
        reports_busy: bool = False,
        hunts: bool = False,
    ) -> None:
        super().__init__(on_change, time_scale)
        self.address = address
        self.device_type = "0E"
        self.pulses_per_turn = pulses_per_turn
        self.landing_pulses = landing_pulses
        self.reports_busy = reports_busy
        self.hunts = hunts
        self._rested_at = 0.0
        self.pulses = 0
        self.status = "00"
        self._registers = {"GJ": f"{pulses_per_turn // 8:08X}", "HO": "00000000", "GV": "64"}
        self._request = ""
        self._heard_at = 0.0

    @property
    def degrees(self) -> float:
        return self.pulses * 360 / self.pulses_per_turn

    def cut_power(self) -> None:
        """The mount goes home when it is powered."""
        self.pulses = 0
        self._on_change(self.degrees)

    def _hear(self, text: str) -> Iterator[str]:
        if time.monotonic() - self._heard_at > STALE_REQUEST_S:
            self._request = ""
        self._heard_at = time.monotonic()
        for character in text.replace("\x07", ""):
            self._request = "" if character == "\r" else self._request + character
            if len(self._request) == 3 + ARGUMENT_DIGITS.get(self._request[1:3], 0):
                request, self._request = self._request, ""
                if request[0] == self.address:
                    yield from self._answer(request)

    def _obey(self, command: str) -> Iterator[str]:
        verb, argument = command[1:3], command[3:]
        if not re.fullmatch("[0-9A-F]*", argument):
            yield self._fault("03")
        elif verb in ("ho", "ma", "mr", "fw", "bw"):
            yield from self._move(self._target(verb, argument))
        else:
            yield self._respond(verb, argument)

    def _respond(self, verb: str, argument: str) -> str:
        if verb == "in":
            travel = f"0168{self.pulses_per_turn:08X}"
            return self._frame(f"IN{self.device_type}1140050920201501{travel}")
        if verb == "gs":
            status, self.status = self.status, "00"
            return self._frame("GS" + status)
        if verb == "gp":
            return self._position()
        if verb in REGISTERS and not argument:
            return self._frame(REGISTERS[verb] + self._registers[REGISTERS[verb]])
        if verb in REGISTERS:
            self._registers[REGISTERS[verb]] = argument
        elif verb == "ca":
            self.address = argument
        elif verb != "us":
            return self._fault("03")
        return self._frame("GS00")

    def _target(self, verb: str, argument: str) -> int:
        if verb == "ho":
            return 0
        amount = int(argument or self._registers["GJ"], 16)
        amount -= 2**32 * (amount >= 2**31)
        return amount if verb == "ma" else self.pulses + (-amount if verb == "bw" else amount)

    def _move(self, target: int) -> Iterator[str]:
        if time.monotonic() < self._rested_at:
            return
        if self.reports_busy:
            yield self._frame("GS09")
        self._travel(START_S + TURN_S * abs(target - self.pulses) / self.pulses_per_turn)
        if self.faults.jammed:
            yield self._fault("02")
            return
        self.pulses = target + self.landing_pulses
        self._on_change(self.degrees)
        self._rested_at = time.monotonic() + REST_S * self._time_scale
        yield self._fault("02") if self.hunts else self._position()

    def _refusal(self) -> str:
        return self._fault("04")

    def _fault(self, status: str) -> str:
        self.status = status
        return self._frame("GS" + status)

    def _position(self) -> str:
        return self._frame(f"PO{self.pulses % 2**32:08X}")

    def _frame(self, body: str) -> str:
        return f"{self.address}{body}\r\n"
