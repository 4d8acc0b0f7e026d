"""Ophyd devices for the parts that move. `set` is done when the part has settled."""

import numbers
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from ophyd import Component
from ophyd.status import DeviceStatus

from krism.errors import InputError
from krism_devices import messages
from krism_devices.part import Derived, Part, read_only_pv, writable_pv


class Actuator(Part):
    """A part with one value, which its IOC confirms by reading the hardware back."""

    settle_time = writable_pv("SettleTime", "config")
    busy = read_only_pv("Busy_RBV")
    error = read_only_pv("Error_RBV", string=True)

    setpoint: Any
    readback: Any
    tolerance = 0.0
    # Bluesky's %wa prints these beside a position, or else the name of an exception.
    limits = (-np.inf, np.inf)
    user_offset = SimpleNamespace(get=lambda: 0.0)
    # Longer than the IOC's own, whose message says more.
    move_deadline_s = 8.0

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.readback.name = self.name

    @property
    def position(self) -> Any:
        """The readback."""
        return self.readback.get()

    def encode(self, value: Any) -> Any:
        """What to put for a value; refuses one that is wrong."""
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise InputError(f"{self.name} needs a finite number, not {value!r}")
        return float(value)

    def check_value(self, value: Any) -> None:
        """Refuse a value that the part cannot take."""
        self.encode(value)

    def shows(self, reading: float, value: Any) -> bool:
        """Whether a readback means that the part is at this value."""
        return bool(abs(reading - self.encode(value)) <= self.tolerance)

    def set(self, value: Any, *, settle_s: float | None = None) -> DeviceStatus:
        """Move, and finish once the part has settled.

        Args:
            value: Where to go, in the part's own units.
            settle_s: First changes how long the IOC waits after each move.

        Returns:
            The move's status.
        """
        encoded = self.encode(value)
        deadline_s = self.move_deadline_s + messages.MAX_SETTLE_S

        def arrived() -> bool:
            return not self.busy.get() and self.shows(self.readback.get(), value)

        def move() -> None:
            if settle_s is not None:
                self.put_and_wait(self.settle_time, settle_s, self.move_deadline_s)
            self.put_and_wait(self.setpoint, encoded, deadline_s, arrived)
            if refusal := self.error.get():
                raise self.failure(refusal)
            if not self.shows(reading := self.readback.get(), value):
                raise self.failure(f"it did not move, and reads {reading:g}")

        return self.act(move, deadline_s)


class LCRotator(Actuator):
    """A liquid-crystal polarization rotator, set in volts.

    Args:
        *args: The PV prefix.
        limits: The lowest and the highest voltage that it may be given.
        **options: As for any ophyd device.
    """

    setpoint = writable_pv("Voltage")
    readback = read_only_pv("Voltage_RBV", "hinted")
    tolerance = messages.VOLTAGE_TOLERANCE_V

    def __init__(
        self, *args: Any, limits: tuple[float, float] = (-np.inf, np.inf), **options: Any
    ) -> None:
        super().__init__(*args, **options)
        self.limits = limits

    def encode(self, value: Any) -> float:
        low, high = self.limits
        if not low <= (volts := super().encode(value)) <= high:
            raise InputError(
                f"{self.name}: {volts:g} V is outside the limits {low:g} to {high:g} V"
            )
        return volts


class Polarizer(Actuator):
    """A polarizer in a rotation mount, set in degrees."""

    setpoint = writable_pv("Angle")
    readback = read_only_pv("Angle_RBV", "hinted")
    tolerance_deg = read_only_pv("Tolerance_RBV")
    move_deadline_s = 18.0

    def encode(self, value: Any) -> float:
        return super().encode(value) % 360

    def shows(self, reading: float, value: Any) -> bool:
        miss_deg = messages.angle_between_deg(reading, value)
        return miss_deg <= messages.ANGLE_TOLERANCE_DEG or miss_deg <= self.tolerance_deg.get()


