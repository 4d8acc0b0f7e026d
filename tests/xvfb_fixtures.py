"""A private X server with two monitors, for tests of the panel's window."""

import os
import subprocess
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
import pytest

from tests.programs import require

TOOLS = ("Xvfb", "openbox", "xrandr", "xdotool")
DESK_COLUMNS, SCREEN_SIZE = 640, "2560x1080x24"


@dataclass
class Desktop:
    """The monitor DESK is at the origin, and `add_panel` puts the monitor PANEL to its right."""

    display: str
    panel_shape: tuple[int, int] = (0, 0)

    def environment(self):
        """This process's, less whatever would send Qt to another desktop or scale it."""
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("QT_", "WAYLAND_"))}
        return kept | {"DISPLAY": self.display, "QT_QPA_PLATFORM": "xcb"}

    def run(self, *command):
        return subprocess.check_output(command, env=self.environment(), text=True, timeout=60)

    def add_panel(self, rows, columns):
        self.remove_panel()
        geometry = f"{columns}/{columns // 4}x{rows}/{rows // 4}+{DESK_COLUMNS}+0"
        self.run("xrandr", "--setmonitor", "PANEL", geometry, "none")
        self.panel_shape = (rows, columns)

    def remove_panel(self):
        if "PANEL" in self.run("xrandr", "--listmonitors"):
            self.run("xrandr", "--delmonitor", "PANEL")

    def screenshot(self):
        from PIL import ImageGrab

        return np.asarray(ImageGrab.grab(xdisplay=self.display))

    def panel_levels(self):
        """What the panel's cable carries. The three colours must agree."""
        rows, columns = self.panel_shape
        colours = self.screenshot()[:rows, DESK_COLUMNS : DESK_COLUMNS + columns]
        assert (colours == colours[..., :1]).all(), "the panel is not grey"
        return colours[..., 0]


@contextmanager
def _running(command, **options):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.fixture(scope="session")
def x_server(tmp_path_factory):
    require(*TOOLS)
    pytest.importorskip("PySide6", reason="it needs the extra panel")
    server = [
        "Xvfb",
        "-displayfd",
        "1",
        "-nolisten",
        "tcp",
        "-noreset",
        "-screen",
        "0",
        SCREEN_SIZE,
    ]
    with ExitStack() as stack:
        number = stack.enter_context(_running(server, stdout=subprocess.PIPE)).stdout.readline()
        assert number.strip(), "Xvfb did not start"
        desktop = Desktop(f":{int(number)}")
        desktop.run("xrandr", "--setmonitor", "*DESK", f"{DESK_COLUMNS}/160x480/120+0+0", "screen")
        home = tmp_path_factory.mktemp("openbox")
        environment = desktop.environment() | {"HOME": str(home)}
        manager = ["openbox", "--sm-disable", "--startup", f"touch {home / 'ready'}"]
        stack.enter_context(_running(manager, env=environment, stdout=subprocess.DEVNULL))
        deadline = time.monotonic() + 60
        while not (home / "ready").exists():
            assert time.monotonic() < deadline, "openbox did not start"
            time.sleep(0.02)
        yield desktop


@pytest.fixture
def desktop(x_server, monkeypatch):
    """DISPLAY points at it, and PANEL has sim-small's 270 rows and 480 columns."""
    environment = x_server.environment()
    for name in os.environ.keys() - environment.keys():
        monkeypatch.delenv(name)
    for name in ("DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.setenv(name, environment[name])
    x_server.add_panel(270, 480)
    return x_server
