"""A session's own simulated bench: its port, and its scene."""

import socket
import sys

import numpy as np
import pytest

import krism
from krism.errors import InputError
from krism_devices.network import LOOPBACK, reserved_port
from profiles.connection import Connection
from profiles.profile import load_profile


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reserve a port")
@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM])
def test_a_reserved_port_is_taken_for_all_but_a_server_that_names_it(kind):
    with reserved_port() as port:
        with socket.socket(type=kind) as other, pytest.raises(OSError, match="in use"):
            other.bind((LOOPBACK, port))
        with socket.socket(type=kind) as server:
            server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            server.bind((LOOPBACK, port))
    with socket.socket(type=kind) as later:
        later.bind((LOOPBACK, port))


def test_a_bench_starts_and_revives_while_another_server_has_its_port():
    with Connection(load_profile("sim-small")) as connection:
        address, simulator = (LOOPBACK, connection.endpoint.port), connection.simulator
        with socket.create_server(address):
            instrument = connection.open()
            simulator.process.kill()
            simulator.process.wait()
            simulator.revive()
            instrument.shutter.set("open").wait()
            assert instrument.shutter.position == 1


def test_a_new_scene_is_what_the_camera_sees_and_outlasts_a_revival(tmp_path):
    def brightness():
        instrument.shutter.set("open").wait()
        instrument.mode.set("image").wait()
        instrument.lcos.set(255).wait()
        instrument.trigger().wait()
        return instrument.camera.mean_counts.get() - instrument.design.camera.black_level_counts

    wavelengths_nm = load_profile("sim-small").optics.wavelengths_nm
    patch = np.ones((10, 10, wavelengths_nm.size), np.float32)
    np.savez(tmp_path / "patch.npz", cube=patch, wavelengths_nm=wavelengths_nm)
    with Connection(load_profile("sim-small")) as connection:
        instrument = connection.open()
        chart = brightness()
        with pytest.raises(InputError, match="texture"):
            connection.set_scene("textur")
        assert brightness() == pytest.approx(chart, rel=0.05)
        connection.set_scene(tmp_path / "patch.npz")
        assert brightness() < 0.2 * chart
        assert connection.origin["scene"] == str(tmp_path / "patch.npz")
        connection.simulator.process.kill()
        connection.simulator.process.wait()
        connection.save_true_scene(tmp_path / "truth.npz")
    truth = krism.read_cube(tmp_path / "truth.npz")
    assert truth.data.shape == (112, 120, 64)
    assert np.count_nonzero(truth.data.sum(axis=2)) == 100
    np.testing.assert_allclose(truth.wavelengths_nm, wavelengths_nm)
