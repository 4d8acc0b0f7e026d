"""Requests to the operator, for parts that have no motor."""

from collections.abc import Generator
from typing import Any

from bluesky import Msg
from bluesky import plan_stubs as bps

from krism.instrument.design import OPEN_FILTER, SCENE_TARGET
from krism_devices.instrument import Instrument

TARGET_WORDS = {
    SCENE_TARGET: "the scene",
    "white": "the white standard under the certified lamp",
    "reference": "the white standard in the scene's place, under the scene's own light",
    "pattern": "the pattern target",
    "pinhole": "the pinhole",
    "star": "the Siemens star",
}


def ask_operator(
    instrument: Instrument, filter_name: str, target_name: str
) -> Generator[Msg, Any, None]:
    """Have the operator let the light in, through this filter and from this target.

    It makes one request, for whatever has no motor and is not yet in place.
    """
    wanted = {"target_holder": target_name, "filter_wheel": filter_name, "shutter": "open"}
    return _request(instrument, wanted)


def ask_for_darkness(instrument: Instrument) -> Generator[Msg, Any, None]:
    """On a bench with no shutter, have the operator cap the lens unless it is capped."""
    return _request(instrument, {"shutter": "closed"})


def _request(instrument: Instrument, wanted: dict[str, str]) -> Generator[Msg, Any, None]:
    changes = {
        part: state
        for part, state in wanted.items()
        if part not in instrument.parts and instrument.placed_by_hand[part] != state
    }
    if not changes:
        return
    steps = " and ".join(_in_words(part, state) for part, state in changes.items())
    yield from bps.checkpoint()
    yield Msg("input", prompt=f"Please {steps}, then press Enter. ", changes=changes)
    instrument.placed_by_hand.update(changes)


def _in_words(part: str, state: str) -> str:
    if part == "shutter":
        return "uncap the lens" if state == "open" else "cap the lens"
    if part == "target_holder":
        return f"put {TARGET_WORDS.get(state, state)} in view"
    return "take the filter out" if state == OPEN_FILTER else f"put in filter {state}"
