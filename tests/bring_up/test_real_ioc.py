"""`krism ioc` as a lab runs it, with every real driver: pylon's emulator, the window and ptys."""

import json
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pytest
from PIL import Image

from krism.errors import HardwareError
from krism.instrument.shots import Shot
from krism_devices.instrument import Instrument
from krism_devices.network import free_port
from plans import stubs
from profiles.connection import Connection
from profiles.doctor import examination
from profiles.doctor.examination import examine_instrument
from profiles.profile import BUILTIN_FOLDER, load_profile
from sim_iocs.emulators.elliptec import ELL14Emulator
from sim_iocs.emulators.servers import PtyServer
from sim_iocs.emulators.thorlabs import FW102CEmulator, LCC25Emulator, SC10Emulator

SERIAL_PARTS = {
    "input_rotator": ("lcc25", LCC25Emulator),
    "output_rotator": ("lcc25", LCC25Emulator),
    "polarizer": ("ell14", ELL14Emulator),
    "shutter": ("sc10", SC10Emulator),
    "filter_wheel": ("fw102c", FW102CEmulator),
    "target_holder": ("fw102c", FW102CEmulator),
}
CAMERAS = {"camera": ("0815-0000", (128, 256)), "aux_camera": ("0815-0001", (168, 288))}


@dataclass
class Lab:
    instrument: Instrument
    servers: dict[str, PtyServer]
    changes: dict[str, list]
    pictures: dict[str, np.ndarray]


def write_profile(folder, servers, pictures):
    design = (BUILTIN_FOLDER / "sim-small.toml").read_text().replace("[simulation]", "")
    tables = [
        f"[ioc]\nport = {free_port()}",
        '[drivers.panel]\ndriver = "window"\nmonitor = "PANEL"',
    ]
    for part, (driver, _) in SERIAL_PARTS.items():
        tables.append(f'[drivers.{part}]\ndriver = "{driver}"\nport = "{servers[part].port}"')
        if part == "polarizer":
            tables.append("tolerance_deg = 0.5")
    for part, (serial_number, _) in CAMERAS.items():
        Image.fromarray(pictures[part] << 4).save(picture := folder / f"{part}.png")
        tables.append(f"""
            [drivers.{part}]
            driver = "pylon"
            transport = "emulator"
            serial_number = "{serial_number}"
            left = 0
            top = 0
            [drivers.{part}.features]
            Gain = 6.0
            TestImageSelector = "Off"
            ImageFileMode = "On"
            ImageFilename = {json.dumps(str(picture))}""")
    (path := folder / "lab.toml").write_text("\n".join([design, *tables]))
    return path


@pytest.fixture(scope="module")
def lab(x_server, tmp_path_factory):
    x_server.add_panel(270, 480)
    random = np.random.default_rng(0)
    pictures = {
        part: random.integers(1000, 2000, shape, dtype=np.uint16)
        for part, (_, shape) in CAMERAS.items()
    }
    changes = {part: [] for part in SERIAL_PARTS}
    with ExitStack() as stack:
        servers = {
            part: stack.enter_context(PtyServer(kind(changes[part].append, time_scale=0.02)))
            for part, (_, kind) in SERIAL_PARTS.items()
        }
        servers["input_rotator"].emulator.settings["volt1"] = 25.0  # left by somebody else
        path = write_profile(tmp_path_factory.mktemp("lab"), servers, pictures)
        ioc = stack.enter_context(
            subprocess.Popen(
                [sys.executable, "-m", "profiles", "ioc", "--profile", path],
                stdout=subprocess.PIPE,
                env=x_server.environment(),
            )
        )
        stack.callback(ioc.terminate)
        assert ioc.stdout.readline().startswith(b"serving")
        instrument = stack.enter_context(Connection(load_profile(path))).open()
        yield Lab(instrument, servers, changes, pictures)
    assert ioc.returncode == 0


