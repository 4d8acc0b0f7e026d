"""The Thorlabs Elliptec ELL14 rotation mount."""

import math
import re
import time
from typing import Annotated

from pydantic import Field

from krism.errors import HardwareError, InputError
from krism_devices.drivers.common import Count, Degrees, Seconds, Text
from krism_devices.drivers.serial_link import NoReply, SerialDriver

ELL14_TYPE = "0E"
OK, TIMED_OUT, BUSY = "00", "02", "09"
FAULTS = {
    "01": "a communication time-out",
    "02": "a mechanical time-out",
    "03": "an unknown command",
    "04": "a value out of range",
    "05": "that it is isolated",
    "06": "that it is out of isolation",
    "07": "an initialisation error",
    "08": "a thermal error",
    "0A": "a sensor error",
    "0B": "a motor error",
    "0C": "a target beyond its travel",
    "0D": "over-current",
}
GREETING_S = 0.5
BUSY_POLL_S = 0.1
LANDING_PULSES = 8


def frame_pattern(address: str) -> re.Pattern[bytes]:
    """The frames that answer our requests. Button frames and other addresses do not match."""
    return re.compile(
        address.encode() + rb"(PO[0-9A-F]{8}|GS[0-9A-F]{2}|IN[ -~]{22}[0-9A-F]{8})\r\n"
    )


def decode_pulses(digits: str) -> int:
    return int.from_bytes(bytes.fromhex(digits), signed=True)


def encode_pulses(pulses: int) -> str:
    return pulses.to_bytes(4, signed=True).hex().upper()


