"""Any panel that slmsuite has a class for."""

from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from krism.errors import HardwareError
from krism_devices.drivers.common import Seconds, Text, WatchedDriver, require, require_levels

PACKAGE = "slmsuite.hardware.slms"
MODULES = {"SimulatedSLM": "simulated"}


class SlmsuitePanel(WatchedDriver):
    """Levels go to the panel as integers, which slmsuite neither wraps nor corrects.

    Args:
        slm: A class of slmsuite, such as "Meadowlark", or any `package.module:Class`.
        options: That class's arguments.
        stretch: On a panel of more than 8 bits, spread the 256 levels over its whole range.
        timeout_s: For showing a pattern.
        open_timeout_s: For opening the panel.

    Attributes:
        slm: The slmsuite object.
    """

    _remedy = "check the panel, its maker's software, and options"

    def __init__(
        self,
        slm: Text,
        *,
        options: dict[str, Any] | None = None,
        stretch: bool = False,
        timeout_s: Seconds = 4.0,
        open_timeout_s: Seconds = 25.0,
    ) -> None:
        require(f"{PACKAGE}.slm", "slmsuite")
        self.slm: Any = None

        def open_panel() -> None:
            self.slm = _find_class(slm)(**(options or {}))
            if self.slm.bitdepth < 8:
                raise HardwareError(f"its {self.slm.bitdepth} bits cannot show 256 levels")
            self._shift = self.slm.bitdepth - 8 if stretch else 0

        super().__init__(f"slmsuite panel {slm}", timeout_s, open_panel, open_timeout_s)

    def shape(self) -> tuple[int, int]:
        rows, columns = self.slm.shape
        return int(rows), int(columns)

    def show(self, levels: np.ndarray) -> None:
        levels = require_levels(levels, self.shape(), self._name)
        display = levels.astype(self.slm.dtype) << self._shift
        # The IOC waits out the settling, for as long as calibration found that it takes.
        write = partial(self.slm.set_phase, display, phase_correct=False, settle=False)
        self._call(write, self._timeout_s)

    def _destroy(self) -> None:
        if self.slm is not None:
            self.slm.close()


def _find_class(name: str) -> Any:
    module, _, attribute = name.rpartition(":")
    module = module or f"{PACKAGE}.{MODULES.get(name, name.lower())}"
    try:
        return getattr(import_module(module), attribute)
    except (ModuleNotFoundError, AttributeError) as error:
        raise HardwareError(
            f"there is no such class ({error}): use Hamamatsu, Holoeye, Meadowlark, Santec, "
            "ScreenMirrored, SimulatedSLM, or package.module:Class"
        ) from error
