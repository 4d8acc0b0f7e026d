"""What the emulators share: a wire that can be made to misbehave."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

REMEMBERED_COMMANDS = 1000


@dataclass
class Faults:
    """Misbehaviour, switchable while the emulator is served.

    piece_bytes: if set, everything is sent in pieces of this size, `piece_gap_s` apart.
    leftover: sent once, ahead of whatever is sent next.
    lost_prompt: prompts lack their ">".
    refuse: commands that start with this get an error reply, and are not obeyed.
    unanswered: commands that start with this are obeyed, but their reply is lost.
    late_s: the next reply is held back this long.
    silent: nothing is heard, and nothing is sent.
    jammed: the mechanism does not move.
    """

    piece_bytes: int | None = None
    piece_gap_s: float = 0.001
    leftover: bytes = b""
    lost_prompt: bool = False
    refuse: str | None = None
    unanswered: str | None = None
    late_s: float = 0.0
    silent: bool = False
    jammed: bool = False


class Emulator(ABC):
    """`on_change` gets each new physical state, from the serving thread, before the reply goes.

    `time_scale` multiplies the mechanical times: 0 makes moves instant.
    """

    power_up_bytes = b""

    def __init__(
        self, on_change: Callable[[Any], object] | None = None, time_scale: float = 1.0
    ) -> None:
        self.faults = Faults()
        self.commands: deque[str] = deque(maxlen=REMEMBERED_COMMANDS)
        self._on_change = on_change or (lambda state: None)
        self._time_scale = time_scale

    def receive(self, data: bytes) -> Iterator[bytes]:
        """What the device sends in answer, each piece when it is due."""
        if self.faults.silent:
            return
        for reply in self._hear(data.decode("latin-1")):
            leftover, self.faults.leftover = self.faults.leftover, b""
            yield from self._in_pieces(leftover + reply.encode("latin-1"))

    def cut_power(self) -> None:
        """Be as the device is once its power has gone off and come on again."""
        raise NotImplementedError

    @abstractmethod
    def _hear(self, text: str) -> Iterator[str]:
        """Gather text into commands, and answer each one that is complete."""

    @abstractmethod
    def _obey(self, command: str) -> Iterator[str]:
        """Carry out one command, and give its replies."""

    @abstractmethod
    def _refusal(self) -> str:
        """The device's error reply."""

    def _answer(self, command: str) -> Iterator[str]:
        self.commands.append(command)
        refused = _applies(self.faults.refuse, command)
        for reply in [self._refusal()] if refused else self._obey(command):
            late_s, self.faults.late_s = self.faults.late_s, 0.0
            if late_s:
                time.sleep(late_s)
            if not _applies(self.faults.unanswered, command):
                yield reply

    def _travel(self, seconds: float) -> None:
        if seconds * self._time_scale > 0:
            time.sleep(seconds * self._time_scale)

    def _in_pieces(self, data: bytes) -> Iterator[bytes]:
        size = self.faults.piece_bytes
        if not size:
            yield data
            return
        for start in range(0, len(data), size):
            yield data[start : start + size]
            time.sleep(self.faults.piece_gap_s)


def _applies(prefix: str | None, command: str) -> bool:
    return prefix is not None and command.startswith(prefix)
