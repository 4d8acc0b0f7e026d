"""A serial port whose every wait has a deadline, and the drivers' bases on top of it.

Most of Thorlabs' controllers speak one dialect: each echoes a command, answers, and prompts with
"> ".
"""

import errno
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

import serial
from serial.urlhandler import protocol_socket

from krism.errors import HardwareError

# Fixed, because pyserial reprograms the port whenever its time-out changes.
READ_SLICE_S = 0.02
KEPT_BYTES = 4096

GREETING_S = 0.3
ANY_PROMPT = re.compile(rb"[>\r] ")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)")


class NoReply(HardwareError):
    """The deadline passed. The part may still have obeyed, and may still answer."""


class SerialLink:
    def __init__(self, model: str, port: str, baudrate: int, timeout_s: float) -> None:
        self.name = f"{model} on {port}"
        self.unread = b""
        try:
            self._port = serial.serial_for_url(
                os.fspath(port),
                baudrate=baudrate,
                timeout=READ_SLICE_S,
                write_timeout=timeout_s,
                exclusive=True,
            )
        except Exception as error:  # pyserial lets termios.error, ValueError and others through
            raise self.error(_why_not_opened(error)) from error

    def error(self, message: str) -> HardwareError:
        return HardwareError(f"{self.name}: {message}")

    def no_reply(self, command: str, timeout_s: float) -> NoReply:
        heard = f" (it sent only {self.unread[-60:]!r})" if self.unread else ""
        return NoReply(
            f"{self.name}: no reply to {command!r} within {timeout_s:g} s{heard}: "
            "check its power and cable, and the port and baud rate in the profile"
        )

    def write(self, text: str) -> None:
        with self._unplugging_reported():
            self._port.write(text.encode("ascii"))

    def discard_input(self, quiet_first: bool = False) -> None:
        """Forget what has arrived; with `quiet_first`, also what is still trickling in."""
        give_up = time.monotonic() + 25 * READ_SLICE_S
        with self._unplugging_reported():
            while (quiet_first or self._port.in_waiting) and time.monotonic() < give_up:
                if not self._read():
                    break
        self.unread = b""

    def expect(self, pattern: re.Pattern[bytes], deadline: float) -> re.Match[bytes] | None:
        """Consume input up to the end of the pattern's first match. None at the deadline."""
        while not (match := pattern.search(self.unread)):
            if time.monotonic() > deadline:
                return None
            with self._unplugging_reported():
                self.unread = (self.unread + self._read())[-KEPT_BYTES:]
        self.unread = self.unread[match.end() :]
        return match

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()

    def _read(self) -> bytes:
        data = self._port.read(1)
        if data and isinstance(self._port, protocol_socket.Serial):
            # A socket's `in_waiting` is 0 or 1, but its time-out costs nothing to change.
            self._port.timeout = 0
            data += self._port.read(KEPT_BYTES)
            self._port.timeout = READ_SLICE_S
            return data
        while data and len(data) < KEPT_BYTES and (waiting := self._port.in_waiting):
            data += self._port.read(waiting)
        return data

    @contextmanager
    def _unplugging_reported(self) -> Iterator[None]:
        if not self._port.is_open:
            raise self.error("the driver is closed: open a new one")
        try:
            yield
        except OSError as error:
            raise self.error(
                f"the connection was lost ({error}): check its cable and power, then try again"
            ) from error


class SerialDriver:
    """Owns a link, and finds the conversation's place again after any failure."""

    def __init__(self, model: str, port: str, baudrate: int, timeout_s: float) -> None:
        self._link = SerialLink(model, port, baudrate, timeout_s)
        self._timeout_s = timeout_s
        self._lock = threading.RLock()
        self._in_step = False
        try:
            with self._conversation():
                self._prepare()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _synchronise(self) -> None:
        """Get past whatever either side has left unfinished, and check who answers."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Apply the settings that the driver depends on, once the part is identified."""

    @contextmanager
    def _conversation(self) -> Iterator[None]:
        with self._lock:
            if not self._in_step:
                self._synchronise()
            self._in_step = False
            yield
            self._in_step = True


def _why_not_opened(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number in (errno.EAGAIN, errno.EBUSY) or "Access is denied" in str(error):
        return "the port is in use: close the program that holds it, or give each part its own port"
    if number == errno.EACCES:
        return "no permission to open the port: on Linux, join the group dialout and log in again"
    return (
        f"cannot open the port ({error}): plug the part in and check its cable, or correct the "
        "port in the profile (`krism init --list` lists them)"
    )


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
