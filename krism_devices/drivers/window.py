"""An LCoS panel that the computer sees as a monitor."""

import json
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from krism.errors import HardwareError
from krism_devices.drivers.common import (
    Count,
    Hung,
    Seconds,
    Text,
    Watchdog,
    install_command,
    require_levels,
)

PROGRAM = Path(__file__).with_name("window_process.py")
EXIT_S = 2.0
LISTING_S = 20.0
# What Qt's X11 plugin links to, beyond what these themselves pull in, on Debian and Ubuntu.
LINUX_PACKAGES = (
    *("libdbus-1-3", "libegl1", "libfontconfig1", "libgl1", "libglib2.0-0", "libxcb-cursor0"),
    *("libxcb-icccm4", "libxcb-keysyms1", "libxcb-shape0", "libxkbcommon-x11-0"),
)


class PanelWindow:
    """A borderless window that fills the named monitor, from a process of its own.

    Qt needs a main thread that is never busy. The process ends when its input closes, so it
    cannot outlive this one.

    Args:
        monitor: Its name, such as "HDMI-1".
        rows: If given, another height is refused.
        columns: If given, another width is refused.
        wait_for_refresh: Return from `show` only once the display has had time to scan it out.
        timeout_s: For showing a pattern.
        open_timeout_s: For starting the window.
    """

    def __init__(
        self,
        monitor: Text,
        *,
        rows: Count | None = None,
        columns: Count | None = None,
        wait_for_refresh: bool = True,
        timeout_s: Seconds = 4.0,
        open_timeout_s: Seconds = 20.0,
    ) -> None:
        self._name = f"panel on monitor {monitor!r}"
        _require_qt()
        self._timeout_s = timeout_s
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (it lives until close)
        self._process: Any = subprocess.Popen(
            [
                sys.executable,
                "-P",
                str(PROGRAM),
                json.dumps([monitor, rows, columns, wait_for_refresh]),
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
        )
        self._watchdog = Watchdog()
        try:
            found = self._request(b"", open_timeout_s)
        except BaseException:
            self.close()
            raise
        self._shape = (found["rows"], found["columns"])

    def shape(self) -> tuple[int, int]:
        return self._shape

    def show(self, levels: np.ndarray) -> None:
        """Returns once the display has been sent the picture. The panel settles after that."""
        self._request(require_levels(levels, self._shape, self._name).tobytes(), self._timeout_s)

    def close(self) -> None:
        if not self._log.closed:
            self._process.kill()
            self._process.wait()
            self._watchdog.finish(self._close_pipes, EXIT_S)
            self._log.close()

    def _request(self, picture: bytes, timeout_s: float) -> dict[str, Any]:
        if self._log.closed:
            raise HardwareError(f"{self._name}: the driver is closed: open a new one")
        try:
            reply = self._watchdog.call(partial(self._exchange, picture), timeout_s)
        except Hung:
            reply = {"error": "its window does not answer: unlock the desktop, then try again"}
        if "error" in reply:
            raise HardwareError(f"{self._name}: {reply['error']}")
        return reply

    def _exchange(self, picture: bytes) -> dict[str, Any]:
        with suppress(OSError):
            self._process.stdin.write(picture)
            self._process.stdin.flush()
        for line in self._process.stdout:
            if line.startswith(b"{"):  # a graphics driver may print, too
                return dict(json.loads(line))
        return {"error": self._why_it_ended()}

    def _why_it_ended(self) -> str:
        self._log.seek(0)
        return _explain(self._log.read())

    def _close_pipes(self) -> None:
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe.close()


def find_monitors() -> list[dict[str, Any]]:
    """Each monitor's `name`, `rows`, `columns`, `refresh_hz`, and whether it is `primary`."""
    _require_qt()
    command = [sys.executable, "-P", str(PROGRAM)]
    try:
        ended = subprocess.run(command, capture_output=True, timeout=LISTING_S, check=False)
    except subprocess.TimeoutExpired:
        raise HardwareError("the desktop does not answer: unlock it") from None
    for line in ended.stdout.splitlines():
        if line.startswith(b"{"):
            return list(json.loads(line)["monitors"])
    raise HardwareError(_explain(ended.stderr))


def _require_qt() -> None:
    if find_spec("PySide6") is None:
        raise HardwareError(f"the panel's window needs PySide6: run {install_command('panel')}")


def _explain(errors: bytes) -> str:
    log = errors.decode(errors="replace").strip()
    if "could not connect to display" in log:
        return "there is no desktop to open it on: start the IOC from one, or set DISPLAY"
    if "platform plugin" in log or "ImportError" in log:
        return (
            f"Qt cannot start ({log.splitlines()[-1 if 'ImportError' in log else 0]}): on Debian "
            f"or Ubuntu, run sudo apt install {' '.join(LINUX_PACKAGES)}"
        )
    last_words = f" ({log.splitlines()[-1]})" if log else ""
    return f"its window has gone{last_words}: check the monitor's cable, then try again"
