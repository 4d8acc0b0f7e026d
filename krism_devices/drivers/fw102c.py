"""The Thorlabs FW102C and FW212C filter wheels."""

import time
from typing import Literal

from krism.errors import InputError
from krism_devices.drivers.common import Count, Seconds, Text
from krism_devices.drivers.serial_link import PromptDriver

POLL_S = 0.05


class FW102C(PromptDriver):
    """A wheel of six or twelve slots, which count from 1.

    Args:
        port: A serial port, or a pyserial URL.
        baudrate: Of the link.
        timeout_s: For one reply.
        slot_timeout_s: For each slot that a move passes.
        slots: How many the fitted wheel has. By default the controller's stored number stays.
        fast: The wheel's speed. By default the stored one stays.
        identity: Text that the device's identity must contain.
    """

    def __init__(
        self,
        port: Text,
        *,
        baudrate: Count = 115200,
        timeout_s: Seconds = 2.0,
        slot_timeout_s: Seconds = 4.0,
        slots: Literal[6, 12] | None = None,
        fast: bool | None = None,
        identity: Text = "FW102C",
    ) -> None:
        self._slot_timeout_s = slot_timeout_s
        # Lit position sensors leak light into the beam.
        self._settings = {"sensors": 0, "pcount": slots, "speed": fast}
        super().__init__("FW102C", port, baudrate, timeout_s, identity)

    def _prepare(self) -> None:
        for key, value in self._settings.items():
            if value is not None:
                self._ensure(key, int(value))
        self._slots = range(1, self._ask_choice("pcount?", range(1, 13)) + 1)

    def move_to(self, slot: int) -> None:
        """Go to a slot, and return on arrival."""
        count = len(self._slots)
        if slot not in self._slots:
            raise InputError(f"{self._link.name}: it has no slot {slot}: ask for 1 to {count}")
        with self._conversation():
            forward = (slot - self._position()) % count
            timeout_s = self._timeout_s + min(forward, count - forward) * self._slot_timeout_s
            deadline = time.monotonic() + timeout_s
            self._exchange(f"pos={int(slot)}", timeout_s)
            # Only one source says that the prompt waits for the end of the move.
            while (reached := self._position()) != slot:
                if time.monotonic() > deadline:
                    raise self._link.error(
                        f"it stopped at slot {reached}, not {slot}: check that it turns freely"
                    )
                time.sleep(POLL_S)

    def slot(self) -> int:
        """The slot that is in the beam."""
        with self._conversation():
            return self._position()

    def _position(self) -> int:
        return self._ask_choice("pos?", self._slots)
