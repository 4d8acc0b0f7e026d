"""Leaving the instrument safe when the process ends, or is told to end."""

import atexit
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple

from krism_devices.threads import in_background

SIGNALS = [
    getattr(signal, name) for name in ("SIGHUP", "SIGTERM", "SIGBREAK") if hasattr(signal, name)
]
DEADLINE_S = 20.0
# Closing the console, logging off and shutting down. Windows then allows about 5 s.
_WINDOWS_EVENTS = (2, 5, 6)


class _Guard(NamedTuple):
    make_safe: Callable[[], None]
    close: Callable[[], None]


_guards: list[_Guard] = []


@contextmanager
def guarded(make_safe: Callable[[], None], close: Callable[[], None]) -> Iterator[None]:
    """While this lasts, the process does not end without these calls.

    A signal that the program already handles or ignores, as under `nohup`, is left alone.

    Args:
        make_safe: Is called first, if the process is told to end.
        close: Is called then, and also when the interpreter exits.
    """
    guard = _Guard(make_safe, close)
    _guards.append(guard)
    _watch_exit()
    _replace_handlers(signal.SIG_DFL, _on_signal)
    try:
        yield
    finally:
        _guards.remove(guard)
        if not _guards:
            _replace_handlers(_on_signal, signal.SIG_DFL)


def _replace_handlers(old: Any, new: Any) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in SIGNALS:
            if signal.getsignal(number) == old:
                signal.signal(number, new)


def _on_signal(number: int, _: Any) -> None:
    # Closing a terminal sends SIGHUP twice.
    _replace_handlers(_on_signal, signal.SIG_IGN)
    _shut_down()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    # The first process of a container does not die of its own signal.
    os._exit(128 + number)


def _shut_down() -> None:
    def work() -> None:
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()
        # The terminal may be gone, and a failed print would break off the plan's clean-up.
        for descriptor in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        for step in [*(g.make_safe for g in _guards), *(g.close for g in reversed(_guards))]:
            with suppress(Exception):
                step()

    # On a thread, as the code that the signal interrupted may hold a lock that these need.
    wait([in_background(work, "shutdown")], DEADLINE_S)


def _close_all() -> None:
    for guard in _guards[::-1]:
        guard.close()


@cache
def _watch_exit() -> object:
    """Returns what must stay alive."""
    # By the time of atexit's hooks, thread pools take no more work, so nothing could be parked.
    getattr(threading, "_register_atexit", atexit.register)(_close_all)
    if sys.platform != "win32":
        return None
    import ctypes

    # Windows ends the process as soon as Python's own handler returns, before it has run ours.
    @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)
    def on_console_event(event: int) -> int:
        if event in _WINDOWS_EVENTS:
            _shut_down()
        return 0

    ctypes.windll.kernel32.SetConsoleCtrlHandler(on_console_event, 1)
    return on_console_event
