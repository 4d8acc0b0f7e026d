"""What every serial driver must withstand, each against its emulator."""

import time
from dataclasses import dataclass
from typing import Any

import pytest

from krism.errors import HardwareError, InputError
from krism_devices.drivers.ell14 import ELL14
from krism_devices.drivers.fw102c import FW102C
from krism_devices.drivers.lcc25 import LCC25
from krism_devices.drivers.sc10 import SC10
from sim_iocs.emulators.elliptec import ELL14Emulator
from sim_iocs.emulators.servers import SocketServer
from sim_iocs.emulators.thorlabs import FW102CEmulator, LCC25Emulator, SC10Emulator


@dataclass
class Kind:
    driver: type
    emulator: type
    move: str
    read: str
    state: str
    command: str
    values: tuple[Any, Any]


KINDS = [
    Kind(LCC25, LCC25Emulator, "set_voltage", "voltage", "volts", "volt1=", (1.234, 7.5)),
    Kind(ELL14, ELL14Emulator, "move_to", "angle", "degrees", "0ma", (45.0, 270.0)),
    Kind(FW102C, FW102CEmulator, "move_to", "slot", "slot", "pos=", (3, 6)),
    Kind(SC10, SC10Emulator, "set_open", "is_open", "is_open", "ens", (True, False)),
]
SHORT_S = 0.5


@pytest.fixture(params=KINDS, ids=lambda kind: kind.driver.__name__)
def kind(request):
    return request.param


@pytest.fixture
def emulator(kind):
    return kind.emulator(time_scale=0)


def assert_works(kind, driver, emulator):
    for value in kind.values:
        getattr(driver, kind.move)(value)
        assert getattr(emulator, kind.state) == value
        assert getattr(driver, kind.read)() == value


def test_each_change_is_reported_before_the_move_returns(kind, serve):
    changes = []
    with kind.driver(serve(kind.emulator(changes.append, time_scale=0.02)).port) as driver:
        for value in kind.values:
            getattr(driver, kind.move)(value)
            assert changes[-1] == value
    assert changes == list(kind.values)


@pytest.mark.slow
def test_a_socket_serves_one_driver_after_another(kind, emulator, serve):
    server = serve(emulator, SocketServer)
    for _ in range(2):
        with kind.driver(server.port) as driver:
            assert_works(kind, driver, emulator)


@pytest.mark.parametrize("lost_prompt", [False, True])
@pytest.mark.slow
def test_replies_in_pieces(kind, emulator, serve, lost_prompt):
    emulator.faults.piece_bytes, emulator.faults.lost_prompt = 1, lost_prompt
    with kind.driver(serve(emulator).port) as driver:
        assert_works(kind, driver, emulator)


@pytest.mark.parametrize("leftover", [b"> ", b"\xff\x00", b"9.999\r> ", b"0BO00001234\r\n0PO00"])
def test_leftover_bytes(kind, emulator, serve, leftover):
    emulator.faults.leftover = leftover
    with kind.driver(serve(emulator).port) as driver:
        emulator.faults.leftover = leftover
        getattr(driver, kind.move)(kind.values[0])
        emulator.faults.leftover = leftover
        assert getattr(driver, kind.read)() == kind.values[0]


@pytest.mark.parametrize("half", [b"0ma00", b"volt"])
@pytest.mark.slow
def test_a_half_sent_command_from_an_earlier_program(kind, emulator, serve, half):
    list(emulator.receive(half))
    with kind.driver(serve(emulator).port) as driver:
        assert_works(kind, driver, emulator)


def test_an_error_reply_is_raised_and_leaves_the_driver_usable(kind, emulator, serve):
    with kind.driver(serve(emulator).port) as driver:
        emulator.faults.refuse = kind.command
        with pytest.raises(HardwareError, match=r"CMD_ARG_INVALID|value out of range"):
            getattr(driver, kind.move)(kind.values[0])
        emulator.faults.refuse = None
        assert_works(kind, driver, emulator)


def test_silence_names_the_port_and_frees_it(kind, emulator, serve):
    port = serve(emulator).port
    emulator.faults.silent = True
    with pytest.raises(HardwareError, match="no reply") as failure:
        kind.driver(port, timeout_s=0.05)
    assert port in str(failure.value)
    emulator.faults.silent = False
    with kind.driver(port) as driver:
        assert_works(kind, driver, emulator)


@pytest.mark.slow
def test_a_late_reply_does_not_answer_the_next_question(kind, emulator, serve):
    with kind.driver(serve(emulator).port, timeout_s=SHORT_S) as driver:
        emulator.faults.late_s = 1.5 * SHORT_S
        with pytest.raises(HardwareError, match="no reply"):
            getattr(driver, kind.read)()
        assert_works(kind, driver, emulator)


