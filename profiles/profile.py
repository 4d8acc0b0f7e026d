"""An instrument's profile: a TOML file, validated."""

import ipaddress
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, Field, ValidationError, field_validator, model_validator

from krism.errors import InputError
from krism.files.text import read_text
from krism.instrument.design import Design, Settings
from krism.plugins import suggestion
from krism_devices.drivers import registry
from krism_devices.network import LOOPBACK

BUILTIN_FOLDER = Path(__file__).parent / "builtin"
SIMULATED_PROFILES = ("sim", "sim-small")
REQUIRED_PARTS = ("camera", "panel", "input_rotator", "output_rotator")

CameraName = Literal["camera", "aux_camera"]
OptionalPart = Literal["aux_camera", "filter_wheel", "target_holder", "polarizer", "shutter"]
Address = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9.\-]*(:[0-9]{1,5})?$")]
Flag = Annotated[bool, Field(strict=True)]
Port = Annotated[int, Field(ge=1, le=65535, strict=True)]
Prefix = Annotated[str, Field(pattern=r"^[A-Za-z0-9_:\-]{1,40}$")]


class Endpoint(Settings):
    """Where an IOC answers."""

    prefix: Prefix = Field(default="KRISM:", description="The start of every PV's name.")
    interface: str = Field(
        default=LOOPBACK, description="The IPv4 address that the IOC listens on."
    )
    port: Port = Field(default=5064, description="The IOC's Channel Access port.")

    @field_validator("interface")
    @classmethod
    def _one_address(cls, interface: str) -> str:
        if ipaddress.IPv4Address(interface).is_unspecified:
            raise ValueError("name one interface's address, not all of them")
        return interface

    @property
    def address(self) -> str:
        """The interface and the port, as Channel Access lists them."""
        return f"{self.interface}:{self.port}"


class Simulation(Settings):
    """A simulated bench, which takes the place of `[drivers]`."""

    seed: Annotated[int, Field(ge=0, strict=True)] = Field(
        default=0, description="Draws the bench's hidden errors. Seed 0 is built to design."
    )
    scene: str = Field(
        default="colour-checker",
        description="A built-in scene, perhaps with a seed as in `lasers:3`, or a cube's file.",
    )
    stretch: Flag = Field(
        default=False, description="Map the bands of the scene's file onto the waveband."
    )
    pattern_diffraction: Flag = Field(
        default=True,
        description="Whether the pattern on the panel changes the blur, as it does on any real "
        "bench. `realistic` turns it on too. The model is told by `allow_for_diffraction`.",
    )
    realistic: bool | tuple[str, ...] = Field(
        default=False,
        description="Give the parts the flaws of real ones: `true` for every effect, or a list "
        "of the effects' names, in which `basic` stands for all but the further flaws of glass.",
    )
    effect_scales: dict[str, Annotated[float, Field(ge=0, le=10, strict=True)]] = Field(
        default_factory=dict,
        description="For an effect's name, a factor on its size. Naming an effect turns it on.",
    )
    panel_settle_s: Annotated[float, Field(ge=0, le=2, strict=True)] | None = Field(
        default=None,
        description="How long the panel really takes to settle, whatever `[panel]` says.",
    )
    camera_ceiling: Annotated[int, Field(gt=0, lt=2**16, strict=True)] | None = Field(
        default=None,
        description="The count at which the camera really clips.",
    )
    exchanged_rotators: Flag = Field(
        default=False,
        description="Wire each rotator to the other's controller.",
    )
    without: tuple[OptionalPart, ...] = Field(
        default=(),
        description="Parts that the bench lacks, or that have no motor: `aux_camera`, "
        "`filter_wheel`, `target_holder`, `polarizer` or `shutter`.",
    )

    @field_validator("realistic", mode="before")
    @classmethod
    def _all_or_named(cls, effects: Any) -> bool | tuple[str, ...]:
        if isinstance(effects, bool):
            return effects
        if effects == "basic":
            return ("basic",)
        if isinstance(effects, list | tuple | set) and all(isinstance(e, str) for e in effects):
            # In one order, so that the same bench always has the same label.
            return tuple(sorted(set(effects))) or False
        raise ValueError(f"give true, false or a list of effects' names, not {effects!r}")

    def has(self, effect: str) -> bool:
        """Whether the realistic effect with this name, one of the basic set, is on."""
        if self.realistic is True:
            return True
        return not {effect, "basic"}.isdisjoint((*(self.realistic or ()), *self.effect_scales))


