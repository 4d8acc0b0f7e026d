import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from krism.instrument.design import Design, RotatorDesign
from krism_devices import conformance
from krism_devices.drivers.basler import BaslerCamera
from krism_devices.drivers.ell14 import ELL14
from krism_devices.drivers.fw102c import FW102C
from krism_devices.drivers.lcc25 import LCC25
from krism_devices.drivers.sc10 import SC10
from krism_devices.drivers.window import PanelWindow
from sim_iocs.emulators.elliptec import ELL14Emulator
from sim_iocs.emulators.thorlabs import FW102CEmulator, LCC25Emulator, SC10Emulator

SERIAL = {
    LCC25: ("input_rotator", LCC25Emulator, "volts"),
    ELL14: ("polarizer", ELL14Emulator, "degrees"),
    FW102C: ("filter_wheel", FW102CEmulator, "slot"),
    SC10: ("shutter", SC10Emulator, "is_open"),
}

pytestmark = pytest.mark.timeout(method="thread")  # pylon uses SIGALRM


def camera_opener(kind):
    return lambda: kind("0815-0000", "emulator", rows=48, columns=64)


@pytest.mark.parametrize("kind", SERIAL)
def test_our_serial_drivers_conform_and_end_where_they_began(kind, serve):
    part, emulator_kind, state = SERIAL[kind]
    changes = []
    emulator = emulator_kind(changes.append, time_scale=0)
    port, before = serve(emulator).port, getattr(emulator, state)
    conformance.assert_conforms(part, lambda: kind(port))
    assert changes
    assert getattr(emulator, state) == before


def test_our_camera_conforms():
    conformance.assert_conforms("camera", camera_opener(BaslerCamera))


@pytest.mark.slow
def test_our_window_conforms(desktop, small_design):
    conformance.assert_conforms("panel", lambda: PanelWindow("PANEL"), small_design)


def test_a_cell_never_gets_more_than_its_limit(serve):
    across_cell = []
    emulator = LCC25Emulator(across_cell.append)
    emulator.settings["volt1"] = 25.0
    port = serve(emulator).port
    design = Design(input_rotator=RotatorDesign(image_volts=3.0, max_volts=4.0))
    conformance.assert_conforms("input_rotator", lambda: LCC25(port), design)
    assert max(across_cell) <= 4


@pytest.mark.parametrize(
    ("kind", "method", "broken", "message"),
    [
        (LCC25, "set_voltage", lambda self, v: LCC25.set_voltage(self, round(v)), "it reads 2"),
        (LCC25, "voltage", None, "lacks voltage"),
        (LCC25, "voltage", lambda self: 1 / 0, "no HardwareError"),
        (ELL14, "angle", lambda self: np.radians(ELL14.angle(self)), "sent to 12.5 degrees"),
        (FW102C, "slot", lambda self: FW102C.slot(self) - 1, "count from 1"),
        (SC10, "set_open", lambda self, _: self._toggle(), r"after set_open\(False\)"),
    ],
)
def test_a_broken_serial_driver_fails(serve, kind, method, broken, message):
    part, emulator_kind, _ = SERIAL[kind]
    port = serve(emulator_kind(time_scale=0)).port
    with pytest.raises(AssertionError, match=message):
        conformance.assert_conforms(part, lambda: type("Broken", (kind,), {method: broken})(port))


def test_a_broken_camera_fails_each_check():
    class Broken(BaslerCamera):
        frame = None

        def grab(self):
            self.frame = super().grab() << 4 if self.frame is None else self.frame
            return self.frame

        def set_region(self, region):
            return region

        def set_exposure(self, seconds):
            return 1000 * super().set_exposure(seconds)

    _, *faults = conformance.check("camera", camera_opener(Broken)).values()
    expected = ("exceed 12 bits", "but reads", "it returns 12.3", "began before the call")
    assert all(words in fault for words, fault in zip(expected, faults, strict=True))


def test_a_driver_without_a_deadline_fails(monkeypatch):
    monkeypatch.setattr(conformance, "CHECK_DEADLINE_S", 0.05)
    never = threading.Event()
    with pytest.raises(AssertionError, match="give every call a deadline"):
        conformance.assert_conforms("shutter", never.wait)
    never.set()


@pytest.mark.slow
def test_the_manuals_driver_passes_the_manuals_command(tmp_path, serve):
    class Flap(SC10Emulator):
        """The manual's imaginary shutter."""

        power_up_bytes, position = b"", "0"

        def _hear(self, text):
            for letter in text:
                self.position = {"O": "1", "C": "0"}.get(letter, self.position)
                yield self.position + "\n"

    manual = (Path(__file__).parents[2] / "docs/guides/drivers.md").read_text(encoding="utf-8")
    own = manual.partition("## Writing a driver")[2]
    module, table = (
        re.search(rf"```{kind}\n(.*?)```", own, re.S)[1] for kind in ("python", "toml")
    )
    server = serve(Flap())
    (tmp_path / "flap.py").write_text(module)
    (tmp_path / "lab.toml").write_text(table.replace("COM7", server.port))
    command = [sys.executable, *re.search(r"^python (-m .*)$", own, re.M)[1].split()]
    options = {"cwd": tmp_path, "capture_output": True, "text": True}
    passed = subprocess.run(command, env=os.environ | {"PYTHONPATH": "."}, check=True, **options)
    assert passed.stdout in own
    server.unplug()
    failed = subprocess.run(command, **options)
    assert failed.returncode == 1
    assert failed.stdout.startswith("FAIL  shutter")


def test_the_manuals_emulator_gets_its_voltage(capsys):
    manual = (Path(__file__).parents[2] / "docs/guides/drivers.md").read_text(encoding="utf-8")
    exec(re.search(r"and the emulators.*?```python\n(.*?)```", manual, re.S)[1], {})
    assert capsys.readouterr().out == "1.234\n"


def test_the_command_names_a_missing_table(tmp_path, capsys):
    (profile := tmp_path / "lab.toml").write_text('name = "lab"')
    assert conformance.main([str(profile), "shutter"]) == 1
    assert "no [drivers.shutter] table" in capsys.readouterr().err
