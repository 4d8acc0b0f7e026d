"""The operator's hands on a simulated bench. They know only what a person would be told."""

from collections.abc import Generator, Mapping

import numpy as np

from krism_devices.actuators import Selector
from krism_devices.instrument import Instrument
from krism_devices.part import READ_DEADLINE_S, Part, writable_pv
from krism_devices.state import PART_SUFFIXES, slot_names

# Each pass tries the polarizer this far to either side of its best angle so far.
_TRIAL_SPANS_DEG = (8.0, 4.0)
_FINEST_TURN_DEG = 0.5


class _SimulatorControls(Part):
    fault = writable_pv("Sim:Fault", string=True)


class StandIn:
    """Does what the operator of this simulated instrument was asked to do."""

    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument

    def place(self, changes: Mapping[str, str]) -> None:
        """Put each named part in its new state."""
        for part, state in changes.items():
            if part == "shutter":
                self._put("lens_cap", int(state == "closed"))
                continue
            slots = slot_names(self._instrument.design)[part]
            hand = Selector(self._instrument.prefix + PART_SUFFIXES[part], name=part, slots=slots)
            try:
                hand.set(state).wait()
            finally:
                hand.destroy()

    def turn_polarizer(self) -> Generator[None, float, None]:
        """Seek the least reading. It is sent the reading that follows each turn."""
        best_deg = self._instrument.design.polarizer.angle_deg
        for span_deg in _TRIAL_SPANS_DEG:
            offsets_deg, readings = (-span_deg, 0.0, span_deg), []
            for offset_deg in offsets_deg:
                self._put("polarizer_deg", best_deg + offset_deg)
                readings.append((yield))
            # By Malus's law, the reading is a sinusoid in twice the angle.
            phases = 2 * np.radians(offsets_deg)
            terms = np.stack([np.ones(3), np.cos(phases), np.sin(phases)], axis=1)
            _, cosine, sine = np.linalg.solve(terms, readings)
            best_deg += float(np.degrees(np.arctan2(-sine, -cosine))) / 2
        self._put("polarizer_deg", _FINEST_TURN_DEG * round(best_deg / _FINEST_TURN_DEG))

    def _put(self, name: str, value: float) -> None:
        controls = _SimulatorControls(self._instrument.prefix, name="simulator")
        try:
            with controls.naming_failures():
                controls.put_and_wait(controls.fault, f"{name}={value:g}", READ_DEADLINE_S)
        finally:
            controls.destroy()