class Profile(Design):
    """An instrument: its design values, how its parts are reached, and where its runs go."""

    name: str = Field(min_length=1, description="The instrument's name in the catalog.")
    catalog: str | None = Field(
        default=None, description="The folder or Tiled URL where runs are stored."
    )
    allow_for_diffraction: Flag = Field(
        default=True,
        description="Whether the model has diffraction by the pattern. Only a simulated bench "
        "can be without it.",
    )
    channel_access_addresses: tuple[Address, ...] = Field(
        default=(),
        description="More places where a session looks for PVs, such as those of your own "
        "motors. Each is `host` or `host:port`. They are added to `EPICS_CA_ADDR_LIST`.",
    )
    ioc: Endpoint = Field(default=Endpoint(), description="Where the instrument's IOC answers.")
    simulation: Simulation | None = Field(
        default=None, description="Simulate the bench, in place of `[drivers]`."
    )
    drivers: dict[str, dict[str, Any]] = Field(
        default_factory=dict, description="For each real part, its driver and that one's settings."
    )
    area_detectors: dict[CameraName, Endpoint] = Field(
        default_factory=dict, description="The cameras that have an areaDetector IOC of their own."
    )

    _source: str = ""

    @model_validator(mode="after")
    def _parts_are_served(self) -> Self:
        if self.simulation is not None:
            if self.drivers or self.area_detectors:
                raise ValueError("it has [simulation] and real parts; remove one or the other")
            return self
        self.openers()
        if both := self.drivers.keys() & self.area_detectors.keys():
            raise ValueError(f"{min(both)} is in both [drivers] and [area_detectors]; keep one")
        if missing := [part for part in REQUIRED_PARTS if part not in self.fitted]:
            raise ValueError(f"it needs a [drivers.{missing[0]}] table, or a [simulation] table")
        return self

    def openers(self) -> dict[str, Callable[[], Any]]:
        """For each of [drivers], a function that opens it."""
        return registry.openers(self.drivers, self)

    @property
    def design(self) -> Design:
        """The design values alone."""
        return Design(**{name: getattr(self, name) for name in Design.model_fields})

    @property
    def fitted(self) -> set[str]:
        """The parts that an IOC serves."""
        if self.simulation is None:
            return {*self.drivers, *self.area_detectors}
        return {*REQUIRED_PARTS, *get_args(OptionalPart)} - set(self.simulation.without)

    @property
    def origin(self) -> dict[str, Any]:
        """What a run records: the drivers' settings, and enough to open the same bench again."""
        bench = self.simulation.model_dump(exclude={"without"}) if self.simulation else {}
        return {"source": self._source, **bench, "drivers": json.dumps(self.drivers, default=str)}

    @property
    def label(self) -> str:
        """The instrument's name in a catalog. Each seed and set of effects is another bench."""
        bench, words = self.simulation or Simulation(), [self.name]
        if bench.realistic:
            words.append("realistic")
        if isinstance(bench.realistic, tuple):
            words.append(f"({', '.join(bench.realistic)})")
        words += [f"{name} x{scale:g}" for name, scale in sorted(bench.effect_scales.items())]
        if bench.seed:
            words.append(f"seed {bench.seed}")
        return " ".join(words)


