"""Check a bench from end to end: storage, the IOC, each part, and the light. Nothing is stored."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from krism.errors import KrismError, KrismWarning
from krism.instrument.design import SCENE_TARGET, Design
from krism.instrument.shots import Shots
from krism_devices.camera import Camera
from krism_devices.instrument import Instrument
from krism_devices.messages import MAX_SETTLE_S, PART_SUFFIXES
from plans.in_force import calibration_in_force
from plans.records.record import unstored_capture
from profiles.catalog.paths import holds_catalog, obstacle_to_writing
from profiles.catalog.runs import open_runs
from profiles.connection import CONNECT_DEADLINE_S, Connection
from profiles.doctor import light_checks
from profiles.doctor.light_checks import Finding
from profiles.locations import shown
from profiles.profile import Profile

# Before calibration, the design's settling times are only guesses.
PATIENCE = 2.0
# Most panels are done within the first of these. The second is for the slowest that calibrates.
PANEL_WAITS_S = (0.4, 2.2)
# The share of a dark frame's pixels that read zero.
CLIPPED_DARK = {"fail": 0.1, "warn": 0.01}
STAND_INS = {
    "aux_camera": "calibration needs it",
    "polarizer": "calibration will guide you in turning it by hand",
    "shutter": "calibration will ask you to cap the lens, and acquisitions use its darks",
    "filter_wheel": "you will be asked to change filters",
    "target_holder": "you will be asked to change targets",
}
READINGS = {"input_rotator": "{:g} V", "output_rotator": "{:g} V", "polarizer": "{:.2f} degrees"}

ACQUISITION_FRAMES = 30
CALIBRATION_FRAMES = 500


def examine(profile: Profile, location: str, *, attach: bool = False) -> Iterator[Finding]:
    """Each finding as it is made. A failure stops only the checks that depend on it.

    Args:
        profile: The instrument's profile.
        location: Its catalog's folder or URL.
        attach: Use a simulated profile's running IOC, and start none.
    """
    with ExitStack() as undo:
        connection = undo.enter_context(Connection(profile, attach=attach))
        finding, catalog = check_catalog(location, undo)
        yield finding
        yield check_disk(profile, location)
        yield from _check_certificate(profile)
        instrument = connection.open(catalog, wait=False)
        connection.await_server()
        yield _check_calibration(instrument)
        yield from examine_instrument(instrument, connection.endpoint.address)


def examine_instrument(instrument: Instrument, address: str) -> Iterator[Finding]:
    """The findings on the IOC, which should answer at `address`, on each part and on the light."""
    try:
        instrument.connect_signals(CONNECT_DEADLINE_S)
        instrument.stage()
    except KrismError as error:
        down = f"nothing answers at {address}: start `krism ioc` with the same profile"
        yield Finding("ioc", "fail", str(error) if instrument.states.connected else down)
        yield from _skipped([*instrument.parts, *light_checks.CHECKS], "the IOC")
        return
    try:
        yield Finding("ioc", "ok", f"{instrument.prefix} answers at {address}")
        # So that each camera's first frame is a dark one.
        _park(instrument)
        broken = set()
        for part in PART_SUFFIXES:
            yield (finding := _check_part(instrument, part))
            broken |= {part} if finding.status == "fail" else set()
        if needed := sorted(broken - {"aux_camera"}):
            yield from _skipped(light_checks.CHECKS, ", ".join(needed))
        else:
            yield from _check_light(
                instrument, aux="aux_camera" in instrument.parts.keys() - broken
            )
    finally:
        _park(instrument)
        instrument.unstage()


def _park(instrument: Instrument) -> None:
    # A part that cannot park has a finding of its own.
    with suppress(KrismError), instrument.naming_failures():
        instrument.park().wait()


def _skipped(checks: Iterable[str], needs: str) -> Iterator[Finding]:
    return (Finding(check, "skip", f"it needs {needs}") for check in checks)


def _check_part(instrument: Instrument, part: str) -> Finding:
    if part not in instrument.parts:
        return Finding(part, "skip", f"not fitted: {STAND_INS[part]}")
    device = instrument.parts[part]
    try:
        device.connect_signals(CONNECT_DEADLINE_S)
    except KrismError:
        remedy = "restart its IOC, if the profile has changed since that started"
        return Finding(part, "fail", f"nothing answers at {device.prefix}: {remedy}")
    try:
        with device.naming_failures():
            if isinstance(device, Camera):
                return _check_camera(part, device, getattr(instrument.design, part))
            return _check_actuator(part, device, instrument)
    except KrismError as error:
        return Finding(part, "fail", str(error).removeprefix(f"{device.name}: "))


def _check_camera(part: str, camera: Camera, design: Any) -> Finding:
    camera.exposure_s.set(design.min_exposure_s).wait()
    camera.trigger().wait()
    counts = camera.image.get()
    rows, columns = counts.shape
    if counts.shape != design.shape:
        return Finding(
            part,
            "fail",
            f"its frames are {columns}x{rows}, not {design.columns}x{design.rows}: set its "
            f"region, or put rows = {rows} and columns = {columns} under [{part}]",
        )
    if counts.max() > design.max_counts:
        return Finding(part, "fail", f"its counts reach {counts.max()}: correct bits in [{part}]")
    zeros, level = float(np.mean(counts == 0)), float(np.median(counts))
    if zeros > CLIPPED_DARK["warn"]:
        return Finding(
            part,
            "fail" if zeros > CLIPPED_DARK["fail"] else "warn",
            f"its dark frame clips at zero in {zeros:.0%} of the pixels, which distorts faint "
            f"light: raise the camera's black level from {level:g} counts to about "
            f"{max(design.black_level_counts, design.max_counts // 64):g} (BlackLevel on a Basler)",
        )
    identity = f"{camera.manufacturer.get()} {camera.model.get()}, {columns}x{rows}"
    return Finding(part, "ok", f"{identity}, gain {camera.gain.get():g}, dark at {level:g} counts")


def _check_actuator(part: str, device: Any, instrument: Instrument) -> Finding:
    """Staging has just reopened and read it. Now it is sent a command that moves little."""
    if error := device.error.get():
        return Finding(part, "fail", error)
    if part in READINGS:
        low, high = device.limits
        device.set(min(max(device.position, low), high)).wait()
        return Finding(part, "ok", f"at {READINGS[part].format(device.position)}")
    if part == "panel":
        rows, columns = device.shape
        if (rows, columns) != instrument.design.panel.shape:
            return Finding(part, "fail", f"the IOC has it at {columns}x{rows}: restart the IOC")
        device.set(0).wait()
        return Finding(part, "ok", f"{columns}x{rows}")
    if part == "shutter":
        device.set("closed").wait()
        return Finding(part, "ok", "closed")
    device.set(1).wait()
    return Finding(part, "ok", f"at slot 1 ({device.slots[0]})")


def _check_light(instrument: Instrument, aux: bool) -> list[Finding]:
    design, drive = instrument.design, instrument.drive
    targets: tuple[str, ...] = (SCENE_TARGET,)
    if "target_holder" in instrument.parts and "white" in design.calibration.targets:
        targets = ("white", SCENE_TARGET)
    absent = {"shutter", "polarizer"} - instrument.parts.keys()
    checks = light_checks.LightChecks(design, drive, targets, aux, absent)
    try:
        with instrument.naming_failures():
            for wait_s in PANEL_WAITS_S:
                instrument.drive = replace(
                    drive,
                    panel_settle_s=min(max(PATIENCE * drive.panel_settle_s, wait_s), MAX_SETTLE_S),
                    rotator_settle_s=min(PATIENCE * drive.rotator_settle_s, MAX_SETTLE_S),
                )
                findings = _take(instrument, checks.run())
                if all(finding.status != "fail" for finding in findings):
                    break
            if len(targets) > 1:
                instrument.parts["target_holder"].set(SCENE_TARGET).wait()
        return findings
    except KrismError as error:
        return [Finding("light", "fail", str(error))]
    finally:
        instrument.drive = drive


def _take(instrument: Instrument, procedure: Shots[list[Finding]]) -> list[Finding]:
    """With no RunEngine, which would take longer to start than the checks do."""
    try:
        shot = next(procedure)
        while True:
            instrument.set(shot).wait()
            (snapshot := instrument.snapshots[shot.camera]).trigger().wait()
            shot = procedure.send(unstored_capture(shot, snapshot.read()))
    except StopIteration as finished:
        return list(finished.value)


def _check_certificate(profile: Profile) -> Iterator[Finding]:
    from krism.calibration.certificate import Lamp

    if path := profile.calibration.lamp_certificate:
        try:
            lamp = Lamp.read(profile.design, path)
        except KrismError as error:
            yield Finding("lamp certificate", "fail", str(error))
        else:
            message = "; ".join([lamp.description, *lamp.warnings])
            yield Finding("lamp certificate", "warn" if lamp.warnings else "ok", message)


def _check_calibration(instrument: Instrument) -> Finding:
    """With one in force, the light is checked at its voltages."""
    try:
        in_force = calibration_in_force(instrument, nominal=False)
    except KrismError as error:
        return Finding("calibration", "warn", str(error))
    instrument.drive = in_force.calibration.drive
    if in_force.warnings:
        return Finding("calibration", "warn", "; ".join(in_force.warnings))
    return Finding("calibration", "ok", f"run {str(in_force.uid)[:8]} is in force")


def check_catalog(location: str, undo: ExitStack) -> tuple[Finding, Any]:
    """Also the catalog, if there is one yet and it opens. None is made."""
    if "://" not in location:
        folder = Path(location).expanduser().absolute()
        if obstacle := obstacle_to_writing(folder) or _obstacle_to_a_new_file(folder):
            remedy = "name another folder, with --catalog or in the profile"
            return Finding(
                "catalog", "fail", f"cannot write to {folder} ({obstacle}): {remedy}"
            ), None
        if not holds_catalog(folder):
            return Finding("catalog", "ok", f"{folder} will be made by the first run"), None
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", KrismWarning)
            catalog = undo.enter_context(open_runs(location))
    except KrismError as error:
        return Finding("catalog", "fail", str(error)), None
    if doubts := [str(entry.message) for entry in caught if entry.category is KrismWarning]:
        return Finding("catalog", "warn", "; ".join(doubts)), catalog
    runs = f"{len(catalog)} run" + "s" * (len(catalog) != 1)
    return Finding("catalog", "ok", f"{shown(location)} holds {runs}"), catalog


def _obstacle_to_a_new_file(folder: Path) -> str | None:
    try:
        tempfile.TemporaryFile(dir=_nearest_existing(folder)).close()
    except OSError as error:
        return error.strerror
    return None


def check_disk(design: Design, location: str) -> Finding:
    """Weigh the free space at the catalog's `location` against the frames of this `design`."""
    if "://" in location:
        return Finding("disk", "skip", "the catalog is on a server: check the free space there")
    free = shutil.disk_usage(_nearest_existing(Path(location).expanduser())).free
    camera, panel = design.camera, design.panel
    frame_bytes = 2 * camera.rows * camera.columns + panel.rows * panel.columns
    room = f"{free / 1e9:.1f} GB free"
    remedy = "free some space, or move the catalog to another disk"
    if free < ACQUISITION_FRAMES * frame_bytes:
        return Finding("disk", "fail", f"{room}, too little for an acquisition: {remedy}")
    if free < CALIBRATION_FRAMES * frame_bytes:
        return Finding("disk", "warn", f"{room}, perhaps too little for a calibration: {remedy}")
    runs = free // (ACQUISITION_FRAMES * frame_bytes)
    return Finding("disk", "ok", f"{room}, for {runs} acquisitions or more")


def _nearest_existing(path: Path) -> Path:
    path = path.absolute()
    return next((folder for folder in (path, *path.parents) if os.access(folder, os.F_OK)), path)
