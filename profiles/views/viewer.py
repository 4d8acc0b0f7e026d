"""The session's end of a view.

Drawing holds Python's lock for a good part of a second, so a thread would stall the run. A view
therefore draws in a process of its own, and `send` only queues.
"""

import atexit
import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from contextlib import suppress
from typing import Any, Self

from krism.errors import InputError, KrismError, KrismWarning
from krism.files.atomic import check_writable, drafts_of
from krism.files.source import PathLike
from profiles.views.outlets import NotebookOutput, has_screen, in_notebook

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_END = None


class Viewer:
    """picture: the newest drawing as a PNG, unless it goes to a window."""

    def __init__(self, painter: str, png: PathLike | None, low_priority: bool) -> None:
        if png is None and not has_screen():
            raise InputError('there is no screen; draw to a file with png="view.png"')
        self.picture: bytes | None = None
        self.window_is_closed = False
        self._png = None if png is None else check_writable(png, overwrite=True).resolve()
        self._in_notebook = png is None and in_notebook()
        self._output: NotebookOutput | None = None
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._progress = threading.Condition()
        self._sent = self._drawn = self._begun_at = 0
        self._ended = False
        self._process = _start(painter, png is None and not self._in_notebook, low_priority)
        self._threads = [
            threading.Thread(target=f, daemon=True) for f in (self._feed, self._listen)
        ]
        for thread in self._threads:
            thread.start()
        atexit.register(self.close)

    @property
    def backlog(self) -> int:
        """How many messages the drawing process has not taken yet."""
        return 0 if self._ended else self._queue.qsize()

    def begin(self, title: str) -> None:
        """Start a new picture."""
        self._begun_at, self.window_is_closed = self._sent, False
        if self._in_notebook and not self._ended:
            self._output = NotebookOutput()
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
        elif content is not None:
            self.picture = content
            if self._png is not None:
                with drafts_of(self._png, overwrite=True) as (draft,):
                    draft.write_bytes(content)
            if self._output is not None and is_current:
                self._output.show(content)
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