def load_profile(
    source: str | Path | None = None,
    *,
    allow_for_diffraction: bool | None = None,
    **simulation: Any,
) -> Profile:
    """Read a profile and check it.

    Args:
        source: "sim", "sim-small" or a TOML file. By default `$KRISM_PROFILE`, or else "sim".
        allow_for_diffraction: If given, it replaces the file's key of that name.
        **simulation: Keys of `[simulation]`. Each that is not None replaces the file's value.

    Returns:
        The profile, with its relative paths made absolute.

    Example:
        >>> load_profile("sim-small", seed=3, realistic=True).label
        'sim-small realistic seed 3'
    """
    source = source or os.environ.get("KRISM_PROFILE") or "sim"
    path = BUILTIN_FOLDER / f"{source}.toml" if source in SIMULATED_PROFILES else Path(source)
    if not path.expanduser().is_file():
        raise InputError(f"no profile {str(source)!r}; give sim, sim-small or a TOML file")
    path = path.expanduser().resolve()
    tables = _parse(path)
    _anchor_paths(tables, path.parent)
    if allow_for_diffraction is not None:
        tables["allow_for_diffraction"] = allow_for_diffraction
    if overrides := {key: value for key, value in simulation.items() if value is not None}:
        if not isinstance(tables.get("simulation"), dict):
            raise InputError(
                f"{min(overrides)} is for a simulated profile, and {source} is not one"
            )
        _anchor_paths({"simulation": overrides}, Path.cwd())
        tables["simulation"].update(overrides)
    try:
        if bench := Profile.model_validate(tables).simulation:
            _fill_in_simulated_parts(tables, bench)
        profile = Profile.model_validate(tables)
    except ValidationError as error:
        faults = "; ".join(_explain(fault) for fault in error.errors()[:3])
        raise InputError(f"profile {source}: {faults}") from None
    profile._source = str(source if source in SIMULATED_PROFILES else path)
    return profile


def _fill_in_simulated_parts(tables: dict[str, Any], bench: Simulation) -> None:
    """State what a lab would take from its parts' data sheets, where the profile does not."""
    values: dict[tuple[str, str], Any] = {
        ("calibration", "lamp_certificate"): str(BUILTIN_FOLDER / "sim-lamp.csv")
    }
    if bench.has("panel_colour") or bench.has("panel_phase"):
        values["panel", "half_waves"] = 0.97
    if bench.has("rotator_colour"):
        values["input_rotator", "exact_nm"] = values["output_rotator", "exact_nm"] = 550.0
    for (table, key), value in values.items():
        tables.setdefault(table, {}).setdefault(key, value)


def _parse(path: Path) -> dict[str, Any]:
    # Editors and web pages bring no-break spaces, and macOS spells accents in two parts.
    text = unicodedata.normalize("NFC", read_text(path)).replace("\N{NO-BREAK SPACE}", " ")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "\\" in text and any(word in str(error) for word in ("escape", "hex", "'\\'")):
            hint = "; write a Windows path in single quotes, or with forward slashes"
        elif any(mark in text for mark in "“”‘’"):
            hint = "; replace curly quotes with straight ones"
        raise InputError(f"profile {path.name} is not valid TOML: {error}{hint}") from None


def _anchor_paths(tables: dict[str, Any], folder: Path) -> None:
    """A relative path in a profile starts from the profile's folder."""
    for table, key in ((tables, "catalog"), (tables.get("calibration"), "lamp_certificate")):
        value = table.get(key) if isinstance(table, dict) else None
        if isinstance(value, str) and value and "://" not in value:
            table[key] = str(folder / Path(value).expanduser())  # type: ignore[index]
    if isinstance(bench := tables.get("simulation"), dict) and "scene" in bench:
        bench["scene"] = anchored_scene(bench["scene"], folder)


def anchored_scene(scene: Any, folder: Path) -> Any:
    """A scene's file as an absolute path. A name that is no file is left for the simulator.

    Args:
        scene: What the user gave as the scene.
        folder: Where a relative path starts from.
    """
    if not isinstance(scene, str | Path) or scene in ("", "colour-checker", "texture"):
        return scene
    path = folder / Path(scene).expanduser()
    is_name = isinstance(scene, str) and re.fullmatch(r"[\w -]+(:[\w.-]*)?", scene)
    return scene if is_name and not path.exists() else str(path)


def _explain(fault: Any) -> str:
    place = ".".join(str(part) for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        return f"unknown key {place}" + suggestion(fault["loc"][-1], _keys_beside(fault["loc"]))
    if fault["type"] == "missing":
        return f"{place} is missing"
    if fault["type"] == "value_error":
        return f"{place}: {fault['ctx']['error']}".removeprefix(": ")
    return f"{place} = {fault['input']!r}: {fault['msg'][0].lower()}{fault['msg'][1:]}"


def _keys_beside(location: tuple[Any, ...]) -> list[str]:
    model: type[BaseModel] = Profile
    for part in location[:-1]:
        if field := model.model_fields.get(part):
            options = (field.annotation, *get_args(field.annotation))
            model = next(o for o in options if isinstance(o, type) and issubclass(o, BaseModel))
    return list(model.model_fields)
