"""Calls that may never return, made on a thread so that the caller can give up."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class Hung(Exception):
    """A call outlived its deadline, and may still be running."""


class Watchdog:
    """Runs calls in order on a daemon thread. An executor's thread would block Python's exit."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._hung = False
        threading.Thread(target=self._work, daemon=True).start()

    def call(self, function: Callable[[], T], timeout_s: float) -> T:
        """After one call has hung, every later one is refused: its outcome is unknown."""
        if self._hung:
            raise Hung
        future = self._submit(function)
        self._hung = True  # and stays so if the wait is interrupted
        if not wait([future], timeout_s).done:
            raise Hung
        self._hung = False
        return future.result()

    def finish(self, clean_up: Callable[[], object], timeout_s: float) -> None:
        """Run `clean_up` last. Behind a hung call it runs whenever that returns, unawaited."""
        future = self._submit(clean_up)
        self._jobs.put(None)
        wait([future], 0 if self._hung else timeout_s)

    def _submit(self, function: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((function, future))
        return future

    def _work(self) -> None:
        for function, future in iter(self._jobs.get, None):
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)
