"""The Thorlabs devices that speak the prompt dialect: LCC25, FW102C and SC10."""

import math
import re
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sim_iocs.emulators.base import Emulator

NOT_DEFINED = "Command error CMD_NOT_DEFINED\n\r"
ARG_INVALID = "Command error CMD_ARG_INVALID\n\r"


@dataclass(frozen=True)
class Between:
    low: float
    high: float

    def __contains__(self, value: Any) -> bool:
        return bool(self.low <= value <= self.high)


VOLTS = Between(0, 25)
FLAG = range(2)


class PromptEmulator(Emulator):
    """`settings` holds what `key=` writes and `key?` reads. A float reads with three decimals."""

    power_up_bytes = b"> "
    identity: str
    identity_query = "*idn?"
    power_up_settings: Mapping[str, float]
    allowed: Mapping[str, Container[float]]

    def __init__(
        self, on_change: Callable[[Any], object] | None = None, time_scale: float = 1.0
    ) -> None:
        super().__init__(on_change, time_scale)
        self.settings = dict(self.power_up_settings)
        self._line = ""

    def _hear(self, text: str) -> Iterator[str]:
        for piece in re.findall(r"[^\r]*\r|[^\r]+", text):
            yield piece
            self._line += piece
            if self._line.endswith("\r"):
                command, self._line = self._line[:-1], ""
                yield from self._answer(command)

    def _obey(self, command: str) -> Iterator[str]:
        key, equals, argument = command.partition("=")
        if command == self.identity_query:
            answer = self.identity + "\r"
        elif equals:
            answer = self._write(key, argument)
        elif command.endswith("?") and command[:-1] in self.settings:
            value = self.settings[command[:-1]]
            answer = f"{value:.3f}\r" if isinstance(value, float) else f"{value}\r"
        else:
            answer = self._act(command)
        yield answer + self._prompt()

    def _refusal(self) -> str:
        return ARG_INVALID + self._prompt()

    def _prompt(self) -> str:
        return " " if self.faults.lost_prompt else "> "

    def _write(self, key: str, argument: str) -> str:
        if key not in self.allowed:
            return NOT_DEFINED
        try:
            value = round(type(self.power_up_settings[key])(argument), 3)
        except ValueError:
            return ARG_INVALID
        return self._set(key, value) if value in self.allowed[key] else ARG_INVALID

    def _set(self, key: str, value: float) -> str:
        self.settings[key] = value
        return ""

    def _act(self, word: str) -> str:
        return "" if word == "save" else NOT_DEFINED


class LCC25Emulator(PromptEmulator):
    """Reports the RMS volts across the cell. It wakes with its output off, set to alternate."""

    identity = "THORLABS LCC25 vers 1.01"
    power_up_settings: Mapping[str, float] = {
        "volt1": 0.0, "volt2": 0.0, "mode": 0, "enable": 0, "freq": 10.0, "extern": 0, "remote": 0,
    }  # fmt: skip
    allowed: Mapping[str, Container[float]] = {
        "volt1": VOLTS, "volt2": VOLTS, "mode": range(3), "enable": FLAG,
        "freq": Between(0.5, 150), "extern": FLAG, "remote": FLAG,
    }  # fmt: skip

    @property
    def volts(self) -> float:
        first, second = self.settings["volt1"], self.settings["volt2"]
        by_mode = (math.hypot(first, second) / math.sqrt(2), first, second)
        return by_mode[int(self.settings["mode"])] if self.settings["enable"] else 0.0

    def cut_power(self) -> None:
        """It keeps its presets."""
        self.settings |= {"enable": 0, "mode": 0}
        self._on_change(self.volts)

    def _set(self, key: str, value: float) -> str:
        before = self.volts
        self.settings[key] = value
        if self.volts != before:
            self._on_change(self.volts)
        return ""


class FW102CEmulator(PromptEmulator):
    """Reports the slot, counted from 1, on arrival. `settings["pcount"] = 12` gives 12 slots."""

    identity = "THORLABS FW102C/FW212C Filter Wheel version 1.07"
    power_up_settings: Mapping[str, float] = {
        "pos": 1, "pcount": 6, "speed": 1, "sensors": 1, "trig": 0, "baud": 1,
    }  # fmt: skip
    allowed: Mapping[str, Container[float]] = {
        "pos": range(1, 13), "pcount": (6, 12), "speed": FLAG, "sensors": FLAG, "trig": FLAG,
        "baud": FLAG,
    }  # fmt: skip

    @property
    def slot(self) -> int:
        return int(self.settings["pos"])

    def cut_power(self) -> None:
        """The wheel goes to its first slot."""
        self.settings["pos"] = 1
        self._on_change(self.slot)

    def _set(self, key: str, value: float) -> str:
        if key != "pos":
            return super()._set(key, value)
        count = self.settings["pcount"]
        if value > count:
            return ARG_INVALID
        forward = (value - self.slot) % count
        if forward and not self.faults.jammed:
            self._travel(min(forward, count - forward) * (1.0 if self.settings["speed"] else 2.0))
            self.settings["pos"] = value
            self._on_change(self.slot)
        return ""


class SC10Emulator(PromptEmulator):
    """Reports whether the shutter is open. It wakes closed."""

    identity = "THORLABS SC10 VERSION 1.07"
    identity_query = "id?"
    power_up_settings: Mapping[str, float] = {"mode": 1, "ens": 0, "closed": 1, "interlock": 0}
    allowed: Mapping[str, Container[float]] = {"mode": range(1, 6)}
    blade_s = 0.01

    @property
    def is_open(self) -> bool:
        return not self.settings["closed"]

    def cut_power(self) -> None:
        """A spring closes the blade."""
        self.settings |= {"ens": 0, "closed": 1}
        self._on_change(self.is_open)

    def _act(self, word: str) -> str:
        if word != "ens":
            return super()._act(word)
        self.settings["ens"] = 1 - self.settings["ens"]
        opens = bool(self.settings["ens"] and not self.settings["interlock"])
        if opens != self.is_open and not self.faults.jammed:
            self._travel(self.blade_s)
            self.settings["closed"] = int(not opens)
            self._on_change(opens)
        return ""
