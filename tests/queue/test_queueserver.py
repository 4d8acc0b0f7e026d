"""The shipped start-up folder, under a real start-re-manager and a real redis-server."""

import re
import shlex
import shutil
import sys
import sysconfig
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import plans
from krism_devices.network import free_port
from plans.records import record
from profiles import open_catalog
from profiles.cli import main
from profiles.profile import BUILTIN_FOLDER
from tests.programs import require
from tests.servers import children_running, listening_hosts, serving, until

PAGE = (Path(__file__).parents[2] / "docs/guides/queue.md").read_text(encoding="utf-8")
USER = {"user": "test", "user_group": "primary"}
OWN_PLAN = """

from plans import lanczos

def held_up(frames: int):
    from bluesky import Msg, preprocessors
    from itertools import count

    triggers = count()

    def pausing(msg):
        is_due = msg.command == "trigger" and next(triggers) == frames
        return Msg("pause") if is_due else msg

    yield from preprocessors.msg_mutator(lanczos(instrument, steps=3, nominal=True), pausing)
"""


def shown(start):
    """The words of the manual's command that starts so."""
    return shlex.split(re.search(rf"^\$ ({start}.*)", PAGE, re.MULTILINE)[1], comments=True)


class Queue:
    def __init__(self, address):
        self.address = address

    def answer(self, method, **parameters):
        from bluesky_queueserver.manager.comms import zmq_single_request

        reply, _ = zmq_single_request(
            method, parameters, zmq_server_address=self.address, timeout=20_000
        )
        return reply

    def ask(self, method, **parameters):
        reply = self.answer(method, **parameters)
        assert reply and reply.get("success", True), reply
        return reply

    def type(self, start):
        """Run the manual's `qserver` command that starts so."""
        from bluesky_queueserver.manager.qserver_cli import qserver

        with pytest.MonkeyPatch.context() as terminal:
            terminal.setenv("QSERVER_ZMQ_CONTROL_ADDRESS", self.address)
            terminal.setattr(sys, "argv", shown(f"qserver {start}"))
            assert qserver() == 0

    def settle(self, state="idle"):
        until(lambda: self.ask("status")["manager_state"] == state)

    def start(self, *items):
        self.ask("queue_clear")
        self.ask("history_clear")
        self.ask("queue_item_add_batch", items=list(items), **USER)
        self.ask("queue_start")

    def results(self):
        self.settle()
        return [item["result"] for item in self.ask("history_get")["items"]]

    def run(self, *items):
        self.start(*items)
        return self.results()

    def abort(self):
        self.ask("re_pause", option="immediate")
        self.settle("paused")
        self.ask("re_abort")
        return self.results()

    def call(self, name):
        item = {"item_type": "function", "name": name}
        task = self.ask("function_execute", item=item, run_in_background=True, **USER)["task_uid"]
        until(lambda: self.ask("task_result", task_uid=task)["status"] == "completed")
        return self.ask("task_result", task_uid=task)["result"]


def plan(name, *args, **kwargs):
    return {"item_type": "plan", "name": name, "args": list(args), "kwargs": kwargs}


def statuses(results):
    return [result["exit_status"] + result["msg"] for result in results]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    require("redis-server")
    pytest.importorskip("bluesky_queueserver")
    manager = shutil.which("start-re-manager", path=sysconfig.get_path("scripts"))
    folder = tmp_path_factory.mktemp("queue") / "start up"
    assert main(["queue", str(folder)]) == 0
    # Only the ports change, so the interfaces are the shipped ones.
    ports = {shipped: str(free_port()) for shipped in ("60615", "60625", "6379")}
    settings = (folder / "manager.yaml").read_text()
    for shipped, port in ports.items():
        assert f"127.0.0.1:{shipped}\n" in settings
        settings = settings.replace(f":{shipped}\n", f":{port}\n")
    (folder / "manager.yaml").write_text(settings)
    with (folder / "startup.py").open("a") as startup:
        startup.write(OWN_PLAN + re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[0])
    profile = (BUILTIN_FOLDER / "sim-small.toml").read_text()
    by_hand = profile.replace("[simulation]", '[simulation]\nwithout = ["filter_wheel"]')
    (folder / "lab.toml").write_text(by_hand)
    with ExitStack() as undo:
        redis = ["redis-server", "--bind", "127.0.0.1", "--port", ports["6379"]]
        database = undo.enter_context(serving(redis, folder))
        until(database.net_connections)
        command = [manager, *shown("start-re-manager")[1:]]
        choices = {"KRISM_PROFILE": "lab.toml", "KRISM_CATALOG": "runs"}
        process = undo.enter_context(serving(command, folder, **choices))
        queue = Queue(f"tcp://127.0.0.1:{ports['60615']}")
        until(lambda: (queue.answer("status") or {}).get("manager_state") == "idle")
        queue.type("environment open")
        queue.settle()
        assert queue.ask("status")["worker_environment_exists"]
        catalog = undo.enter_context(open_catalog(folder / "runs"))
        yield SimpleNamespace(queue=queue, catalog=catalog, process=process)


