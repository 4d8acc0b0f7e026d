import ctypes
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from krism.errors import HardwareError, InputError
from krism_devices.drivers import window
from krism_devices.drivers.window import PanelWindow
from tests.servers import children_running

pytestmark = pytest.mark.slow


def noise(shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, dtype=np.uint8)


@pytest.fixture
def panel(desktop):
    driver = PanelWindow("PANEL", rows=270, columns=480)
    yield driver
    driver.close()


@pytest.mark.parametrize("shape", [(1080, 1920), (271, 483)])
def test_every_pixel_and_level_reaches_the_second_monitor(desktop, shape):
    desktop.add_panel(*shape)
    desk_before = desktop.screenshot()[:, :640]
    rows, columns = np.indices(shape)
    checkerboard = (255 * ((rows + columns) % 2)).astype(np.uint8)
    all_levels = ((columns + 7 * rows) % 256).astype(np.uint8)
    panel = PanelWindow("PANEL")
    try:
        assert panel.shape() == shape
        for levels in (checkerboard, all_levels, np.asfortranarray(noise(shape))):
            panel.show(levels)
            np.testing.assert_array_equal(desktop.panel_levels(), levels)
        np.testing.assert_array_equal(desktop.screenshot()[:, :640], desk_before)
    finally:
        panel.close()


class CursorImage(ctypes.Structure):
    _fields_ = (
        ("position", ctypes.c_short * 2),
        ("size", ctypes.c_ushort * 2),
        ("hot_spot", ctypes.c_ushort * 2),
        ("serial", ctypes.c_ulong),
        ("pixels", ctypes.POINTER(ctypes.c_ulong)),
    )


@pytest.fixture
def xlib(desktop):
    library = ctypes.CDLL("libX11.so.6")
    library.XOpenDisplay.restype = ctypes.c_void_p
    display = ctypes.c_void_p(library.XOpenDisplay(desktop.display.encode()))
    yield library, display
    library.XSetScreenSaver(display, 0, 0, 0, 0)
    library.XCloseDisplay(display)


def pointer_is_visible(display):
    """A screenshot never holds the pointer, so ask the server for its picture."""
    fixes = ctypes.CDLL("libXfixes.so.3")
    fixes.XFixesGetCursorImage.restype = ctypes.POINTER(CursorImage)
    cursor = fixes.XFixesGetCursorImage(display).contents
    return any(pixel >> 24 & 0xFF for pixel in cursor.pixels[: cursor.size[0] * cursor.size[1]])


def test_it_hides_the_pointer_and_ignores_clicks_and_keys(desktop, panel, xlib):
    levels = noise(panel.shape())
    panel.show(levels)
    desktop.run("xdotool", "mousemove", "100", "100")
    assert pointer_is_visible(xlib[1])
    desktop.run("xdotool", "mousemove", "800", "100", "click", "1", "click", "3")
    assert not pointer_is_visible(xlib[1])
    desktop.run("xdotool", "key", "Escape", "alt+F4", "super+d")
    desktop.run("xdotool", "keydown", "alt", "mousedown", "1", "mousemove", "900", "200")
    desktop.run("xdotool", "mouseup", "1", "keyup", "alt")
    np.testing.assert_array_equal(desktop.panel_levels(), levels)
    panel.show(~levels)
    np.testing.assert_array_equal(desktop.panel_levels(), ~levels)


def test_the_screen_saver_stays_away_while_it_idles(desktop, panel, xlib):
    library, display = xlib
    levels = noise(panel.shape())
    panel.show(levels)
    library.XResetScreenSaver(display)
    library.XSetScreenSaver(display, 4, 0, 0, 1)  # paint over everything after 4 idle seconds
    library.XSync(display, 0)
    time.sleep(5)
    np.testing.assert_array_equal(desktop.panel_levels(), levels)
    panel.show(~levels)
    np.testing.assert_array_equal(desktop.panel_levels(), ~levels)


@pytest.mark.parametrize(
    ("keys", "environment", "message"),
    [
        ({"monitor": "HDMI-9"}, {}, r"no monitors have that name.*'PANEL' \(480x270\)"),
        ({"rows": 1080, "columns": 1920}, {}, "it is 480x270, not 1920x1080"),
        ({}, {"QT_SCALE_FACTOR": "1.5"}, "scales it to 150%"),
        ({}, {"DISPLAY": ""}, "no desktop"),
    ],
)
def test_it_refuses_what_would_spoil_the_pixels(desktop, monkeypatch, keys, environment, message):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(HardwareError, match=message):
        PanelWindow(**{"monitor": "PANEL"} | keys)


def test_it_names_the_extra_when_qt_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "PySide6", None)
    with pytest.raises(HardwareError, match=r"pip install .*\[panel\]"):
        PanelWindow("PANEL")


def test_wrong_levels_are_refused_and_the_picture_stays(desktop, panel):
    levels = noise(panel.shape())
    panel.show(levels)
    for wrong in (levels.T, levels.astype(float)):
        with pytest.raises(InputError, match="give uint8 of shape"):
            panel.show(wrong)
    np.testing.assert_array_equal(desktop.panel_levels(), levels)


def test_an_unplugged_monitor_is_noticed(desktop, panel):
    desktop.remove_panel()
    with pytest.raises(HardwareError, match="no monitors have that name"):
        for _ in range(50):
            panel.show(noise(panel.shape()))
            time.sleep(0.1)


@pytest.mark.parametrize(("blow", "message"), [("SIGKILL", "gone"), ("SIGSTOP", "does not answer")])
def test_a_dead_or_frozen_window_gives_a_message(desktop, blow, message):
    panel = PanelWindow("PANEL", timeout_s=1)
    (child,) = children_running(str(window.PROGRAM))
    child.send_signal(getattr(signal, blow))
    with pytest.raises(HardwareError, match=message):
        panel.show(noise(panel.shape()))
    panel.close()
    assert not child.is_running()


def test_the_window_dies_with_a_killed_parent(desktop):
    program = f"from {window.__name__} import *; p = PanelWindow('PANEL'); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", program], **pipes) as parent:
        parent.stdout.readline()
        (child,) = children_running(str(window.PROGRAM), psutil.Process(parent.pid))
        parent.kill()
    deadline = time.monotonic() + 30
    with pytest.raises(psutil.NoSuchProcess):
        while time.monotonic() < deadline:
            if child.status() == psutil.STATUS_ZOMBIE:
                raise psutil.NoSuchProcess(child.pid)
            time.sleep(0.05)


def test_a_picture_is_not_reported_shown_before_a_refresh_has_passed(panel):
    began_s = time.monotonic()
    for seed in range(6):
        panel.show(noise(panel.shape(), seed))
    assert time.monotonic() - began_s >= 6 / 61


def test_the_manual_lists_the_packages_that_the_error_names():
    page = (Path(__file__).parents[2] / "docs/guides/bring-up.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\blib[a-z]\S*\d\b", page)) == set(window.LINUX_PACKAGES)
