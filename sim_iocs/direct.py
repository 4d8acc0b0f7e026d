"""Shots on a simulated bench with no IOC and no waiting, for tests and benchmarks."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from krism.errors import InputError
from krism.instrument.shots import Capture, LightPath, Setpoints, Shot, Shots
from sim_iocs.bench import OpticalBench

T = TypeVar("T")


class DirectRig:
    """Moves what a shot changes, waits as the setpoints say, and exposes, on a virtual clock.

    `now_s` is the time that the hardware would have forced: settling, exposures and readouts.
    It also stands in for the operator of a bench with no shutter, and counts `cap_moves`.
    """

    def __init__(self, bench: OpticalBench) -> None:
        self.bench = bench
        # Another rig may have used the bench. Its moves must lie in the past, or they would recur.
        earlier_s = bench.turning_points(-np.inf, np.inf)
        self.now_s = max(earlier_s, default=0.0)
        self.cap_moves, self._capped = 0, False
        self._path = Setpoints.nominal(bench.design).image
        self._levels = np.zeros(bench.design.panel.shape, dtype=np.uint8)
        self._moved_s = dict.fromkeys(("panel", "rotators"), self.now_s if earlier_s else -1000.0)

    def set_fault(self, name: str, value: float) -> None:
        """Set one of the bench's faults, from now on."""
        self.bench.set_fault(name, value, self.now_s)

    def take(
        self, shot: Shot, setpoints: Setpoints | None = None, *, drive: Setpoints | None = None
    ) -> Capture:
        """Take one shot.

        Args:
            shot: The state of every part, and the exposure.
            setpoints: The settings of each light path, and how long to wait for the parts.
            drive: Another name for `setpoints`.

        Returns:
            The raw frame, with the exposure that the camera really gave.
        """
        setpoints, before = _one_of(setpoints, drive), dict(self._moved_s)
        self._move(shot, setpoints)
        waits_s = {"panel": setpoints.panel_settle_s, "rotators": setpoints.rotator_settle_s}
        if shot.settle_s is not None:
            waits_s |= {
                part: shot.settle_s for part in before if self._moved_s[part] > before[part]
            }
        if shot.shutter_open:
            self.now_s = max(self.now_s, *(self._moved_s[part] + waits_s[part] for part in waits_s))

        sensor = self.bench.sensors[shot.camera]
        exposure_s = sensor.snap_exposure(shot.exposure_s)
        counts = self.bench.render(shot.camera, self.now_s, exposure_s)
        ages_s = (self.now_s - self._moved_s["panel"], self.now_s - self._moved_s["rotators"])
        self.now_s += exposure_s + sensor.design.readout_s
        if shot.then is not None:
            self._switch(setpoints.light_path(shot.then))
        return Capture(shot, counts, exposure_s, *ages_s)

    def run(
        self,
        procedure: Shots[T],
        setpoints: Setpoints | None = None,
        *,
        drive: Setpoints | None = None,
    ) -> tuple[T, list[Capture]]:
        """Take every shot that a procedure asks for.

        Args:
            procedure: A generator that yields shots and is sent their captures.
            setpoints: As for `take`.
            drive: Another name for `setpoints`.

        Returns:
            What the procedure returns, and every capture that it was sent.
        """
        setpoints = _one_of(setpoints, drive)
        captures: list[Capture] = []
        while True:
            try:
                shot = procedure.send(captures[-1]) if captures else next(procedure)
            except StopIteration as finished:
                return finished.value, captures
            captures.append(self.take(shot, setpoints))

    def _move(self, shot: Shot, setpoints: Setpoints) -> None:
        bench, parts = self.bench, self.bench.design.calibration
        bench.set_filter(_slot("filter", shot.filter, parts.filter_names), self.now_s)
        bench.set_target(_slot("target", shot.target, parts.targets), self.now_s)
        bench.set_shutter(shot.shutter_open, self.now_s)
        if "shutter" in bench.without and self._capped == shot.shutter_open:
            self.cap_moves, self._capped = self.cap_moves + 1, not self._capped
            self.set_fault("lens_cap", self._capped)
        bench.show(shot.levels, self.now_s)
        if not np.array_equal(shot.levels, self._levels):
            self._levels, self._moved_s["panel"] = shot.levels.copy(), self.now_s
        self._switch(setpoints.light_path(shot.path))

    def _switch(self, path: LightPath) -> None:
        if "polarizer" not in self.bench.without:
            self.bench.set_polarizer(path.polarizer_deg, self.now_s)
        self.bench.set_voltage("input_rotator", path.input_volts, self.now_s)
        self.bench.set_voltage("output_rotator", path.output_volts, self.now_s)
        if replace(path, polarizer_deg=self._path.polarizer_deg) != self._path:
            self._moved_s["rotators"] = self.now_s
        self._path = path


def _one_of(setpoints: Setpoints | None, drive: Setpoints | None) -> Setpoints:
    if (setpoints and drive) or not (given := setpoints or drive):
        raise TypeError("give either `setpoints` or `drive`")
    return given


def _slot(kind: str, name: str, names: tuple[str, ...]) -> int:
    if name not in names:
        raise InputError(f"the profile has no {kind} {name!r}; it has {', '.join(names)}")
    return names.index(name) + 1
