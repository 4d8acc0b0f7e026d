"""Thorlabs' prompt dialect: the device echoes a command, answers, and prompts with "> "."""

import re
import time

from krism.errors import HardwareError
from krism_devices.drivers.serial_link import SerialDriver

GREETING_S = 0.3
ANY_PROMPT = re.compile(rb"[>\r] ")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)")


class Refused(HardwareError):
    """The device answered with one of its CMD_ errors."""


def reply_pattern(command: str) -> re.Pattern[bytes]:
    """The echo, the answer (group 1) and the prompt. What precedes the echo is stale.

    A prompt starts a line, and may have lost its ">". A query's answer is never empty, so a space
    straight after its echo is padding.
    """
    answer = rb"([^>]*?[^>\s][^>]*?)" if command.endswith("?") else rb"([^>]*?)"
    return re.compile(re.escape(command.encode()) + rb"\r" + answer + rb"(?:>|(?<=[\r\n])) ")


class PromptDriver(SerialDriver):
    def __init__(
        self,
        model: str,
        port: str,
        baudrate: int,
        timeout_s: float,
        identity: str,
        identity_queries: tuple[str, ...] = ("*idn?",),
    ) -> None:
        self._identity = identity
        self._identity_queries = identity_queries
        super().__init__(model, port, baudrate, timeout_s)

    def _synchronise(self) -> None:
        self._link.discard_input()
        self._link.write("\r")
        self._link.expect(ANY_PROMPT, time.monotonic() + min(GREETING_S, self._timeout_s))
        self._link.discard_input(quiet_first=True)
        found = self._ask_identity()
        if self._identity.lower() not in found.lower():
            raise self._link.error(
                f"the device there answers {found!r}, not {self._identity}: "
                "correct the port in the profile"
            )

    def _ask_identity(self) -> str:
        for query in self._identity_queries:
            try:
                return self._exchange(query)
            except Refused:
                continue
        raise self._link.error(
            f"the device there refuses {' and '.join(self._identity_queries)}, so it is no "
            f"{self._identity}: correct the port in the profile"
        )

    def _exchange(self, command: str, timeout_s: float | None = None) -> str:
        timeout_s = timeout_s or self._timeout_s
        self._link.discard_input()
        self._link.write(command + "\r")
        reply = self._link.expect(reply_pattern(command), time.monotonic() + timeout_s)
        if reply is None and b"CMD_" not in self._link.unread:
            raise self._link.no_reply(command, timeout_s)
        answer = (reply[1] if reply else self._link.unread).decode("ascii", "replace").strip()
        if refusal := re.search(r"CMD_\w*", answer):
            raise Refused(
                f"{self._link.name}: it refused {command!r} with {refusal[0]}: "
                "check the value, and that the profile names the right device"
            )
        return answer

    def _ask_number(self, query: str) -> str:
        """The number as it was sent, so that its precision is known."""
        answer = self._exchange(query)
        if not NUMBER.fullmatch(answer):
            raise self._garbled(query, answer)
        return answer

    def _ask_choice(self, query: str, choices: range) -> int:
        answer = self._ask_number(query)
        if float(answer) not in choices:
            raise self._garbled(query, answer)
        return int(float(answer))

    def _ask_flag(self, query: str) -> bool:
        return bool(self._ask_choice(query, range(2)))

    def _ensure(self, key: str, value: int) -> None:
        """Write a setting only if it differs, and see that it took."""
        if float(self._ask_number(f"{key}?")) == value:
            return
        self._exchange(f"{key}={value}")
        if float(found := self._ask_number(f"{key}?")) != value:
            raise self._link.error(
                f"{key} stays at {found} after {key}={value}: switch the device off and on"
            )

    def _garbled(self, query: str, answer: str) -> HardwareError:
        return self._link.error(
            f"it answered {query!r} with {answer[:60]!r}: check the cable and the baud rate"
        )
