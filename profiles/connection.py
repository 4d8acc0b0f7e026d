"""From a profile to its connected instrument, starting the simulated IOC if there is to be one."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Self

from krism_devices import network
from profiles.profile import Profile
from profiles.simulator import Simulator, private_endpoint

if TYPE_CHECKING:
    from krism_devices.instrument import Instrument

CONNECT_DEADLINE_S = 5.0


class Connection:
    """A simulated IOC starts at once, and loads while the caller does other work before `open`."""

    def __init__(self, profile: Profile, *, attach: bool = False, restarts: int = 0) -> None:
        self.profile = profile
        self.simulator: Simulator | None = None
        self.notices: list[str] = []
        self._undo = ExitStack()
        if profile.simulation and not attach:
            self.simulator = Simulator(profile, private_endpoint(), restarts=restarts)
            self._undo.callback(self.simulator.stop)
        self.endpoint = self.simulator.endpoint if self.simulator else profile.ioc
        # Before ophyd is imported: if it chooses pyepics, that reads the list only once.
        addresses = [place.address for place in (self.endpoint, *profile.area_detectors.values())]
        addresses += profile.channel_access_addresses
        network.start_searching(addresses)
        self._undo.callback(network.stop_searching, addresses)

    def open(self, catalog: Any = None, *, wait: bool = True) -> "Instrument":
        """The instrument. With `wait`, a part that does not answer is refused by name."""
        from krism_devices.instrument import Instrument
        from krism_devices.part import forget_server
        from krism_devices.state import PART_SUFFIXES

        profile = self.profile
        if self.simulator:
            self.notices = self.simulator.await_ready()
            self._undo.callback(forget_server, self.endpoint.port)
        instrument = Instrument(
            self.endpoint.prefix,
            design=profile.design,
            label=profile.label,
            catalog=catalog,
            fitted=profile.fitted,
            without=PART_SUFFIXES.keys() - profile.fitted,
            allow_for_diffraction=profile.codes_diffract,
            camera_prefixes={part: ioc.prefix for part, ioc in profile.area_detectors.items()},
        )
        self._undo.callback(instrument.destroy)
        if wait:
            instrument.connect(CONNECT_DEADLINE_S)
        return instrument

    def close(self) -> None:
        self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
