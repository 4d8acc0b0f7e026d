"""A session adds to the places where the user's own PVs are looked for."""

import os
import subprocess
import sys

import pytest

from krism_devices import network
from profiles.profile import BUILTIN_FOLDER


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.setattr(network, "_wanted", [])
    monkeypatch.setattr(network, "_added", set())
    monkeypatch.setattr(os, "environ", {})
    return os.environ


def test_with_nothing_set_only_the_sessions_own_address_is_searched(environment):
    network.default_to_loopback()
    network.start_searching(["127.0.0.1:7001"])
    assert environment["EPICS_CA_ADDR_LIST"] == "127.0.0.1:7001"
    network.stop_searching(["127.0.0.1:7001"])
    assert environment["EPICS_CA_ADDR_LIST"] == "127.0.0.1"
    assert environment["EPICS_CA_AUTO_ADDR_LIST"] == "NO"


def test_what_the_user_set_outlasts_every_session(environment):
    own = {"EPICS_CA_ADDR_LIST": "127.0.0.1:7000", "OPHYD_CONTROL_LAYER": "dummy"}
    environment.update(own)
    network.default_to_loopback()
    network.start_searching(["127.0.0.1:7001", "127.0.0.1:7000"])
    network.start_searching(["127.0.0.1:7001"])
    network.stop_searching(["127.0.0.1:7001", "127.0.0.1:7000"])
    assert environment["EPICS_CA_ADDR_LIST"] == "127.0.0.1:7000 127.0.0.1:7001"
    network.stop_searching(["127.0.0.1:7001"])
    assert own.items() <= environment.items()


@pytest.mark.slow
@pytest.mark.parametrize("named_in", ["environment", "profile"])
def test_the_users_pv_on_another_ioc_is_in_reach(session, tmp_path, named_in):
    other, profile = session.connection.endpoint, tmp_path / "bench.toml"
    environment = {key: value for key, value in os.environ.items() if "CA_ADD" not in key}
    key = f'channel_access_addresses = ["{other.address}"]\n' * (named_in == "profile")
    profile.write_text(key + (BUILTIN_FOLDER / "sim-small.toml").read_text())
    if named_in == "environment":
        environment["EPICS_CA_ADDR_LIST"] = other.address
    script = (
        "import profiles, sys\n"
        "with profiles.open_session(*sys.argv[1:3]):\n"
        "    from ophyd import EpicsSignalRO\n"
        "    print(EpicsSignalRO(sys.argv[3], connection_timeout=20, timeout=20).get())"
    )
    words = [profile, tmp_path / "runs", f"{other.prefix}Panel:Rows_RBV"]
    printed = subprocess.check_output([sys.executable, "-c", script, *words], env=environment)
    assert int(printed) == 270
