import subprocess
import sys

import pytest

from krism.errors import HardwareError, InputError
from krism_devices.drivers.registry import opener
from sim_iocs.emulators.thorlabs import LCC25Emulator

PYLON = {"driver": "pylon", "serial_number": "0815-0000", "transport": "emulator"}
LAB_MODULE = """
from pathlib import Path

class Flap:
    def __init__(self, log: Path, pins: tuple[int, int] = (1, 2), note=None):
        self.keys = (log, pins, note)
        log.write_text("opened")
    set_open = is_open = close = print
"""


@pytest.mark.parametrize(
    ("part", "table", "message"),
    [
        ("shuter", {"driver": "sc10"}, "did you mean 'shutter'"),
        ("shutter", {"port": "COM3"}, "'driver' is missing"),
        ("shutter", {"driver": "sc11"}, "did you mean 'sc10'"),
        ("shutter", {"driver": "sc10"}, "'port' is missing"),
        ("shutter", {"driver": "sc10", "port": "COM3", "baud": 1}, "unknown key 'baud'"),
        ("shutter", {"driver": "sc10", "port": 3}, "port = 3 is wrong"),
        ("shutter", {"driver": "sc10", "port": "COM3", "baudrate": "9600"}, "valid integer"),
        ("shutter", {"driver": "sc10", "port": "COM3", "timeout_s": float("nan")}, "timeout_s"),
        ("shutter", {"driver": "no_such_module:Flap"}, "PYTHONPATH"),
        ("shutter", {"driver": "os:getcwd"}, "not a class"),
        ("polarizer", {"driver": "fw102c", "port": "COM3"}, "lacks angle"),
        ("camera", {"driver": "pylon", "serial_number": "1"}, "'transport' is missing"),
        ("camera", PYLON | {"transport": "any"}, "'usb', 'gige' or 'emulator'"),
    ],
)
def test_a_wrong_table_is_named(part, table, message):
    with pytest.raises(InputError, match=rf"^\[drivers.{part}\].*{message}"):
        opener(part, table)


def test_checking_imports_neither_pypylon_nor_qt():
    program = f"""
import sys
from krism_devices.drivers.registry import opener
opener("camera", {PYLON})
opener("panel", {{"driver": "window", "monitor": "HDMI-1"}})
assert not {{"pypylon", "PySide6"}} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_nothing_is_sent_until_the_opener_is_called(serve):
    emulator = LCC25Emulator()
    table = {"driver": "lcc25", "port": serve(emulator).port, "timeout_s": 3}
    open_driver = opener("input_rotator", table, {"rows": 1})
    assert not emulator.commands
    open_driver().close()
    assert "*idn?" in emulator.commands


@pytest.mark.timeout(method="thread")  # pylon uses SIGALRM
def test_the_table_overrides_the_designs_sizes():
    camera = opener("camera", PYLON | {"rows": 10}, {"rows": 20, "columns": 30})()
    assert camera.grab().shape == (10, 30)
    camera.close()


def test_a_labs_class_gets_its_own_types(tmp_path, monkeypatch):
    (tmp_path / "lab_flap.py").write_text(LAB_MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    log = tmp_path / "log"
    table = {"driver": "lab_flap:Flap", "log": str(log), "pins": [3, 4], "note": 5}
    assert opener("shutter", table)().keys == (log, (3, 4), 5)
    with pytest.raises(HardwareError, match="Flap did not open"):
        opener("shutter", table | {"log": str(tmp_path)})()