class Shutter(Actuator):
    """Set to "open" or "closed", or to 1 or 0. It reads 1 when open."""

    setpoint = writable_pv("Open")
    readback = read_only_pv("Open_RBV", "normal")

    def encode(self, value: Any) -> int:
        if value not in ("open", "closed", 0, 1):
            raise InputError(f'{self.name} takes "open" or "closed", not {value!r}')
        return int(value in ("open", 1))


class Selector(Actuator):
    """A filter wheel or a target holder. Set to a slot's name, or to its number from 1.

    Args:
        *args: The PV prefix.
        slots: The names of its slots, in order.
        **options: As for any ophyd device.
    """

    setpoint = writable_pv("Slot")
    readback = read_only_pv("Slot_RBV", "hinted")
    move_deadline_s = 33.0

    def __init__(self, *args: Any, slots: Sequence[str], **options: Any) -> None:
        super().__init__(*args, **options)
        self.slots = tuple(slots)

    def encode(self, value: Any) -> int:
        if value in self.slots:
            return self.slots.index(value) + 1
        if value in range(1, len(self.slots) + 1):
            return int(value)
        raise InputError(f"{self.name} has no slot {value!r}; it holds {', '.join(self.slots)}")


class _Pattern(Derived):
    """The levels on the panel. They cross the network only if another client put them there."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # The newest first: the last frame's, this one's, and the next one's.
        self._known: list[tuple[int, np.ndarray]] = []

    def remember(self, levels: np.ndarray) -> int:
        """Keep a copy of these levels. Returns their checksum."""
        known = self._known
        # A few rows tell most patterns apart, at a fraction of the cost.
        alike = (entry for entry in known if np.array_equal(entry[1][::32], levels[::32]))
        entry = next((entry for entry in alike if np.array_equal(entry[1], levels)), None)
        entry = entry or (messages.checksum(levels), levels.copy())
        self._known = [entry, *(other for other in known if other is not entry)][:3]
        return entry[0]

    def with_checksum(self, checksum: float) -> np.ndarray:
        """The levels that have this checksum, which the panel must be showing."""
        if checksum not in dict(self._known):
            self.remember(self.parent.setpoint.get().astype(np.uint8).reshape(self.parent.shape))
        if (levels := dict(self._known).get(int(checksum))) is None:
            raise self.parent.failure("its pattern changed while it was being read")
        return levels

    def derive(self) -> np.ndarray:
        return self.with_checksum(self.parent.readback.get())

    def describe(self) -> dict[str, Any]:
        description = {"dtype": "array", "dtype_numpy": "|u1", "shape": list(self.parent.shape)}
        return {self.name: {"source": f"PV:{self.parent.setpoint.pvname}", **description}}

    def set(self, value: Any, **_: Any) -> DeviceStatus:
        return self.parent.set(value)


class LCoS(Actuator):
    """The panel. Set to integer levels from 0 to 255: an array of its shape, or one for all."""

    setpoint = writable_pv("Pattern")
    readback = read_only_pv("Checksum_RBV", "normal")
    pattern = Component(_Pattern, kind="normal")
    rows = read_only_pv("Rows_RBV", "config")
    columns = read_only_pv("Columns_RBV", "config")

    _shape: tuple[int, int] | None = None

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.readback.name = f"{self.name}_checksum"

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        if self._shape is None:
            self._shape = (self.rows.get(), self.columns.get())
        return self._shape

    def encode(self, value: Any) -> np.ndarray:
        levels = np.asarray(value)
        if levels.shape not in ((), self.shape):
            raise InputError(f"{self.name} needs a pattern of {self.shape}, not {levels.shape}")
        if levels.dtype != np.uint8 and not np.isin(levels, np.arange(256)).all():
            raise InputError(f"{self.name} needs whole levels from 0 to 255")
        return np.broadcast_to(levels, self.shape).astype(np.uint8, copy=False).ravel()

    def shows(self, reading: float, value: Any) -> bool:
        return reading == messages.checksum(self.encode(value))

    def set(self, value: Any, *, settle_s: float | None = None) -> DeviceStatus:
        status = super().set(value, settle_s=settle_s)
        # Now and not on arrival, as a dark frame does not wait for the panel.
        self.pattern.remember(self.encode(value).reshape(self.shape))
        return status