@pytest.mark.parametrize("shift", [1, 2, 3])
@pytest.mark.slow
def test_the_wrong_device_is_refused_untouched(kind, serve, shift):
    changes = []
    other = KINDS[(KINDS.index(kind) + shift) % len(KINDS)].emulator(changes.append)
    settings = dict(getattr(other, "settings", {}))
    with pytest.raises(HardwareError, match=r"the port .*in the profile"):
        kind.driver(serve(other).port, timeout_s=0.2)
    assert not changes
    assert getattr(other, "settings", {}) == settings


@pytest.mark.parametrize("server_kind", [(), (SocketServer,)], ids=["pty", "socket"])
@pytest.mark.slow
def test_unplugging_and_plugging_back(kind, emulator, serve, server_kind):
    server = serve(emulator, *server_kind)
    with kind.driver(server.port) as driver:
        server.unplug()
        with pytest.raises(HardwareError, match="connection was lost"):
            getattr(driver, kind.read)()
    with pytest.raises(HardwareError, match="plug the part in"):
        kind.driver(server.port)
    server.plug()
    with kind.driver(server.port) as driver:
        assert_works(kind, driver, emulator)


def test_a_port_in_use_and_a_closed_driver(serve):
    port = serve(LCC25Emulator()).port
    with LCC25(port) as first, pytest.raises(HardwareError, match="in use"):
        LCC25(port)
    with pytest.raises(HardwareError, match="closed"):
        first.voltage()


def test_lcc25_sends_millivolts_and_never_enables_an_old_preset(serve):
    across_cell = []
    emulator = LCC25Emulator(across_cell.append)
    emulator.settings.update(volt1=25.0, volt2=20.0, mode=2)
    with LCC25(serve(emulator).port) as driver:
        driver.set_voltage(1.234)
        assert "volt1=1.234" in emulator.commands
        assert across_cell == [1.234]
        emulator.settings["enable"] = 0  # somebody pressed the button
        driver.set_voltage(1.234)
        assert emulator.volts == 1.234
        driver.set_voltage(-0.0)
        assert "volt1=0.000" in emulator.commands


@pytest.mark.parametrize("settings", [{"enable": 0}, {"mode": 0}, {"mode": 2}])
def test_lcc25_reads_its_output_and_not_its_preset(serve, settings):
    emulator = LCC25Emulator()
    with LCC25(serve(emulator).port) as driver:
        driver.set_voltage(4.0)
        emulator.settings.update(settings, volt2=1.0)
        assert driver.voltage() == pytest.approx(emulator.volts) != 4


def test_lcc25_keeps_its_millivolts_when_replies_have_two_decimals(serve):
    class Terse(LCC25Emulator):
        def _obey(self, command):
            short = [f"{self.settings['volt1']:.2f}\r> "]
            return short if command == "volt1?" else super()._obey(command)

    emulator = Terse()
    with LCC25(serve(emulator).port) as driver:
        driver.set_voltage(1.234)
        assert driver.voltage() == 1.234
        emulator.settings["volt1"] = 1.25
        assert driver.voltage() == 1.25


def test_lcc25_notices_a_clamped_voltage(serve):
    class Clamping(LCC25Emulator):
        def _set(self, key, value):
            return super()._set(key, min(value, 5.0) if key == "volt1" else value)

    with (
        LCC25(serve(Clamping()).port) as driver,
        pytest.raises(HardwareError, match=r"holds 5.000"),
    ):
        driver.set_voltage(5.001)


@pytest.mark.parametrize(
    ("kind", "value"),
    [(KINDS[0], v) for v in (-0.001, 25.001, float("nan"))]
    + [(KINDS[1], float("inf"))]
    + [(KINDS[2], slot) for slot in (0, 7, 2.5)],
)
def test_an_impossible_value_is_never_sent(kind, emulator, serve, value):
    with kind.driver(serve(emulator).port) as driver:
        emulator.commands.clear()
        with pytest.raises(InputError):
            getattr(driver, kind.move)(value)
    assert not emulator.commands


def test_ell14_reads_a_landing_below_zero_and_waits_out_busy(serve):
    emulator = ELL14Emulator(time_scale=0.1, landing_pulses=-5, reports_busy=True)
    with ELL14(serve(emulator).port) as driver:
        driver.move_to(0)
        assert emulator.pulses == -5
        assert driver.angle() == pytest.approx(-5 * 360 / 143360)


@pytest.mark.parametrize(
    ("pulses", "keys", "degrees", "sent"),
    [
        (143360, {}, 45, "Bma00004600"),
        (143360, {}, -45, "Bma0001EA00"),
        (143360, {}, 359.9999, "Bma00000000"),
        (143360, {"wrap": False}, -45, "BmaFFFFBA00"),
        (262144, {}, 90, "Bma00010000"),
        (262144, {"pulses_per_turn": 143360}, 90, "Bma00008C00"),
    ],
)
@pytest.mark.slow
def test_ell14_targets(serve, pulses, keys, degrees, sent):
    emulator = ELL14Emulator(time_scale=0, address="B", pulses_per_turn=pulses)
    with ELL14(serve(emulator).port, address="b", home=True, **keys) as driver:
        driver.move_to(degrees)
    assert list(emulator.commands) == ["Bin", "Bgs", "Bho0", sent]


