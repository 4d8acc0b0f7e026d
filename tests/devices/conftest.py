from contextlib import ExitStack

import pytest

from krism_devices import Camera, network
from krism_devices.caproto_internals import forget_server


@pytest.fixture
def held(instrument):
    instrument.stage()
    yield instrument
    instrument.park().wait()
    instrument.unstage()


@pytest.fixture(scope="module")
def open_camera(camera_port):
    """Opens a camera of the server that the module's fixture `camera_port` has started."""
    address = [f"{network.LOOPBACK}:{camera_port}"]
    with ExitStack() as stack:
        network.start_searching(address)
        stack.callback(network.stop_searching, address)
        stack.callback(forget_server, camera_port)

        def open_camera(name, **options):
            camera = Camera(f"{name}:", name="camera", **options)
            stack.callback(camera.destroy)
            camera.connect_signals(120)
            return camera

        yield open_camera
