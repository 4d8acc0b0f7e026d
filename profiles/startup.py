"""A quick start for commands, whose user waits for every import."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import Any

# ophyd builds hundreds of device classes in these as it is imported. KRISM uses none of them.
_UNUSED_OPHYD = ("ophyd.areadetector", "ophyd.mca", "ophyd.quadem")
_MONITOR_INTERVAL_S = 0.1
_MALLOC_OPTIONS = {
    "M_TRIM_THRESHOLD": (-1, 2**30),
    "M_TOP_PAD": (-2, 2**26),
    "M_MMAP_MAX": (-4, 0),
    "M_ARENA_MAX": (-8, 1),
}


@contextmanager
def without_collecting() -> Iterator[None]:
    """Imports make many objects and little garbage, so searching them for it is wasted time."""
    if "bluesky" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def import_ophyd_core() -> None:
    """Import ophyd, but leave its detectors until something asks for one."""
    if "ophyd" in sys.modules:
        return
    import_module("krism_devices")
    deferred = object()
    for name in _UNUSED_OPHYD:
        placeholder = sys.modules[name] = ModuleType(name)
        vars(placeholder).update(__all__=[], __path__=[], __getattr__=lambda _: deferred)
    try:
        ophyd = import_module("ophyd")
    except (ImportError, TypeError, AttributeError):
        # This release of ophyd needs them after all, and the next import of it is a plain one.
        for name in [name for name in sys.modules if name.partition(".")[0] == "ophyd"]:
            del sys.modules[name]
        return
    for name in _UNUSED_OPHYD:
        del sys.modules[name]
    for name in [name for name, value in vars(ophyd).items() if value is deferred]:
        delattr(ophyd, name)
    vars(ophyd)["__getattr__"] = _deferred_ophyd_name


def _deferred_ophyd_name(name: str) -> Any:
    for home in () if name.startswith("_") else _UNUSED_OPHYD:
        module = import_module(home)
        if home == f"ophyd.{name}":
            return module
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module 'ophyd' has no attribute {name!r}")


def hasten_exit() -> None:
    """At exit ophyd joins a thread that reports on its queues, and sleeps a second at a time."""
    if dispatcher := import_module("ophyd").get_cl().get_dispatcher():
        dispatcher.debug_monitor_interval = _MONITOR_INTERVAL_S


def reuse_memory() -> None:
    """Have glibc keep the memory of large arrays for the next, for the rest of this process.

    It would hand each back to the system, and pay for every page again: a twentieth of a command.
    """
    if "CS_GNU_LIBC_VERSION" in getattr(os, "confstr_names", ()):
        import ctypes

        with suppress(AttributeError, OSError):
            for option, value in _MALLOC_OPTIONS.values():
                ctypes.CDLL(None).mallopt(option, value)
