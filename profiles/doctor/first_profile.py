"""The example profile, with what a survey leaves in no doubt filled in."""

import json
import re
from typing import Any

from profiles.doctor.survey import Survey
from profiles.profile import BUILTIN_FOLDER

PARTS_OF_DRIVER = {
    "lcc25": ("input_rotator", "output_rotator"),
    "ell14": ("polarizer",),
    "sc10": ("shutter",),
    "fw102c": ("filter_wheel",),
}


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
