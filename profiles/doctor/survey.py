"""The ports, monitors and cameras that this computer sees, and a first profile that names them."""

import json
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from serial.tools import list_ports

from krism.errors import HardwareError
from krism_devices.drivers.basler import find_cameras
from krism_devices.drivers.serial_link import SerialLink
from krism_devices.drivers.window import find_monitors
from profiles.profile import BUILTIN_FOLDER

STABLE_NAMES = Path("/dev/serial/by-id")
REPLY_S = 0.4
# Each baud rate with the questions that our parts answer at it. None changes a setting.
QUESTIONS = ((115200, "\r*idn?\r"), (9600, "\r0in"), (9600, "\rid?\r*idn?\r"), (115200, "id?\r"))
ANSWERS = {"lcc25": rb"LCC25", "fw102c": rb"FW102C", "sc10": rb"SC10", "ell14": rb"0IN0E"}

PARTS_OF_DRIVER = {
    "lcc25": ("input_rotator", "output_rotator"),
    "ell14": ("polarizer",),
    "sc10": ("shutter",),
    "fw102c": ("filter_wheel",),
}


@dataclass
class Survey:
    """What was seen.

    Attributes:
        ports: Each serial port's `port` and `description`, and its `driver` if it was probed.
        monitors: Each monitor's `name`, `rows`, `columns`, `refresh_hz` and `primary`.
        cameras: Each Basler camera's `model`, `serial_number` and `transport`.
        obstacles: For each of those three that could not be listed, why not.
    """

    ports: list[dict[str, Any]] = field(default_factory=list)
    monitors: list[dict[str, Any]] = field(default_factory=list)
    cameras: list[dict[str, Any]] = field(default_factory=list)
    obstacles: dict[str, str] = field(default_factory=dict)

    def lines(self) -> Iterator[str]:
        """The listing for a person, with no control character that a device may have sent."""
        forms = {
            "ports": ("Serial ports", "{port}  {description}"),
            "monitors": ("Monitors", "{name}  {columns}x{rows} at {refresh_hz:.4g} Hz"),
            "cameras": ("Basler cameras", "{serial_number}  {model} ({transport})"),
        }
        for kind, (title, form) in forms.items():
            yield f"{title}:"
            found = [form.format(**entry) for entry in getattr(self, kind)]
            for line in found or [self.obstacles.get(kind, "none")]:
                yield "  " + "".join(mark if mark.isprintable() else " " for mark in line)


def survey(probe: Sequence[str] | None = None, gige: bool = False) -> Survey:
    """Look, without opening a port or using the network unless told to.

    Args:
        probe: Serial ports to ask for their identity. An empty list means all that are found.
        gige: Also broadcast for GigE cameras.

    Returns:
        What was seen.
    """
    transports = ["usb"] + ["gige"] * gige + ["emulator"] * ("PYLON_CAMEMU" in os.environ)
    finders: dict[str, Callable[[], list[dict[str, Any]]]] = {
        "ports": lambda: _ports(probe),
        "monitors": find_monitors,
        "cameras": lambda: [
            {"model": model, "serial_number": serial_number, "transport": transport}
            for transport in transports
            for model, serial_number in find_cameras(transport)
        ],
    }
    seen = Survey()
    for kind, find in finders.items():
        try:
            setattr(seen, kind, find())
        except HardwareError as error:
            seen.obstacles[kind] = f"not listed, as {error}"
    return seen


def _ports(probe: Sequence[str] | None) -> list[dict[str, Any]]:
    stable = {os.path.realpath(link): str(link) for link in STABLE_NAMES.glob("*")}

    def lasting(port: str) -> str:
        return stable.get(os.path.realpath(port), port)

    described = {
        lasting(port.device): f"{port.description} {port.serial_number or ''}".strip()
        for port in sorted(list_ports.comports())
    }
    asked = [] if probe is None else [lasting(port) for port in probe] or list(described)
    ports = []
    for port in dict.fromkeys([*described, *asked]):
        driver, answer = _identify(port) if port in asked else (None, "")
        description = f"{described.get(port, '')} {answer}".strip()
        ports.append({"port": port, "description": description, "driver": driver})
    return ports


def _identify(port: str) -> tuple[str | None, str]:
    known = re.compile(b"|".join(b"(?P<%b>%b)" % (k.encode(), v) for k, v in ANSWERS.items()), re.I)
    try:
        for baudrate, question in QUESTIONS:
            with closing(SerialLink("device", port, baudrate, REPLY_S)) as link:
                link.write(question)
                if found := link.expect(known, time.monotonic() + REPLY_S):
                    return found.lastgroup, f"[answers as {found.lastgroup}]"
    except HardwareError as error:
        return None, f"[{str(error).removeprefix(f'device on {port}: ').partition(':')[0]}]"
    return None, "[no answer that is known]"


def first_profile(name: str, seen: Survey) -> str:
    """The text of a profile for the instrument called `name`, with `seen` listed at its top."""
    text = (BUILTIN_FOLDER / "lab-example.toml").read_text(encoding="utf-8")
    text = _with_value(text, None, "name", name)
    # Which of two like parts is which is a guess, and the doctor checks it by the light.
    for driver, parts in PARTS_OF_DRIVER.items():
        ports = [port["port"] for port in seen.ports if port["driver"] == driver]
        for part, port in zip(parts, ports, strict=False):
            text = _with_value(text, f"drivers.{part}", "port", port)
    for part, camera in zip(("camera", "aux_camera"), seen.cameras, strict=False):
        for key in ("transport", "serial_number"):
            text = _with_value(text, f"drivers.{part}", key, camera[key])
    others = [monitor for monitor in seen.monitors if not monitor["primary"]]
    if len(others) == 1:
        text = _with_value(text, "drivers.panel", "monitor", others[0]["name"])
    listing = "".join(f"#   {line}\n" for line in seen.lines())
    return f"# When this file was made, the computer saw:\n{listing}\n{text}"


def _with_value(text: str, table: str | None, key: str, value: Any) -> str:
    start = text.index(f"\n[{table}]") if table else 0
    # A JSON string is a TOML string too, but for the one control character that it leaves bare.
    quoted = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    line = re.compile(rf'^{key} = "[^"]*"', re.MULTILINE)
    return text[:start] + line.sub(lambda _: f"{key} = {quoted}", text[start:], count=1)
