"""Calls that may never return, made on a thread so that the caller can give up."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from krism.errors import HardwareError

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


class WatchedDriver(ABC):
    """The base of a driver on a vendor's library, any call of which may hang.

    Args:
        name: Names the part in errors.
        timeout_s: For closing it.
        open_part: Opens and sets up the part. If it fails, the driver is closed.
        open_timeout_s: For that.
    """

    def __init__(
        self, name: str, timeout_s: float, open_part: Callable[[], None], open_timeout_s: float
    ) -> None:
        self._name, self._timeout_s = name, timeout_s
        self._watchdog: Watchdog | None = Watchdog()
        try:
            self._call(open_part, open_timeout_s)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Let go of the part. Closing twice is harmless."""
        watchdog, self._watchdog = self._watchdog, None
        if watchdog:
            watchdog.finish(self._destroy, self._timeout_s)

    def _call(self, function: Callable[[], T], timeout_s: float) -> T:
        try:
            if not self._watchdog:
                raise HardwareError("the driver is closed: open a new one")
            return self._watchdog.call(partial(self._explained, function), timeout_s)
        except Hung:
            raise HardwareError(
                f"{self._name}: it has stopped answering: unplug it, plug it in, and try again"
            ) from None
        except HardwareError as error:
            raise HardwareError(f"{self._name}: {error}") from error

    @abstractmethod
    def _explained(self, function: Callable[[], T]) -> T:
        """Call it, and turn the library's own errors into `HardwareError`."""

    @abstractmethod
    def _destroy(self) -> None:
        """Close whatever has been opened."""