@pytest.mark.parametrize(
    "stale", [b"0PO00000000\r\n", b"0GS00\r\n", b"0GS09\r\n0PO00000000\r\n", b"1PO00008C00\r\n"]
)
def test_ell14_does_not_take_another_frame_for_its_arrival(serve, stale):
    class Chatty(ELL14Emulator):
        def _move(self, target):
            if target != self.pulses:
                yield stale.decode()
            yield from super()._move(target)

    emulator = Chatty(time_scale=0.2)
    with ELL14(serve(emulator).port) as driver:
        driver.move_to(90)
        assert emulator.degrees == 90


def test_ell14_asks_a_busy_mount_again(serve):
    class Busy(ELL14Emulator):
        free_at = time.monotonic() + 0.7

        def _obey(self, command):
            return super()._obey(command) if time.monotonic() > self.free_at else ["0GS09\r\n"]

    with ELL14(serve(Busy()).port) as driver:
        assert driver.angle() == 0


def test_ell14_reports_a_miss_a_jam_and_another_model(serve):
    emulator = ELL14Emulator(time_scale=0, landing_pulses=400)
    port = serve(emulator).port
    with ELL14(port, move_timeout_s=SHORT_S) as driver:
        with pytest.raises(HardwareError, match=r"stopped at 46.00 degrees, not 45.00"):
            driver.move_to(45)
        emulator.faults.jammed = True
        with pytest.raises(HardwareError, match="mechanical time-out"):
            driver.move_to(45)
    emulator.device_type = "06"
    with pytest.raises(HardwareError, match="not an ELL14"):
        ELL14(port)


def test_ell14_rests_between_moves(serve):
    emulator = ELL14Emulator()
    port = serve(emulator).port
    with ELL14(port) as driver:
        for degrees in (1, 2):
            driver.move_to(degrees)
    assert emulator.degrees == pytest.approx(2, abs=0.01)
    assert sum(command.startswith("0ma") for command in emulator.commands) == 2


def test_ell14_takes_a_time_out_for_an_arrival_only_within_tolerance(serve):
    emulator = ELL14Emulator(time_scale=0, landing_pulses=30, hunts=True)
    with ELL14(serve(emulator).port) as driver:
        driver.move_to(45)
        assert (driver.angle(), emulator.status) == (pytest.approx(45.075, abs=0.001), "00")
        emulator.landing_pulses = 50
        with pytest.raises(HardwareError, match="mechanical time-out"):
            driver.move_to(90)


def test_fw102c_darkens_its_sensors_reads_hand_moves_and_reports_a_jam(serve):
    emulator = FW102CEmulator(time_scale=0)
    with FW102C(serve(emulator).port, slots=12, timeout_s=SHORT_S, slot_timeout_s=0.01) as driver:
        assert emulator.settings["sensors"] == 0
        emulator.settings["pos"] = 11
        assert driver.slot() == 11
        emulator.faults.jammed = True
        with pytest.raises(HardwareError, match="stopped at slot 11, not 12"):
            driver.move_to(12)


@pytest.mark.parametrize("obeyed", [True, False])
@pytest.mark.slow
def test_sc10_never_repeats_a_toggle_whose_reply_is_lost(serve, obeyed):
    class LosesToggles(SC10Emulator):
        def _obey(self, command):
            replies = list(super()._obey(command)) if obeyed or command != "ens" else []
            return [] if command == "ens" else replies

    emulator = LosesToggles(time_scale=0)
    with SC10(serve(emulator).port, timeout_s=SHORT_S) as driver:
        if obeyed:
            driver.set_open(True)
        else:
            with pytest.raises(HardwareError, match="did not open"):
                driver.set_open(True)
    assert emulator.is_open == obeyed
    assert list(emulator.commands).count("ens") == 1


def test_sc10_reports_a_tripped_interlock(serve):
    emulator = SC10Emulator(time_scale=0)
    emulator.settings["interlock"] = 1
    with SC10(serve(emulator).port, timeout_s=SHORT_S) as driver:
        with pytest.raises(HardwareError, match="interlock"):
            driver.set_open(True)
        assert not driver.is_open()


def test_sc10_with_the_other_identity_query_and_no_sensor(serve):
    class Older(SC10Emulator):
        identity_query = "*idn?"

        def _obey(self, command):
            return super()._obey(command.replace("closed?", "unknown"))

    emulator = Older(time_scale=0)
    emulator.settings["mode"] = 3
    with SC10(serve(emulator).port) as driver:
        assert_works(KINDS[3], driver, emulator)
    assert emulator.settings["mode"] == 1
