"""The devices among Bluesky's and EPICS's own tools."""

import socket
import subprocess
import sys

import caproto
import event_model
import numpy as np
import psutil
import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.utils import RunEngineInterrupted

from krism.instrument.shots import Shot
from krism_devices import Instrument
from krism_devices.caproto_internals import forget_server
from plans.stubs import Recorder, instrument_run
from profiles.connection import Connection
from profiles.profile import load_profile


def test_the_stock_table_shows_each_shot_and_draws_no_plot(instrument, engine, capsys):
    def shots():
        for product in ("image", "spectrum"):
            yield Shot(product, np.full(instrument.lcos.shape, 255, np.uint8), 0.002)

    figures = []
    table = BestEffortCallback(fig_factory=figures.append)
    body = Recorder(instrument).run(shots())
    engine(
        instrument_run(
            instrument, body, drive=instrument.drive, metadata={"hints": instrument.run_hints}
        ),
        table,
    )
    rows = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if "|" in line]
    cells = [[cell.strip() for cell in row] for row in rows]
    assert cells[0] == ["seq_num", "time", "mode", "camera_exposure_s", "camera_mean_counts"]
    assert [row[2] for row in cells[1:]] == ["image", "spectrum"]
    assert all(row[3] == "0.002000" and float(row[4]) > 64 for row in cells[1:])
    assert not figures


def test_wa_lists_every_part_with_its_position(instrument, capsys):
    from bluesky.magics import BlueskyMagics
    from IPython.core.interactiveshell import InteractiveShell

    instrument.input_rotator.set(2.5).wait()
    devices = {device.name: device for device in instrument.parts.values()}
    BlueskyMagics(InteractiveShell(user_ns=dict(devices))).wa("")
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line.strip()]
    assert devices.keys() <= {words[0] for words in lines}
    assert ["input_rotator", "2.5", "0.0", "10.0", "0.0"] in lines
    assert not [words for words in lines if "Error" in " ".join(words)]


def test_counting_every_part_gives_documents_that_describe_their_data(instrument, engine):
    engine(bp.count(list(instrument.parts.values())))
    documents = dict(engine.documents)
    event_model.schema_validators[event_model.DocumentNames.descriptor].validate(
        documents["descriptor"]
    )
    keys = documents["descriptor"]["data_keys"]
    for key, value in documents["event"]["data"].items():
        assert list(np.shape(value)) == list(keys[key]["shape"]), key
        if np.ndim(value):
            assert value.dtype == np.dtype(keys[key]["dtype_numpy"]), key
    assert keys["lcos_pattern"]["shape"] == [270, 480]


@pytest.mark.parametrize("was_open", [1, 0])
def test_a_pause_closes_the_shutter_and_resuming_puts_it_back(instrument, engine, was_open):
    def pause_then_expose():
        yield from bps.checkpoint()
        yield from bps.pause()
        yield from bps.trigger_and_read([instrument.camera, instrument.shutter])

    instrument.shutter.set(was_open).wait()
    with pytest.raises(RunEngineInterrupted):
        engine(bp.count([instrument.camera], per_shot=lambda _: pause_then_expose()))
    assert instrument.shutter.position == 0
    engine.resume()
    assert dict(engine.documents)["event"]["data"]["shutter"] == was_open
    instrument.park().wait()


def stalled_viewer(port, name):
    """A client that subscribes to a PV, and never reads its socket again."""
    connection = socket.create_connection(("127.0.0.1", port))
    circuit = caproto.VirtualCircuit(caproto.CLIENT, ("127.0.0.1", port), 0)
    channel = caproto.ClientChannel(name, circuit)
    connection.sendall(b"".join(circuit.send(channel.version(), channel.create())))
    while channel.states[caproto.CLIENT] is not caproto.CONNECTED:
        for command in circuit.recv(connection.recv(4096))[0]:
            circuit.process_command(command)
    connection.sendall(b"".join(circuit.send(channel.subscribe())))
    return connection


@pytest.mark.slow
def test_a_stalled_image_viewer_costs_the_ioc_little_memory(_connection):
    connection, instrument = _connection
    ioc, camera = psutil.Process(connection.simulator.process.pid), instrument.camera
    camera.exposure_s.set(0.0001).wait()

    def expose(frames):
        for _ in range(frames):
            instrument.trigger().wait()
        return ioc.memory_info().rss

    with stalled_viewer(connection.endpoint.port, camera.array_data.pvname):
        # The first fill the sockets' buffers.
        before = expose(100)
        assert expose(200) - before < 0.25 * 200 * camera.image.get().nbytes


@pytest.mark.slow
def test_instruments_that_close_while_connecting_hold_up_no_other(instrument):
    with Connection(load_profile("sim-small")) as doomed:
        first = doomed.open()
        closing = [Instrument(first.prefix, design=first.design, label="x") for _ in range(4)]
        doomed.simulator.process.kill()
        forget_server(doomed.endpoint.port)
        for device in closing:
            device.destroy()
    later = Instrument(instrument.prefix, design=instrument.design, label="x")
    later.connect(9)
    assert later.read_states().keys() == instrument.read_states().keys()
    later.destroy()


@pytest.mark.slow
def test_the_users_control_layer_is_left_alone():
    script = (
        "import krism_devices, ophyd; ophyd.set_cl('dummy'); import krism_devices.instrument; "
        "print(ophyd.get_cl().name, krism_devices.Shutter('X:', name='x').readback.cl.name)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["dummy", "caproto"]
