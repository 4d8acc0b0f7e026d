"""The instrument's own PVs: who holds it, the state of its parts, and requests to its IOC."""

import itertools
import os
import secrets
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from krism.errors import HardwareError
from krism_devices.caproto_internals import plain_pv
from krism_devices.messages import Reply, Request
from krism_devices.part import READ_DEADLINE_S, Part, read_only_pv, writable_pv
from krism_devices.state import PartState, unpack


class _Bytes:
    """A signal's bytes as they are. ophyd would have the IOC widen each to 16 bits."""

    def __init__(self, signal: Any) -> None:
        self._pv = plain_pv(signal.pvname)

    @property
    def connected(self) -> bool:
        return bool(self._pv.connected)

    def put(self, value: np.ndarray, callback: Callable[..., None], timeout: float) -> None:
        # caproto would wait for the connection as long as it may for the completion.
        if not self.connected:
            raise ConnectionError(self._pv.name)
        self._pv.write(value, wait=False, notify=True, callback=callback, timeout=timeout)

    def get(self) -> np.ndarray:
        return self._pv.read(timeout=READ_DEADLINE_S).data


class IOCLink(Part):
    """The base of `Instrument`, which knows the IOC and nothing of shots. Its methods block."""

    states = read_only_pv("State_RBV")
    refresh = writable_pv("Refresh")
    claim = writable_pv("Claim", string=True)
    release = writable_pv("Release", string=True)
    holder = read_only_pv("Holder_RBV", string=True)
    request = writable_pv("Request")
    reply = read_only_pv("Reply_RBV")

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.parts: dict[str, Any] = {}
        self._request, self._reply = _Bytes(self.request), _Bytes(self.reply)
        self._token, self._numbers = secrets.token_hex(3), itertools.count()
        self._holder_name = f"process {os.getpid()} ({self._token})"
        self._claimed = self._was_disconnected = False
        self.holder.subscribe(self._notice_disconnection, event_type=self.holder.SUB_META)

    def read_states(self) -> dict[str, PartState]:
        """The state of each part that moves, from one read."""
        self.await_connection(self.states)
        self.reclaim()
        states = unpack(self.states.get())
        return {part: state for part, state in states.items() if part in self.parts}

    def send(self, deadline_s: float, **fields: Any) -> Callable[[], Reply]:
        """Put a request to the IOC.

        Args:
            deadline_s: How long the IOC may take over it.
            **fields: The attributes of a `Request`.

        Returns:
            A function that waits for the reply, and raises `HardwareError` if that is a failure.
        """
        request = Request(id=f"{self._token}-{next(self._numbers)}", **fields)

        def read() -> Reply:
            return Reply.decode(self._reply.get())

        def is_over() -> bool:
            return (reply := read()).done or reply.id != request.id

        await_completion = self.start_put(self._request, request.encode(), deadline_s, is_over)

        def await_reply() -> Reply:
            await_completion()
            if (reply := read()).id != request.id or not reply.done:
                raise self.failure("a request to its IOC was lost")
            if reply.error:
                raise self.parts.get(reply.part or "", self).failure(reply.error)
            return reply

        return await_reply

    def reclaim(self) -> None:
        """Claim the instrument again from an IOC that restarted, and so forgot its holder."""
        if self._claimed and self._was_disconnected:
            self._claim()

    def _notice_disconnection(self, connected: bool, **_: Any) -> None:
        self._was_disconnected |= not connected

    def _claim(self) -> None:
        self.put_and_wait(self.claim, self._holder_name, READ_DEADLINE_S)
        self.await_connection(self.holder)
        if (holder := self.holder.get()) != self._holder_name:
            raise self.failure(f"it is in use by {holder}; wait for that run to end")
        self._claimed, self._was_disconnected = True, False

    def _release(self) -> None:
        self._claimed = False
        # An IOC that is gone holds nothing.
        if self.release.connected:
            with suppress(HardwareError), self.naming_failures():
                self.put_and_wait(self.release, self._holder_name, READ_DEADLINE_S)
