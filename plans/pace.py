"""How long a run had to take."""

from collections.abc import Iterable, Mapping
from typing import Any

from krism.instrument.calibration import Calibration
from plans.record import CARRIED_PREFIX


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
