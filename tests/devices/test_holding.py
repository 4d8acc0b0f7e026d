"""Who may move the instrument, and who can reach its IOC at all."""

import json
import os
import subprocess
import sys
import time

import psutil
import pytest
from bluesky import plans as bp

from krism.errors import HardwareError, InputError
from profiles.profile import load_profile

OTHER_SESSION = """
import json, sys
from krism.instrument.design import Design
from krism_devices import Instrument

instrument = Instrument(sys.argv[1], design=Design(**json.loads(sys.argv[2])), label="other")
instrument.connect(60)
instrument.stage()
instrument.shutter.set("open").wait()
instrument.lcos.set(200).wait()
print("holding", flush=True)
sys.stdin.read()
"""


def test_a_second_session_is_kept_out_until_the_holder_dies(instrument, engine):
    design = json.dumps(instrument.design.model_dump())
    command = [sys.executable, "-c", OTHER_SESSION, instrument.prefix, design]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        try:
            assert other.stdout.readline().strip() == b"holding"
            with pytest.raises(HardwareError, match=f"in use by process {other.pid}"):
                engine(bp.count([instrument]))
            with pytest.raises(HardwareError, match="lcos: the instrument is in use"):
                instrument.lcos.set(1).wait()
            assert (instrument.lcos.pattern.get() == 200).all()
        finally:
            other.kill()
    give_up_s = time.monotonic() + 20
    while instrument.holder.get() and time.monotonic() < give_up_s:
        time.sleep(0.02)
    assert instrument.shutter.position == 0
    assert not instrument.lcos.pattern.get().any()
    assert engine(bp.count([instrument])).exit_status == "success"


def test_the_ioc_listens_on_loopback_alone(_connection):
    sockets = psutil.Process(_connection[0].simulator.process.pid).net_connections()
    assert {connection.laddr.ip for connection in sockets} == {"127.0.0.1"}
    assert os.environ["EPICS_CA_AUTO_ADDR_LIST"] == "NO"
    assert all(place.startswith("127.0.0.1") for place in os.environ["EPICS_CA_ADDR_LIST"].split())


def test_a_profile_cannot_listen_on_every_interface(tmp_path):
    (tmp_path / "lab.toml").write_text('name = "x"\n[simulation]\n[ioc]\ninterface = "0.0.0.0"')
    with pytest.raises(InputError, match=r"ioc\.interface: name one"):
        load_profile(tmp_path / "lab.toml")
