"""Our ophyd camera, against EPICS base's own server, which shares none of our beliefs."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from bluesky import plans as bp
from ophyd import EpicsSignalRO

from krism.errors import HardwareError
from krism_devices import camera, network
from tests.servers import serving

CAMERAS = {
    "Sound": "",
    "Short": "X=5,NELEMENTS=8",
    "Stuck": "DELAY=1000",
    "Large": "X=256,Y=128,NELEMENTS=32768",
    "Binned": "BIN=2,SIZE_X=8,SIZE_Y=4",
    "BinnedSizes": "BIN=2",
}
SERVER = """
import sys, threading
from epicscorelibs.ioc import start_ioc
start_ioc(dbs=[(sys.argv[1], macros) for macros in sys.argv[2:]])
threading.Event().wait()
"""


@pytest.fixture(scope="module")
def camera_port(tmp_path_factory):
    if not find_spec("epicscorelibs"):
        give_up = pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip
        give_up("needs EPICS base, which comes with the package softioc of the extra dev")
    port = network.free_port()
    macros = [f"P={name}:,{settings}" for name, settings in CAMERAS.items()]
    command = [sys.executable, "-c", SERVER, Path(__file__).with_name("area_detector.db"), *macros]
    environment = network.server_environment(network.LOOPBACK, port)
    environment |= {"EPICS_CA_AUTO_ARRAY_BYTES": "NO", "EPICS_CA_MAX_ARRAY_BYTES": "20000"}
    with serving(command, tmp_path_factory.mktemp("ioc"), **environment) as server:
        yield port
        bound = [each.laddr for each in server.net_connections()]
        assert {place.ip for place in bound if place.port == port} == {network.LOOPBACK}


def test_frames_are_taken_with_every_correction_off(open_camera, engine):
    engine(bp.count([open_camera("Sound", bits=12)], 2))
    frames = [doc["data"] for name, doc in engine.documents if name == "event"]
    assert [data["camera_frame_id"] for data in frames] == [1, 2]
    assert frames[1]["camera_image"].tolist() == [[1, 2, 3, 4], [5, 6, 7, 8]]
    for feature in (
        *("DefCorStaEnable", "pDefPixCorEnable", "BslStaDefPixCorMo"),
        *("SharpeningEnable", "BslBrightness", "BslContrast"),
    ):
        assert EpicsSignalRO(f"Sound:cam1:GC_{feature}").get() == 0


@pytest.mark.parametrize(
    ("name", "shape"),
    [("Sound", None), ("Binned", None), ("Binned", (2, 4)), ("BinnedSizes", (2, 4))],
)
def test_the_size_is_known_before_the_first_frame(open_camera, name, shape):
    settings = open_camera(name, shape=shape).read_configuration()
    assert (settings["camera_rows"]["value"], settings["camera_columns"]["value"]) == (2, 4)


@pytest.mark.parametrize(
    ("name", "remedy"), [("Short", "NELEMENTS=10 "), ("Large", "EPICS_CA_MAX_ARRAY_BYTES")]
)
def test_a_frame_that_cannot_come_whole_is_refused(open_camera, name, remedy):
    with pytest.raises(HardwareError, match=remedy):
        open_camera(name).trigger().wait()


def test_a_frame_that_never_comes_is_stopped_and_holds_nothing_up(open_camera, monkeypatch):
    monkeypatch.setattr(camera, "ANSWER_DEADLINE_S", 0.3)
    stuck, sound = open_camera("Stuck"), open_camera("Sound")
    for cause in ("not done after", "no frame came"):
        with pytest.raises(HardwareError, match=cause):
            stuck.trigger().wait()
        assert stuck.acquiring.get() == 0
    monkeypatch.undo()
    sound.trigger().wait()