class ELL14(SerialDriver):
    """Targets are taken modulo one turn, unless `wrap` is off: -45 degrees is reached as 315.

    Args:
        port: A serial port, or a pyserial URL.
        address: Its address on the bus, "0" to "F".
        baudrate: Of the link.
        timeout_s: For one reply.
        move_timeout_s: For a move.
        tolerance_deg: How near the target a move must end.
        pulses_per_turn: Overrides the scale that the mount reports.
        wrap: Send targets within one turn.
        home: Home on opening.
        rest_s: The pause that the mount needs between one move and the next.
    """

    def __init__(
        self,
        port: Text,
        *,
        address: Annotated[str, Field(pattern="^[0-9A-Fa-f]$")] = "0",
        baudrate: Count = 9600,
        timeout_s: Seconds = 2.0,
        move_timeout_s: Seconds = 6.0,
        tolerance_deg: Degrees = 0.1,
        pulses_per_turn: Count | None = None,
        wrap: bool = True,
        home: bool = False,
        rest_s: Annotated[float, Field(ge=0, le=2)] = 0.1,
    ) -> None:
        self._address = str(address).upper()
        self._frames = frame_pattern(self._address)
        self._move_timeout_s = move_timeout_s
        self._tolerance_deg = tolerance_deg
        self._pulses_per_turn = pulses_per_turn or 0
        self._wrap = wrap
        self._home = home
        self._rest_s = rest_s
        # Another driver may just have moved it.
        self._stopped_s = time.monotonic()
        super().__init__("ELL14", port, baudrate, timeout_s)

    def move_to(self, degrees: float) -> None:
        """Turn to an angle in degrees, and return on arrival."""
        turn = self._pulses_per_turn
        if not math.isfinite(degrees) or (
            not self._wrap and abs(degrees) / 360 * turn >= 2**31 - 1
        ):
            raise InputError(
                f"{self._link.name}: cannot turn to {degrees}: give an angle in degrees"
            )
        target = round(degrees / 360 * turn)
        if self._wrap:
            target %= turn
        with self._conversation():
            self._move("ma" + encode_pulses(target), target)

    def angle(self) -> float:
        """As the mount counts it: after a move to zero it may be just below zero."""
        with self._conversation():
            return self._degrees(decode_pulses(self._ask("gp", "PO", self._timeout_s)))

    def landing_tolerance_deg(self) -> float:
        """How near its target a move must end, which the IOC then allows too."""
        return self._tolerance_deg

    def _synchronise(self) -> None:
        try:
            identity = self._ask("in", "IN", min(GREETING_S, self._timeout_s))
        except HardwareError as error:
            self._link.write("\r")  # drops a half-received request
            if not isinstance(error, NoReply):
                self._ask("gs", "GS", self._timeout_s)  # in case a latched error is in the way
            identity = self._ask_identity_again()
        if identity[:2] != ELL14_TYPE:
            raise self._link.error(
                f"the Elliptec at address {self._address} is of type {identity[:2]!r}, not an "
                "ELL14: correct the port or the address in the profile"
            )
        self._pulses_per_turn = self._pulses_per_turn or int(identity[-8:], 16)
        if not self._pulses_per_turn:
            raise self._link.error("it reports no scale: set pulses_per_turn in the profile")
        self._ask("gs", "GS", self._timeout_s)  # clears a latched error

    def _ask_identity_again(self) -> str:
        try:
            return self._ask("in", "IN", self._timeout_s)
        except NoReply as silence:
            if self._link.unread:
                raise self._link.error(
                    f"the device there answers {self._link.unread[-60:]!r}, as no ELL14 does: "
                    "correct the port in the profile"
                ) from silence
            raise NoReply(f"{silence}, and its address") from None

    def _prepare(self) -> None:
        if self._home:
            self._move("ho0", 0)

    def _send(self, request: str) -> None:
        self._link.discard_input()
        self._link.write(self._address + request)

    def _next_frame(self, deadline: float) -> tuple[str, str] | None:
        match = self._link.expect(self._frames, deadline)
        return (match[1][:2].decode(), match[1][2:].decode()) if match else None

    def _ask(self, request: str, kind: str, timeout_s: float) -> str:
        """The data of the next frame of this kind. A busy mount is asked again."""
        self._send(request)
        started = time.monotonic()
        deadline = started + timeout_s
        while frame := self._next_frame(deadline):
            if frame == ("GS", BUSY):
                if time.monotonic() > started + self._move_timeout_s:
                    raise self._link.error("it stays busy: switch it off and on")
                time.sleep(BUSY_POLL_S)
                self._link.write(self._address + request)
                deadline = time.monotonic() + timeout_s
            elif frame[0] == kind:
                return frame[1]
            else:
                self._raise_fault(frame, request)
        raise self._link.no_reply(self._address + request, timeout_s)

    def _move(self, request: str, target: int) -> None:
        time.sleep(max(0.0, self._stopped_s + self._rest_s - time.monotonic()))
        try:
            self._await_arrival(request, target)
        finally:
            self._stopped_s = time.monotonic()

    def _has_landed(self, target: int) -> bool:
        """A mount that hunts about its target reports a time-out, however near it has come."""
        self._ask("gs", "GS", self._timeout_s)  # clears the latched error
        return self._is_near(decode_pulses(self._ask("gp", "PO", self._timeout_s)), target)

    def _await_arrival(self, request: str, target: int) -> None:
        """Only a position at the target ends the wait: any other may be an earlier move's."""
        self._send(request)
        deadline = time.monotonic() + self._move_timeout_s
        reached, was_busy, repeated = None, False, False
        while frame := self._next_frame(deadline):
            if frame == ("GS", TIMED_OUT) and self._has_landed(target):
                return
            self._raise_fault(frame, request)
            was_busy |= frame == ("GS", BUSY)
            if frame == ("GS", OK):
                self._link.write(self._address + "gp")
            elif frame[0] == "PO":
                reached = decode_pulses(frame[1])
                if self._is_near(reached, target):
                    return
                if was_busy and not repeated:  # it was finishing another move, and dropped ours
                    time.sleep(self._rest_s)
                    self._link.write(self._address + request)
                    repeated = True
        if reached is not None:
            raise self._link.error(
                f"it stopped at {self._degrees(reached):.2f} degrees, not "
                f"{self._degrees(target):.2f}: check that it turns freely"
            )
        if was_busy:
            raise self._link.error("it stays busy and does not arrive: check that it turns freely")
        raise self._link.no_reply(self._address + request, self._move_timeout_s)

    def _raise_fault(self, frame: tuple[str, str], request: str) -> None:
        kind, status = frame
        if kind == "GS" and status not in (OK, BUSY):
            raise self._link.error(
                f"it reports {FAULTS.get(status, 'an unknown fault')} (GS{status}) for "
                f"{request!r}: check that it turns freely, then switch it off and on"
            )

    def _is_near(self, pulses: int, target: int) -> bool:
        miss = abs(math.remainder(pulses - target, self._pulses_per_turn))
        return miss <= LANDING_PULSES or miss * 360 / self._pulses_per_turn <= self._tolerance_deg

    def _degrees(self, pulses: int) -> float:
        return pulses * 360 / self._pulses_per_turn
