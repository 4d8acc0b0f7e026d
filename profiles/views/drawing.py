"""A view's own process. It takes in every message, and draws only the newest state."""

import io
import os
import pickle
import queue
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from matplotlib.figure import Figure

from krism_devices.drivers.common import install_command
from profiles.views import painters
from profiles.views.painters import Painter

FIGURE_INCHES = (10.0, 6.8)
_IDLE_S = 0.03
_LONGEST_WITHOUT_DRAWING_S = 1.0


class _Offscreen:
    def __init__(self) -> None:
        self._figure = Figure(FIGURE_INCHES)

    def draw(self, painter: Painter) -> bytes | None:
        painter.paint(self._figure)
        buffer = io.BytesIO()
        self._figure.savefig(buffer, format="png", dpi=90, pil_kwargs={"compress_level": 3})
        return buffer.getvalue()

    def was_just_closed(self) -> bool:
        return False

    def begin(self, title: str) -> None:
        self._figure.clear()


class _Window:
    """Once closed, it stays so until the next run."""

    def __init__(self, keys: str, reply: Callable[..., None]) -> None:
        from matplotlib import pyplot

        self._pyplot, self._keys, self._reply = pyplot, set(keys), reply
        # Matplotlib has uses of its own for most letters.
        for action, bound in pyplot.rcParams.find_all("^keymap").items():
            pyplot.rcParams[action] = [key for key in bound if key not in self._keys]
        self._figure: Any = None

    def draw(self, painter: Painter) -> bytes | None:
        if self._figure is not None:
            painter.paint(self._figure)
            self._figure.canvas.draw()
            self._figure.canvas.flush_events()
        return None

    def was_just_closed(self) -> bool:
        if self._figure is None:
            return False
        self._figure.canvas.flush_events()
        if not self._pyplot.fignum_exists(self._figure.number):
            self._figure = None
        return self._figure is None

    def begin(self, title: str) -> None:
        if self._figure is None:
            # Taking the focus would swallow the Ctrl-C that is meant for the terminal.
            self._pyplot.rcParams["figure.raise_window"] = False
            self._figure = self._pyplot.figure("KRISM", FIGURE_INCHES, dpi=90)
            if self._figure.canvas.required_interactive_framework is None:
                raise RuntimeError(f"there is no window toolkit; run {install_command('panel')}")
            self._figure.canvas.mpl_connect("key_press_event", self._pressed)
            self._figure.show()
        self._figure.clear()

    def _pressed(self, event: Any) -> None:
        if event.key in self._keys:
            self._reply("key", 0, event.key)


def _read(messages: "queue.Queue[Any]") -> None:
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            messages.put(pickle.load(sys.stdin.buffer))
    # The session is gone.
    os._exit(0)


def _serve(painter: Painter, outlet: _Offscreen | _Window, reply: Any) -> None:
    messages: queue.Queue[Any] = queue.Queue(maxsize=8)
    threading.Thread(target=_read, args=(messages,), daemon=True).start()
    count = 0
    while True:
        before, draw_by = count, time.monotonic() + _LONGEST_WITHOUT_DRAWING_S
        while not messages.empty() and time.monotonic() < draw_by:
            method, arguments = messages.get()
            getattr(painter, method)(*arguments)
            if method == "begin":
                outlet.begin(*arguments)
            count += 1
        if painter.advance() or count > before:
            reply("drawn" if painter.is_busy() else "finished", count, outlet.draw(painter))
        time.sleep(_IDLE_S)
        if outlet.was_just_closed():
            reply("closed", count, None)


def main(painter_name: str, outlet: str) -> None:
    # A library that prints must not spoil the replies.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def reply(*message: Any) -> None:
        pickle.dump(message, replies)
        replies.flush()

    try:
        painter = getattr(painters, painter_name)()
        _serve(painter, _Window(painter.keys, reply) if outlet == "window" else _Offscreen(), reply)
    except Exception as error:
        reply("failed", 0, str(error) or repr(error))
        raise


if __name__ == "__main__":
    main(*sys.argv[1:])
