"""The program behind `PanelWindow`.

It reads pictures, one byte a pixel, from standard input. It answers its start and each picture
with one line of JSON, which has "error" if it failed. It imports nothing of KRISM, to start fast.
With no argument, it lists the monitors and ends.
"""

import ctypes
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import NoReturn

from PySide6.QtCore import QEvent, QEventLoop, QRect, Qt, QTimer, Signal
from PySide6.QtGui import (
    QBackingStore,
    QGuiApplication,
    QImage,
    QPainter,
    QRegion,
    QScreen,
    QWindow,
)

APPEAR_S = 10.0
USUAL_REFRESH_HZ = 60.0
KEEP_AWAKE_MS = 1000
WINDOWS_DISPLAY_AND_SYSTEM_REQUIRED = 0x3


class Refusal(Exception):
    """The pixels would not reach the panel as they are."""


def find_screen(monitor: str, rows: int | None, columns: int | None) -> QScreen:
    screens = QGuiApplication.screens()
    named = [screen for screen in screens if screen.name() == monitor]
    if len(named) != 1:
        found = ", ".join(f"{s.name()!r} ({s.size().width()}x{s.size().height()})" for s in screens)
        raise Refusal(
            f"{len(named) or 'no'} monitors have that name (found: {found}): extend the desktop "
            "onto the panel, and correct monitor in the profile"
        )
    screen = named[0]
    width, height = screen.size().width(), screen.size().height()
    if screen.devicePixelRatio() != 1:
        raise Refusal(
            f"the desktop scales it to {screen.devicePixelRatio():.0%}: "
            "set its scaling to 100%, and unset QT_SCALE_FACTOR"
        )
    if (columns or width, rows or height) != (width, height):
        raise Refusal(
            f"it is {width}x{height}, not {columns or width}x{rows or height}: set it to the "
            "panel's own resolution, or correct the panel's rows and columns in the profile"
        )
    if screen.depth() < 24:
        raise Refusal(f"its {screen.depth()}-bit colour cannot show 256 levels: set it to 24 bits")
    return screen


class Window(QWindow):
    picture_read = Signal()

    def __init__(self, screen: QScreen, wait_for_refresh: bool) -> None:
        super().__init__()
        self._wait_for_refresh = wait_for_refresh
        self.monitor = screen.name()
        self.rows, self.columns = screen.size().height(), screen.size().width()
        self.picture = self.incoming = bytes(self.rows * self.columns)
        self._store = QBackingStore(self)
        self.setTitle("KRISM panel")
        self.setCursor(Qt.CursorShape.BlankCursor)
        self.picture_read.connect(self._present, Qt.ConnectionType.QueuedConnection)
        self._cover(screen)

    def _cover(self, screen: QScreen) -> None:
        kind = Qt.WindowType
        flags = kind.FramelessWindowHint | kind.WindowStaysOnTopHint | kind.WindowDoesNotAcceptFocus
        self.setScreen(screen)
        self.setGeometry(screen.geometry())
        if QGuiApplication.platformName() == "xcb":
            # Unmanaged, so that no window manager can move, minimise or decorate it.
            self.setFlags(flags | kind.BypassWindowManagerHint)
            self.setVisible(True)
        else:
            self.setFlags(flags)
            self.showFullScreen()

    def event(self, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Close:
            event.ignore()
            return True
        if event.type() == QEvent.Type.Expose and self.isExposed():
            self._paint()
        return super().event(event)

    def check(self) -> None:
        """Monitors can be unplugged, rearranged and rescaled while the window is up."""
        screen = find_screen(self.monitor, self.rows, self.columns)
        if self.geometry() != screen.geometry() or not self.isExposed():
            raise Refusal("its window no longer covers it: unlock the desktop, then try again")

    def _paint(self) -> None:
        whole = QRect(0, 0, self.columns, self.rows)
        image = QImage(
            self.picture, self.columns, self.rows, self.columns, QImage.Format.Format_Grayscale8
        )
        self._store.resize(whole.size())
        self._store.beginPaint(QRegion(whole))
        with QPainter(self._store.paintDevice()) as painter:
            painter.drawImage(0, 0, image)
        self._store.endPaint()
        self._store.flush(QRegion(whole))

    def _present(self) -> None:
        self.picture = self.incoming
        try:
            self.raise_()
            self._paint()
            QGuiApplication.sync()
            if self._wait_for_refresh:
                await_refresh(self.screen())
            self.check()
        except Refusal as refusal:
            answer(error=str(refusal))
        else:
            answer()


def await_refresh(screen: QScreen) -> None:
    """Wait until a picture that the window system has just taken is all on the cable."""
    if sys.platform == "win32":
        # The compositor passes it on at the next vertical blank.
        ctypes.windll.dwmapi.DwmFlush()
    # Qt tells a raster window of no blank, but in one period the scan passes every row.
    refresh_hz = screen.refreshRate()
    time.sleep(1 / (refresh_hz if refresh_hz >= 10 else USUAL_REFRESH_HZ))


def describe(screen: QScreen) -> dict[str, object]:
    size = screen.size() * screen.devicePixelRatio()
    return {
        "name": screen.name(),
        "rows": size.height(),
        "columns": size.width(),
        "refresh_hz": screen.refreshRate(),
        "primary": screen == QGuiApplication.primaryScreen(),
    }


def answer(**fields: object) -> None:
    print(json.dumps(fields), flush=True)


def read_pictures(window: Window) -> NoReturn:
    size = window.rows * window.columns
    while len(picture := sys.stdin.buffer.read(size)) == size:
        window.incoming = picture
        window.picture_read.emit()
    os._exit(0)  # the parent has gone, however it went


def idle_timer_reset() -> Callable[[], object]:
    """A function that keeps the screen saver and display sleep away for a while."""
    if sys.platform == "win32":
        keep_awake = ctypes.windll.kernel32.SetThreadExecutionState
        return lambda: keep_awake(WINDOWS_DISPLAY_AND_SYSTEM_REQUIRED)
    if QGuiApplication.platformName() != "xcb":
        return lambda: None
    xlib = ctypes.CDLL("libX11.so.6")
    xlib.XOpenDisplay.restype = ctypes.c_void_p
    display = ctypes.c_void_p(xlib.XOpenDisplay(None))
    return lambda: (xlib.XResetScreenSaver(display), xlib.XFlush(display))


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's business
    application = QGuiApplication(["krism-panel"])
    application.setQuitOnLastWindowClosed(False)
    if len(sys.argv) == 1:
        answer(monitors=[describe(screen) for screen in application.screens()])
        os._exit(0)
    *wanted, wait_for_refresh = json.loads(sys.argv[1])
    try:
        window = Window(find_screen(*wanted), wait_for_refresh)
        threading.Thread(target=read_pictures, args=[window], daemon=True).start()
        stay_awake = QTimer(application)
        stay_awake.timeout.connect(idle_timer_reset())
        stay_awake.start(KEEP_AWAKE_MS)
        deadline = time.monotonic() + APPEAR_S
        while not window.isExposed() and time.monotonic() < deadline:
            application.processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)
        application.sync()
        window.check()
    except Refusal as refusal:
        answer(error=str(refusal))
        os._exit(1)  # Python's own exit would wait on the thread that reads
    answer(rows=window.rows, columns=window.columns)
    application.exec()
    os._exit(0)


if __name__ == "__main__":
    main()
