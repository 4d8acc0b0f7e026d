"""The Thorlabs LCC25 liquid-crystal controller."""

import math

from krism.errors import InputError
from krism_devices.drivers.common import Count, Seconds, Text
from krism_devices.drivers.serial_link import PromptDriver

MAX_VOLTS = 25.0
# In mode 0 it alternates between the two.
HOLD_VOLT1, HOLD_VOLT2 = 1, 2


class LCC25(PromptDriver):
    """Holds one cell at the controller's first preset.

    Opening changes nothing: the stored preset may be above what the cell bears, so the output is
    switched on only after `set_voltage` has replaced it.

    Args:
        port: A serial port, or a pyserial URL.
        baudrate: Of the link.
        timeout_s: For one reply.
        identity: Text that the device's identity must contain.
    """

    def __init__(
        self,
        port: Text,
        *,
        baudrate: Count = 115200,
        timeout_s: Seconds = 2.0,
        identity: Text = "LCC25",
    ) -> None:
        self._sent: str | None = None
        super().__init__("LCC25", port, baudrate, timeout_s, identity)

    def set_voltage(self, volts: float) -> None:
        """Hold the cell at `volts` RMS, from 0 to 25, and switch the output on."""
        if not 0 <= volts <= MAX_VOLTS:
            raise InputError(f"{self._link.name}: cannot give {volts} V: ask for 0 to 25 V")
        wanted = f"{abs(volts):.3f}"  # abs, or -0.0 is sent with its sign
        with self._conversation():
            self._exchange(f"volt1={wanted}")
            held = self._ask_number("volt1?")
            if not agrees(held, wanted):
                raise self._link.error(
                    f"it holds {held} V after being set to {wanted} V: "
                    "check the limits on its front panel"
                )
            self._sent = wanted
            # Every time, since the front panel or a power cut can change either.
            self._ensure("mode", HOLD_VOLT1)
            self._ensure("enable", 1)

    def voltage(self) -> float:
        """The RMS volts across the cell: 0 with the output off, whatever the presets hold."""
        with self._conversation():
            if not self._ask_flag("enable?"):
                return 0.0
            held = self._ask_number("volt1?")
            if (mode := self._ask_choice("mode?", range(3))) != HOLD_VOLT1:
                other = float(self._ask_number("volt2?"))
                return other if mode == HOLD_VOLT2 else math.hypot(float(held), other) / 2**0.5
        # A reply may have fewer decimals than the controller holds.
        return float(self._sent if self._sent and agrees(held, self._sent) else held)


def agrees(reply: str, wanted: str) -> bool:
    """A reply may carry fewer decimals than were sent, rounded or cut off."""
    decimals = min(max(len(reply.partition(".")[2]), 1), 3)
    return abs(float(reply) - float(wanted)) < 0.9995 * 10.0**-decimals