def test_the_plans_and_devices_are_offered(lab):
    offered = lab.queue.ask("plans_allowed", user_group="primary")["plans_allowed"]
    assert {"lanczos", "acquire", "resume", "calibrate", "count", "each_of"} <= offered.keys()
    devices = lab.queue.ask("devices_allowed", user_group="primary")["devices_allowed"]
    assert {"instrument", "camera", "lcos", "shutter"} <= devices.keys()
    assert "filter_wheel" not in devices
    assert devices["instrument"]["components"]["mode"]["is_movable"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"steps": "many"}, "steps"),
        ({"max_frame": 10}, "arguments.max_frame"),
        ({"method": "blok"}, "should match pattern"),
        ({"max_frames": 1_000_000}, "out of range"),
        ({"method": "lab:mine", "gain": 2, "region": "left"}, None),
        ({"method": "rowcol", "mask_cells": 4, "region": [0, 8, 0, 8]}, None),
    ],
)
def test_a_wrong_item_is_refused_as_it_is_added(lab, arguments, cause):
    item = plan("acquire", "instrument", **arguments)
    reply = lab.queue.answer("queue_item_add", item=item, **USER)
    assert reply["success"] == (cause is None)
    assert (cause or "") in reply["msg"]


def test_everything_listens_on_loopback(lab):
    assert listening_hosts([lab.process, *lab.process.children(recursive=True)]) == {"127.0.0.1"}


def test_queued_runs_are_stored_and_replay(lab):
    # The queue server swaps a name for its device or plan, unless the parameter is marked as text.
    options = {"method": "lanczos", "sample": "camera", "md": {"batch": "shutter"}}
    results = lab.queue.run(
        plan("acquire", "instrument", steps=2, nominal=True, **options) | {"meta": {"who": "A"}},
        plan("mv", "instrument.mode", "spectrum"),
        plan("count", ["instrument"], num=2),
        plan("each_of", ["leaf"]),
    )
    assert statuses(results) == ["completed"] * 4
    acquired, counted, own = (lab.catalog[results[k]["run_uids"][0]] for k in (0, 2, 3))
    start = acquired.metadata["start"]
    assert (start["sample"], start["batch"], start["who"]) == ("camera", "shutter", "A")
    assert plans.replay(acquired).provenance["method"] == "lanczos"
    assert list(counted.primary["mode"].read()) == ["spectrum"] * 2
    assert own.metadata["start"]["sample"] == "leaf"


def test_the_manuals_plan_is_added_and_run(lab, capsys):
    lab.queue.ask("queue_clear")
    lab.queue.ask("history_clear")
    for command in ("status", "queue add", "queue start"):
        lab.queue.type(command)
    assert statuses(lab.queue.results()) == ["completed"]
    lab.queue.type("history get")
    assert "'exit_status': 'completed'" in capsys.readouterr().out


def test_a_refused_plan_stops_the_queue_and_says_why(lab):
    (result,) = lab.queue.run(plan("lanczos", "instrument"), plan("count", ["instrument"]))
    assert result["exit_status"] == "failed" and "krism calibrate" in result["msg"]


def test_an_aborted_run_is_resumed_by_its_number(lab):
    lab.queue.start(plan("held_up", 8))
    lab.queue.settle("paused")
    lab.queue.ask("re_abort")
    (aborted,) = lab.queue.results()
    (resumed,) = lab.queue.run(plan("resume", "instrument", aborted["scan_ids"][0]))
    assert (aborted["exit_status"], resumed["exit_status"]) == ("aborted", "completed")
    run = lab.catalog[resumed["run_uids"][0]]
    assert record.is_finished(run) and record.header_of(run)["resumes"] == aborted["run_uids"][0]


def test_the_operator_answers_through_the_queue(lab):
    assert "no plan is waiting" in lab.queue.call("operator_done")["msg"]
    lab.queue.start(plan("calibrate_step", "instrument", "sensor"))
    request = until(lambda: lab.queue.call("operator_request")["return_value"])
    assert "take the filter out" in request and "operator_done" in request
    assert lab.queue.ask("status")["manager_state"] == "executing_queue"
    lab.queue.type("function execute")
    assert statuses(lab.queue.results()) == ["completed"]


def test_a_request_ends_with_its_plan(lab):
    lab.queue.start(plan("calibrate_step", "instrument", "sensor"))
    until(lambda: lab.queue.call("operator_request")["return_value"])
    lab.queue.abort()
    assert lab.queue.call("operator_request")["return_value"] == ""


def test_closing_the_environment_ends_the_ioc(lab):
    (ioc,) = children_running("sim_iocs", lab.process)
    lab.queue.type("environment close")
    lab.queue.settle()
    assert not lab.queue.ask("status")["worker_environment_exists"]
    assert not psutil.wait_procs([ioc], timeout=30)[1]


def test_a_folder_in_use_is_left_alone(krism_command, tmp_path):
    mine = tmp_path / "startup.py"
    mine.write_text("mine")
    status, _, err = krism_command("queue", tmp_path)
    assert (status, mine.read_text()) == (1, "mine") and "is taken" in err
