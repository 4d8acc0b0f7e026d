"""The Channel Access client of our signals. The user's other devices keep the one that they have.

It is caproto, as pyepics takes 200 ms over a pattern and hides a put that failed.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import caproto
import ophyd
from ophyd import _caproto_shim

from krism_devices import caproto_internals
from krism_devices.network import LOOPBACK


class _PV(_caproto_shim.PV):
    def get_all_metadata_callback(self, callback: Callable[..., None], *, timeout: float) -> None:
        """ophyd asks on connecting, and counts a signal as connected once it is answered.

        Its own way queues a read on four threads that the whole process shares. If the IOC goes
        first, each read holds one of them for 10 s, and no other signal can connect meanwhile.
        """
        if caproto_internals.length_of(self) > 1:
            # An array's limits and units are of no use, and would come with all of its data.
            callback(self.pvname, {})
            return

        def fetch() -> None:
            # If the PV connects again, ophyd asks again.
            with suppress(OSError, caproto.CaprotoError):
                callback(self.pvname, self.get_all_metadata_blocking(timeout=timeout))

        threading.Thread(target=fetch, name="metadata", daemon=True).start()


def _get_pv(name: str, **options: Any) -> _PV:
    pv = _PV(name, **options)
    pv._reference_count = 0
    return pv


def _build() -> SimpleNamespace:
    caproto_internals.register_repeater_at(LOOPBACK)
    theirs = ophyd.get_cl()
    ophyd.set_cl("caproto")
    ours, ophyd.cl = ophyd.get_cl(), theirs
    ours.get_pv = _get_pv
    return ours


CONTROL_LAYER = _build()
