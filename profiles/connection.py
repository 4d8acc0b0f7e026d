"""From a profile to its connected instrument, starting the simulated IOC if there is to be one."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from krism.errors import InputError
from krism_devices import network
from profiles.profile import Profile, anchored_scene
from profiles.simulator import Simulator

if TYPE_CHECKING:
    from krism_devices.instrument import Instrument

CONNECT_DEADLINE_S = 5.0


class Connection:
    """A simulated IOC starts at once, and loads while the caller does other work before `open`.

    Attributes:
        profile: The profile, with the scene that is now in view.
        origin: What a run records of that profile. `set_scene` keeps it up to date.
    """

    def __init__(self, profile: Profile, *, attach: bool = False, restarts: int = 0) -> None:
        self.profile, self.origin = profile, profile.origin
        self.simulator: Simulator | None = None
        self.notices: list[str] = []
        self._undo = ExitStack()
        if profile.simulation and not attach:
            self.simulator = Simulator(profile, restarts=restarts)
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
            self._undo.callback(forget_server, self.endpoint.port, self.endpoint.prefix)
        instrument = Instrument(
            self.endpoint.prefix,
            design=profile.design,
            label=profile.label,
            catalog=catalog,
            fitted=profile.fitted,
            without=PART_SUFFIXES.keys() - profile.fitted,
            allow_for_diffraction=profile.allow_for_diffraction,
            camera_prefixes={part: ioc.prefix for part, ioc in profile.area_detectors.items()},
        )
        self._undo.callback(instrument.destroy)
        if wait:
            instrument.connect(CONNECT_DEADLINE_S)
        return instrument

    def set_scene(self, scene: str | Path, *, stretch: bool | None = None) -> list[str]:
        """Put a built-in scene or a file before the simulated bench, and return its notices."""
        simulator, before = self._own_simulator(), self.profile.simulation
        assert before is not None
        if not isinstance(scene, str | Path):
            raise InputError(f"a scene is a built-in name or a file, not a {type(scene).__name__}")
        keys = {
            "scene": anchored_scene(scene, Path.cwd()),
            "stretch": before.stretch if stretch is None else bool(stretch),
        }
        notices = simulator.set_scene(**keys)
        self.profile = self.profile.model_copy(
            update={"simulation": before.model_copy(update=keys)}
        )
        self.origin.update(self.profile.origin)
        return notices

    def save_true_scene(self, path: str | Path) -> None:
        """Have the simulated bench write its scene as an .npz file, to score a finished cube."""
        self._own_simulator().save_scene(Path(path).expanduser().resolve())

    def _own_simulator(self) -> Simulator:
        if self.simulator:
            return self.simulator
        if self.profile.simulation:
            raise InputError("the scene belongs to the running `krism ioc`; give that --scene")
        raise InputError(
            f"only a simulated bench has a scene to set, and {self.profile.name} is real"
        )

    def close(self) -> None:
        self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
