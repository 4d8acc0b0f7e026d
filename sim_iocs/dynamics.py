"""What a part is doing at any instant, given when it was told what."""

import math
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

# Older commands are forgotten, and the oldest that is kept counts as settled.
REMEMBERED = 12
TIME_CONSTANTS = 4.0


@dataclass(frozen=True)
class Command(Generic[T]):
    """The part starts to follow at `start_s`, and is exactly there from `end_s`."""

    value: T
    start_s: float
    end_s: float

    def remaining(self, at_s: float) -> float:
        """The share of the way still to go: an exponential, lowered to reach zero."""
        if at_s >= self.end_s:
            return 0.0
        elapsed = (at_s - self.start_s) / (self.end_s - self.start_s)
        floor = math.exp(-TIME_CONSTANTS)
        return (math.exp(-TIME_CONSTANTS * elapsed) - floor) / (1 - floor)


class Timeline(Generic[T]):
    """A part's recent commands. One thread may add to it while others read."""

    def __init__(self, value: T) -> None:
        self._commands: tuple[Command[T], ...] = (Command(value, -math.inf, -math.inf),)

    @property
    def latest(self) -> T:
        """What the part was last told."""
        return self._commands[-1].value

    def command(self, value: T, at_s: float, settle_s: float = 0.0, delay_s: float = 0.0) -> None:
        """Tell it a value at `at_s`. It sets off `delay_s` later, and arrives `settle_s` later."""
        first, *rest = (*self._commands, Command(value, at_s + delay_s, at_s + settle_s))[
            -REMEMBERED:
        ]
        self._commands = (Command(first.value, -math.inf, -math.inf), *rest)

    def blend(self, at_s: float) -> list[tuple[T, float]]:
        """The part's state as a mixture of what it was told, newest first. The shares sum to 1."""
        mixture, unexplained = [], 1.0
        for command in reversed(self._commands):
            if command.start_s > at_s:
                continue
            remaining = command.remaining(at_s)
            mixture.append((command.value, unexplained * (1 - remaining)))
            if remaining == 0:
                break
            # An interrupted move set off from wherever the part was at that instant.
            unexplained *= remaining
            at_s = command.start_s
        return mixture

    def value(self, at_s: float) -> T:
        """What the part was last told, at an instant."""
        return self.blend(at_s)[0][0]

    def turning_points(self, start_s: float, end_s: float) -> set[float]:
        """The instants within a window at which a move starts or ends."""
        instants = (t for command in self._commands for t in (command.start_s, command.end_s))
        return {t for t in instants if start_s < t < end_s}
