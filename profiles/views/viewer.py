"""The session's end of a view, which appears in a window, in a notebook's cell, or in a file.

Drawing holds Python's lock for a good part of a second, so a thread would stall the run. A view
therefore draws in a process of its own, and `send` only queues.
"""

import atexit
import os
import pickle
import queue
import subprocess
import sys
import warnings
from base64 import b64encode
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Condition, Thread
from typing import Any, Self, TypeVar

from krism.errors import InputError, KrismError, KrismWarning
from krism.files.atomic import check_writable, drafts_of
from krism.files.source import PathLike
from krism.report.page import in_notebook

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_END = None
_WINDOWLESS_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")

View = TypeVar("View", bound="Viewer")


def has_screen() -> bool:
    """Whether a view can be seen without a file: in a notebook, or on a desktop."""
    if in_notebook():
        return True
    if os.environ.get("MPLBACKEND", "").lower() in _WINDOWLESS_BACKENDS:
        return False
    desktop = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return sys.platform in ("win32", "darwin") or bool(desktop)


class Viewer:
    """Has a painter of `profiles.views.painters` draw in a process of its own.

    Attributes:
        picture: The newest drawing as a PNG, unless it goes to a window.
        window_is_closed: Whether the user has closed the window since this picture began.
        keys: Those of the painter's keys that were pressed in the window, oldest first.
    """

    def __init__(self, painter: str, png: PathLike | None, low_priority: bool) -> None:
        if png is None and not has_screen():
            raise InputError('there is no screen; draw to a file with png="view.png"')
        self.picture: bytes | None = None
        self.window_is_closed = False
        self.keys: deque[str] = deque()
        self._png = None if png is None else check_writable(png, overwrite=True).resolve()
        self._in_notebook = png is None and in_notebook()
        self._cell: Any = None
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._progress = Condition()
        self._sent = self._drawn = self._begun_at = 0
        self._ended = False
        self._process = _start(painter, png is None and not self._in_notebook, low_priority)
        self._threads = [Thread(target=work, daemon=True) for work in (self._feed, self._listen)]
        for thread in self._threads:
            thread.start()
        atexit.register(self.close)

    @property
    def backlog(self) -> int:
        """How many messages the drawing process has not taken yet."""
        return 0 if self._ended else self._queue.qsize()

    @property
    def has_begun(self) -> bool:
        """Whether anything has been given to draw."""
        return self._sent > 0

    def begin(self, title: str) -> None:
        """Start a new picture."""
        self._begun_at, self.window_is_closed = self._sent, False
        if self._in_notebook and not self._ended:
            from IPython.display import display

            # The picture stays in the cell that began the run, and goes on after that has ended.
            self._cell = display({"text/plain": "waiting for frames"}, raw=True, display_id=True)
        self.send("begin", title)

    def send(self, method: str, *arguments: Any) -> None:
        """Have a method of the painter called. This never waits."""
        if not self._ended:
            self._sent += 1
            self._queue.put((method, arguments))

    def wait(self, timeout_s: float = 120.0) -> bool:
        """Wait until everything so far is drawn, and tell whether it is."""
        with self._progress:
            self._progress.wait_for(lambda: self._drawn >= self._sent or self._ended, timeout_s)
            return self._drawn >= self._sent

    def linger(self) -> None:
        """Wait until the user has closed the window."""
        with self._progress:
            # Ctrl-C cannot break an endless wait on Windows.
            while not (self.window_is_closed or self._ended):
                self._progress.wait(0.1)

    def close(self) -> None:
        """End the view. A file first gets its last picture."""
        atexit.unregister(self.close)
        try:
            if self._png is not None:
                self.wait()
        finally:
            self._end()
            self._process.kill()
            self._process.wait()
            for thread in self._threads:
                thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _feed(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError), self._process.stdin as pipe:
            while (message := self._queue.get()) is not _END:
                pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
                pipe.flush()

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as pipe:
            try:
                while True:
                    self._receive(*pickle.load(pipe))
            except (EOFError, pickle.UnpicklingError):
                self._end("its process ended")
            except KrismError as error:
                self._end(str(error))

    def _receive(self, kind: str, count: int, content: Any) -> None:
        if kind == "failed":
            raise KrismError(content)
        # What concerns an earlier run must not reach this run's cell, or end this run.
        is_current = count > self._begun_at
        if kind == "closed":
            self.window_is_closed = is_current
        elif kind == "key":
            self.keys.append(content)
        elif content is not None:
            self.picture = content
            if self._png is not None:
                with drafts_of(self._png, overwrite=True) as (draft,):
                    draft.write_bytes(content)
            if self._cell is not None and is_current:
                self._cell.update({"image/png": b64encode(content).decode()}, raw=True)
        if kind == "finished":
            with self._progress:
                self._drawn = count
                self._progress.notify_all()

    def _end(self, cause: str | None = None) -> None:
        with self._progress:
            if cause and not self._ended:
                message = f"the view has stopped, but runs go on without it: {cause}"
                warnings.warn(message, KrismWarning, stacklevel=2)
            self._ended = True
            self._progress.notify_all()
        self._queue.put(_END)


@contextmanager
def on_show(
    view_class: Callable[..., View], png: PathLike | None = None, **options: Any
) -> Iterator[View | None]:
    """A view for the length of a command. At a terminal, its window stays until it is closed.

    Args:
        view_class: Such as `LiveView`.
        png: A file to draw into, in place of a window.
        **options: The view's other arguments.

    Yields:
        The view, or None with a warning if there is neither a screen nor a file.
    """
    if png is None and not has_screen():
        warnings.warn("there is no screen, so there is no live view", KrismWarning, stacklevel=3)
        yield None
        return
    with view_class(png, **options) as view:
        yield view
        if png is None and sys.stdin.isatty() and view.has_begun and not view.window_is_closed:
            print("Close the window to end.", file=sys.stderr)
            with suppress(KeyboardInterrupt):
                view.linger()


def _start(painter: str, window: bool, low_priority: bool) -> "subprocess.Popen[bytes]":
    # A group of its own keeps the Ctrl-C that pauses a run from reaching it.
    apart: dict[str, Any] = {"process_group": 0}
    if sys.platform == "win32":
        priority = subprocess.IDLE_PRIORITY_CLASS if low_priority else 0
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | priority}
    command = [sys.executable, "-P", "-m", "profiles.views.drawing", painter]
    process = subprocess.Popen(
        [*command, "window" if window else "png"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=None if os.environ.get("KRISM_DEBUG") else subprocess.DEVNULL,
        env=os.environ | _ONE_THREAD | ({} if window else {"MPLBACKEND": "Agg"}),
        **apart,
    )
    if sys.platform != "win32" and low_priority:
        os.setpriority(os.PRIO_PROCESS, process.pid, 19)
    return process