def test_a_plan_runs_through_every_real_driver(lab, x_server, engine):
    instrument = lab.instrument
    patterns = np.random.default_rng(1).integers(0, 256, (2, 270, 480), dtype=np.uint8)
    shots = [
        Shot("image", patterns[0], 0.00002, filter="670", target="white"),
        Shot("spectrum", patterns[1], 0.002, stream="aux", camera="aux_camera"),
    ]
    expected = [(8.0, 8.0, 45.0, True, 4, 2), (1.5, 1.5, 45.0, True, 1, 1)]

    def procedure():
        for shot, state in zip(shots, expected, strict=True):
            capture = yield shot
            np.testing.assert_array_equal(capture.counts, lab.pictures[shot.camera])
            np.testing.assert_array_equal(x_server.panel_levels(), shot.levels)
            assert tuple(lab.changes[part][-1] for part in SERIAL_PARTS) == state
            assert capture.exposure_s == pytest.approx(max(shot.exposure_s, 1e-4))  # its least

    body = stubs.Recorder(instrument).run(procedure())
    engine(stubs.instrument_run(instrument, body, drive=instrument.drive, metadata={}))
    assert engine.documents[-1][1]["num_events"] == {"primary": 1, "aux": 1}
    assert not lab.servers["shutter"].emulator.is_open
    assert not x_server.panel_levels().any()


def test_the_gain_is_the_cameras_own(lab):
    assert lab.instrument.camera.gain.get() == pytest.approx(6, abs=0.1)


def test_the_profiles_tolerance_holds_in_the_ioc_and_in_the_light_path(lab):
    mount, instrument = lab.servers["polarizer"].emulator, lab.instrument
    mount.landing_pulses, mount.hunts = 120, True
    try:
        instrument.polarizer.set(10).wait()
        instrument.mode.set("spectrum").wait()
        assert instrument.polarizer.position == pytest.approx(45.3, abs=0.01)
        assert instrument.mode.get() == "spectrum"
    finally:
        mount.landing_pulses, mount.hunts = 0, False


@pytest.mark.parametrize("volts", [10.001, -0.5, float("nan")])
def test_the_ioc_enforces_the_voltage_limits_on_any_client(lab, volts):
    rotator = lab.instrument.parts["input_rotator"]
    rotator.set(1.234).wait()
    rotator.put_and_wait(rotator.setpoint, volts, 10)  # past the device's own check
    assert "outside 0 to 10" in rotator.error.get()
    assert lab.changes["input_rotator"][-1] == 1.234
    assert max(lab.changes["input_rotator"]) <= 10


@pytest.mark.parametrize(
    ("part", "value"),
    [("output_rotator", 2.5), ("polarizer", 90), ("shutter", 1), ("filter_wheel", 3)],
)
def test_an_unplugged_part_says_so_and_works_when_plugged_back(lab, part, value):
    device, server = lab.instrument.parts[part], lab.servers[part]
    server.unplug()
    try:
        for words in ("connection was lost", "plug the part in"):
            with pytest.raises(HardwareError, match=f"^{part}: .*{words}"):
                device.set(value).wait()
    finally:
        server.plug()
    device.set(value).wait()
    assert lab.changes[part][-1] == value


def test_the_doctor_reports_every_part_when_one_is_unplugged(lab):
    lab.servers["polarizer"].unplug()
    try:
        findings = {found.check: found for found in examine_instrument(lab.instrument, "here")}
    finally:
        lab.servers["polarizer"].plug()
    statuses = {part: findings[part].status for part in lab.instrument.parts}
    assert statuses == dict.fromkeys(lab.instrument.parts, "ok") | {"polarizer": "fail"}
    assert "cable" in findings["polarizer"].message
    assert findings["image path"].message == "it needs polarizer"


def test_the_doctor_is_not_fooled_by_a_camera_that_shows_a_fixed_picture(lab, monkeypatch):
    monkeypatch.setattr(examination, "PANEL_WAITS_S", (0.01,))
    findings = examine_instrument(lab.instrument, "here")
    failed = {found.check for found in findings if found.status == "fail"}
    assert failed == {"image path", "spectrum path", "aux camera's view"}
