"""Waiting with a deadline, and work that may never return.

That runs on daemon threads, since an executor's thread would hold up the exit.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    """Runs jobs in order, on a thread that has this `name`."""

    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """Run `job` after those before it."""
        future: Future[T] = Future()
        self._jobs.put((job, future))
        return future

    def finish(self, job: Callable[[], T]) -> Future[T]:
        """Run `job` last, and let the thread end."""
        future = self.submit(job)
        self._jobs.put(None)
        return future

    def _work(self) -> None:
        for job, future in iter(self._jobs.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except BaseException as error:
                    future.set_exception(error)


def in_background(job: Callable[[], T], name: str) -> Future[T]:
    """Run `job` on a thread of its own, which has this `name`."""
    return Worker(name).finish(job)


def wait_until(condition: Callable[[], object], deadline_s: float, poll_s: float = 0.005) -> bool:
    """Whether `condition`, asked every `poll_s`, came true within `deadline_s`."""
    give_up_s = time.monotonic() + deadline_s
    while not condition():
        if time.monotonic() > give_up_s:
            return False
        time.sleep(poll_s)
    return True
