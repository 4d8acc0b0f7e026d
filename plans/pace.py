"""How long a run had to take, and keeping it close to that."""

import sys
from collections.abc import Generator, Iterable, Mapping
from typing import Any, TypeVar

from krism.instrument.calibration import Calibration
from krism.threads import one_blas_thread
from plans.records.record import CARRIED_PREFIX

T = TypeVar("T")

# A thread that wakes waits this long for one that computes. Python's own 5 ms would be paid
# several times in each request to the IOC.
_SWITCH_INTERVAL_S = 0.0005


def promptly(plan: Generator[Any, Any, T]) -> Generator[Any, Any, T]:
    """Run a plan so that work in the background cannot hold up the threads that drive hardware."""
    usual_s = sys.getswitchinterval()
    sys.setswitchinterval(min(usual_s, _SWITCH_INTERVAL_S))
    try:
        with one_blas_thread():
            return (yield from plan)
    finally:
        sys.setswitchinterval(usual_s)


def floor_seconds(
    log: Iterable[Mapping[str, Any]], calibration: Calibration, initial_mode: str
) -> float:
    """The exposures, readouts and settling that the hardware forces on a `Recorder`'s shots.

    Waits that can overlap count once: the panel settles while the rotators do, and so do darks.
    """
    drive, readout_s = calibration.drive, calibration.design.camera.readout_s
    now_s = steady_s = 0.0
    path, checksum = initial_mode, None
    for shot in log:
        if shot["stream"].startswith(CARRIED_PREFIX):
            continue
        if shot["shot_path"] != path:
            steady_s = max(steady_s, now_s + drive.rotator_settle_s)
        if shot["lcos_checksum"] != checksum:
            steady_s = max(steady_s, now_s + drive.panel_settle_s)
        path, checksum = shot["shot_path"], shot["lcos_checksum"]
        if shot["shutter"]:
            now_s = max(now_s, steady_s)
        now_s += shot["camera_exposure_s"] + readout_s
    return now_s
