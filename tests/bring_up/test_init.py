"""`krism init`. No test may pass --gige, which broadcasts."""

import json
from contextlib import ExitStack

import pytest
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

from krism.instrument.design import Design
from profiles.profile import load_profile
from sim_iocs.emulators.elliptec import ELL14Emulator
from sim_iocs.emulators.servers import PtyServer
from sim_iocs.emulators.thorlabs import FW102CEmulator, LCC25Emulator, SC10Emulator

pytestmark = [pytest.mark.slow, pytest.mark.timeout(method="thread")]
KINDS = {
    "input_rotator": LCC25Emulator,
    "polarizer": ELL14Emulator,
    "shutter": SC10Emulator,
    "filter_wheel": FW102CEmulator,
}


@pytest.fixture
def servers(monkeypatch):
    """The only serial ports that the computer seems to have. pyserial does not list ptys."""
    with ExitStack() as stack:
        served = {part: stack.enter_context(PtyServer(kind())) for part, kind in KINDS.items()}
        ports = [ListPortInfo(server.port) for server in served.values()]
        ports[0].description = 'a "maker\'s"\nname = 1'
        monkeypatch.setattr(list_ports, "comports", lambda: ports)
        yield served


def test_it_lists_what_it_sees_and_writes_a_profile_that_loads(
    krism_command, desktop, servers, tmp_path, monkeypatch
):
    monkeypatch.setenv("PYLON_CAMEMU", "2")
    name = 'Zoë\'s "bench" \\1'
    status, out, _ = krism_command("init", path := tmp_path / "new" / "lab.toml", "--name", name)
    assert status == 0
    assert all(word in out for word in ("PANEL  480x270", "0815-0001", servers["shutter"].port))
    profile = load_profile(path)
    assert (profile.name, profile.design) == (name, Design(panel={"masks_scatter": True}))
    assert profile.drivers["panel"]["monitor"] == "PANEL"
    assert profile.drivers["camera"]["serial_number"] == "0815-0000"
    assert not any(server.emulator.commands for server in servers.values())


def test_probing_finds_each_part_and_changes_nothing(krism_command, servers, tmp_path):
    shutter = servers["shutter"].emulator
    shutter.settings["mode"] = 3
    status, out, _ = krism_command("init", path := tmp_path / "lab.toml", "--probe", "--json")
    assert status == 0
    assert {port["driver"] for port in json.loads(out)["ports"]} == {
        "lcc25",
        "ell14",
        "sc10",
        "fw102c",
    }
    drivers = load_profile(path).drivers
    assert all(drivers[part]["port"] == server.port for part, server in servers.items())
    assert (shutter.settings["mode"], shutter.is_open) == (3, False)


def test_it_keeps_an_existing_file_and_works_with_no_desktop(krism_command, tmp_path, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    (path := tmp_path / "lab.toml").write_text("mine")
    status, _, errors = krism_command("init", path)
    assert status == 1 and "--overwrite" in errors
    status, out, _ = krism_command("init", path, "--list")
    assert status == 0 and "Monitors:\n  not listed" in out
    assert path.read_text() == "mine"
