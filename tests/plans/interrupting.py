"""Ways to break into a run at a chosen frame, which hold however fast the machine is."""

import asyncio
import signal
import threading
import time
from contextlib import contextmanager

from bluesky import RunEngine

from krism.errors import KrismError


@contextmanager
def at_frame(engine, number, action):
    """Call `action()` once, as a run stores this coded frame, or this frame of a stock plan."""
    actions = [action]

    def callback(_, event):
        is_frame = "tag_group" in event["data"] or "shot" not in event["data"]
        if actions and is_frame and "camera_image" in event["data"] and event["seq_num"] == number:
            actions.pop()()

    token = engine.subscribe(callback, "event")
    try:
        yield
    finally:
        engine.unsubscribe(token)


def pause(engine, defer=False):
    """From a callback. A request from another thread might come after the run's end."""
    asyncio.ensure_future(engine._request_pause_coro(defer))  # noqa: RUF006


def give_up():
    raise KrismError("stopped by the test")


def press_ctrl_c(monkeypatch):
    """From a callback, which is held until the key has had its effect.

    The signal goes to this thread and not to the main one, as the system is free to decide.
    """
    asked, request_pause = threading.Event(), RunEngine.request_pause
    monkeypatch.setattr(RunEngine, "request_pause", lambda own: (asked.set(), request_pause(own)))
    signal.pthread_kill(threading.get_ident(), signal.SIGINT)
    assert asked.wait(30), "Ctrl-C was not acted on"
    time.sleep(0.2)
