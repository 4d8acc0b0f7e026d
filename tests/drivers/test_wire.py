"""The emulators against the devices' published bytes, and the parsers against any bytes."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from krism_devices.drivers.ell14 import decode_pulses, encode_pulses, frame_pattern
from krism_devices.drivers.lcc25 import agrees
from krism_devices.drivers.serial_link import reply_pattern
from sim_iocs.emulators.elliptec import ELL14Emulator
from sim_iocs.emulators.thorlabs import FW102CEmulator, LCC25Emulator, SC10Emulator

repeatable = settings(derandomize=True, deadline=None, database=None, max_examples=60)
millivolts = st.integers(0, 25_000)
junk = st.binary(max_size=20)

DIALOGUES = {
    LCC25Emulator: [
        (b"volt1=1.234\r", b"volt1=1.234\r> "),
        (b"volt1?\r", b"volt1?\r1.234\r> "),
        (b"*idn?\r", b"*idn?\rTHORLABS LCC25 vers 1.01\r> "),
        (b"foo\r", b"foo\rCommand error CMD_NOT_DEFINED\n\r> "),
        (b"\r", b"\rCommand error CMD_NOT_DEFINED\n\r> "),
    ],
    FW102CEmulator: [
        (b"pos=9\r", b"pos=9\rCommand error CMD_ARG_INVALID\n\r> "),
        (b"pos=3\rpos?\r", b"pos=3\r> pos?\r3\r> "),
    ],
    SC10Emulator: [
        (b"ens\rens?\r", b"ens\r> ens?\r1\r> "),
        (b"ens\rens?\r", b"ens\r> ens?\r0\r> "),
    ],
    ELL14Emulator: [
        (b"0in", b"0IN0E1140050920201501016800023000\r\n"),
        (b"1in", b""),
        (b"0ma00004600", b"0PO00004600\r\n"),
        (b"0mrFFFFB9FB\x07", b"0POFFFFFFFB\r\n"),
        (b"0ma00\r0gp", b"0POFFFFFFFB\r\n"),
        (b"0zz0gs0gs", b"0GS03\r\n0GS03\r\n0GS00\r\n"),
        (b"0sj000001000ho00fw0gj", b"0GS00\r\n0PO00000000\r\n0PO00000100\r\n0GJ00000100\r\n"),
        (b"0ca22gv", b"2GS00\r\n2GV64\r\n"),
    ],
}


@pytest.mark.parametrize("piece", [1, 3, 100])
@pytest.mark.parametrize("kind", DIALOGUES)
def test_emulators_send_the_devices_bytes(kind, piece):
    emulator = kind(time_scale=0)
    for sent, expected in DIALOGUES[kind]:
        pieces = [sent[start : start + piece] for start in range(0, len(sent), piece)]
        assert b"".join(out for part in pieces for out in emulator.receive(part)) == expected


@repeatable
@given(st.sampled_from(list(DIALOGUES)), junk)
def test_no_input_stops_an_emulator(kind, noise):
    emulator = kind(time_scale=0)
    list(emulator.receive(noise + b"\r"))
    sent, expected = DIALOGUES[kind][0]
    assert b"".join(emulator.receive(sent)) == expected


def first_match(pattern, stream):
    """As a driver sees a stream that arrives one byte at a time."""
    matches = (pattern.search(stream[:length]) for length in range(len(stream) + 1))
    return next(filter(None, matches), None)


@repeatable
@given(
    junk,
    st.sampled_from(["1.234", " 1.2", "25", "THORLABS LCC25 vers 1.01", "Command error CMD_X"]),
    st.sampled_from(["\r", "\n\r", "\r\n"]),
    st.sampled_from(["> ", " "]),
)
def test_an_answer_ends_exactly_at_its_prompt(stale, answer, line_end, prompt):
    stream = stale + f"volt1?\r{answer}{line_end}{prompt}".encode()
    match = first_match(reply_pattern("volt1?"), stream)
    assert match[1].decode().strip() == answer.strip()
    assert match.end() == len(stream)


@repeatable
@given(millivolts, millivolts)
def test_one_commands_reply_does_not_answer_another(first, second):
    reply = f"volt1={first / 1000:.3f}\r> ".encode()
    assert bool(reply_pattern(f"volt1={second / 1000:.3f}").search(reply)) == (first == second)


@repeatable
@given(millivolts, st.integers(1, 6))
def test_a_readback_agrees_to_the_digits_that_it_has(wanted_mv, decimals):
    wanted = f"{wanted_mv / 1000:.3f}"
    assert agrees(f"{wanted_mv / 1000:.{decimals}f}", wanted)
    assert agrees(wanted[: wanted.index(".") + 1 + decimals], wanted)
    assert not agrees(f"{(wanted_mv + 1) / 1000:.3f}", wanted)


@repeatable
@given(junk, st.sampled_from([b"0BS01\r\n", b"0BO00001234\r\n", b"1PO00000001\r\n", b"0PO00"]),
       st.integers(-(2**31), 2**31 - 1))  # fmt: skip
def test_a_position_is_found_behind_anything(noise, other, pulses):
    digits = f"{pulses & 0xFFFFFFFF:08X}"
    match = first_match(frame_pattern("0"), noise + other + f"0PO{digits}\r\n".encode())
    assert decode_pulses(match[1][2:].decode()) == pulses
    assert encode_pulses(pulses) == digits
