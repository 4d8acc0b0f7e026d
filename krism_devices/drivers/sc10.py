"""The Thorlabs SC10 shutter controller."""

from typing import Literal

from krism_devices.drivers.common import Count, Seconds, Text
from krism_devices.drivers.serial_link import NoReply, PromptDriver, Refused
from krism_devices.threads import wait_until

MANUAL_MODE = 1


class SC10(PromptDriver):
    """A shutter in manual mode.

    Args:
        port: A serial port, or a pyserial URL.
        baudrate: Of the link.
        timeout_s: For one reply.
        use_sensor: Confirm each move with `closed?`, where the controller knows that query.
        identity: Text that the device's identity must contain.
        identity_query: The one query to ask for that. By default both are tried.
    """

    def __init__(
        self,
        port: Text,
        *,
        baudrate: Count = 9600,
        timeout_s: Seconds = 2.0,
        use_sensor: bool = True,
        identity: Text = "SC10",
        identity_query: Literal["id?", "*idn?"] | None = None,
    ) -> None:
        self._use_sensor = use_sensor
        queries = (identity_query,) if identity_query else ("id?", "*idn?")
        super().__init__("SC10", port, baudrate, timeout_s, identity, queries)

    def _prepare(self) -> None:
        self._ensure("mode", MANUAL_MODE)
        try:
            if self._use_sensor:
                self._exchange("closed?")
        except Refused:
            self._use_sensor = False

    def set_open(self, is_open: bool) -> None:
        """Open the shutter if `is_open`, or else close it, and return when that is done."""
        with self._conversation():
            if self._ask_flag("ens?") != bool(is_open):
                self._toggle()
            if not wait_until(lambda: self._has_reached(bool(is_open)), self._timeout_s):
                raise self._link.error(
                    f"the shutter did not {'open' if is_open else 'close'}: "
                    "check the key switch, the interlock and the shutter's cable"
                )

    def is_open(self) -> bool:
        """Whether light passes."""
        with self._conversation():
            return not self._ask_flag("closed?") if self._use_sensor else self._ask_flag("ens?")

    def _toggle(self) -> None:
        """Never sent twice: if only the reply was lost, a second toggle would undo the first."""
        try:
            self._exchange("ens")
        except NoReply:
            self._synchronise()

    def _has_reached(self, is_open: bool) -> bool:
        if self._ask_flag("ens?") != is_open:
            return False
        return not self._use_sensor or self._ask_flag("closed?") != is_open
