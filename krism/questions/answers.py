"""What the questions give back, and the files that those are saved as."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from krism.errors import InputError
from krism.files.atomic import check_writable, drafts_of
from krism.files.source import PathLike
from krism.files.spectra import write_spectra

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NONE_OF_THEM = "none of them"
_PIXELS = ("row", "column")
_ORIGIN = ("uid", "method", "frames", "calibration", "exposure_seconds", "floor_seconds", "seconds")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Answer:
    """What every answer has.

    Attributes:
        warnings: Reasons to doubt it.
        provenance: Where it came from: the method, the frames, and any run and calibration.
    """

    warnings: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)

    SUFFIXES: ClassVar[tuple[str, ...]] = (".npz", ".npy", ".nc", ".png")
    # The dimensions of each array. The first array is what an .npy file holds.
    _ARRAYS: ClassVar[dict[str, tuple[str, ...]]]

    @classmethod
    def check_destination(cls, path: PathLike, overwrite: bool = False) -> Path:
        """Raise what `save` would, before anything is measured.

        Args:
            path: The file.
            overwrite: Whether it may exist.

        Returns:
            The path.
        """
        if Path(path).suffix.lower() not in cls.SUFFIXES:
            raise InputError(f"cannot write {path}: end its name in {', '.join(cls.SUFFIXES)}")
        return check_writable(path, overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write it, whole or not at all.

        Args:
            path: An .npz or .nc file has every array, an .npy file the main one, and a .png file
                the figure. A spectrum may also go to a .csv file.
            overwrite: Replace a file that exists.

        Returns:
            The file.
        """
        path = self.check_destination(path, overwrite)
        arrays: dict[str, Any] = {name: getattr(self, name) for name in self._ARRAYS}
        suffix, notes = path.suffix.lower(), self._notes()
        if suffix == ".csv":
            values, stds = ({path.stem: arrays[name]} for name in ("values", "error"))
            nm = arrays["wavelengths_nm"]
            return write_spectra(path, nm, values, stds=stds, notes=notes, overwrite=overwrite)
        with drafts_of(path, overwrite=overwrite) as (draft,), draft.open("wb") as file:
            if suffix == ".nc":
                file.write(self.to_xarray().to_netcdf(engine="h5netcdf"))
            elif suffix == ".png":
                self.figure().savefig(file, format="png", dpi=130, metadata=notes)
            elif suffix == ".npy":
                np.save(file, next(iter(arrays.values())))
            else:
                np.savez(file, **arrays, **notes)
        return path

    def to_xarray(self) -> "xarray.Dataset":
        """Its arrays, with named dimensions."""
        import xarray

        arrays = {name: (on, np.asarray(getattr(self, name))) for name, on in self._ARRAYS.items()}
        return xarray.Dataset(arrays, attrs=self._notes())

    def figure(self) -> "Figure":
        """A Matplotlib figure of it, which needs no screen."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 4.2), layout="compressed")
        self.draw(figure.subplots())
        return figure

    def draw(self, axes: "Axes") -> None:
        """Draw it.

        Args:
            axes: Matplotlib's axes.
        """
        raise NotImplementedError

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        origin = {key: self.provenance[key] for key in _ORIGIN if key in self.provenance}
        shape = np.shape(getattr(self, next(iter(self._ARRAYS))))
        return origin | {"answer": str(self), "shape": list(shape), "warnings": list(self.warnings)}

    def _notes(self) -> dict[str, Any]:
        notes = {"provenance": self.provenance, "warnings": self.warnings}
        return {name: json.dumps(value, default=str) for name, value in notes.items()}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self}>"


@dataclass(frozen=True, eq=False, repr=False)
class MaterialMap(Answer):
    """Which material is where.

    Attributes:
        names: The library's names, in its order.
        labels: (rows, columns) each pixel's index in `names`; -1 if it is dark, or none of them.
        confidence: (rows, columns) the chance that the label is right, from 0 to 1.
    """

    names: list[str]
    labels: np.ndarray
    confidence: np.ndarray

    _ARRAYS: ClassVar = {"labels": _PIXELS, "confidence": _PIXELS, "names": ("material",)}

    def picture(self) -> np.ndarray:
        """(rows, columns, 3) 8-bit RGB, in the colours of the figure's legend."""
        return np.round(255 * self._colours()).astype(np.uint8).take(self.labels, axis=0)

    def draw(self, axes: "Axes") -> None:
        """Draw the labels, with a legend.

        Args:
            axes: Matplotlib's axes.
        """
        from matplotlib.patches import Patch

        names = [*self.names, NONE_OF_THEM]
        axes.imshow(self.picture(), interpolation="nearest")
        axes.legend(
            [Patch(color=colour) for colour in self._colours()],
            [name[:40].replace("$", r"\$") for name in names],
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            ncols=1 + len(names) // 22,
            fontsize="medium" if len(names) < 15 else "x-small",
        )

    def summary(self) -> dict[str, Any]:
        """What `--json` prints. `pixels` counts those of each name, and `unlabelled` the rest."""
        *pixels, none = self._counts.tolist()
        return super().summary() | {"names": self.names, "pixels": pixels, "unlabelled": none}

    def _colours(self) -> np.ndarray:
        """The colour of each name, and last black, for the label -1."""
        from matplotlib import colormaps

        usual = colormaps["tab20"](range(20))
        palette = [*usual[::2], *usual[1::2], *colormaps["turbo"](np.arange(1, 45) * 0.382 % 1)]
        return np.array([*palette[: len(self.names)], np.zeros(4)])[:, :3]

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.roll(np.bincount(self.labels.ravel() + 1, minlength=len(self.names) + 1), -1)

    def __str__(self) -> str:
        named = zip([*self.names, NONE_OF_THEM], self._counts / self.labels.size, strict=True)
        return ", ".join(f"{name} {share:.1%}" for name, share in named if share)


@dataclass(frozen=True, eq=False, repr=False)
class FilteredImage(Answer):
    """The scene as a filter would see it.

    Attributes:
        values: (rows, columns) the sharp image, ``scene @ response``.
        error: (rows, columns) its standard deviation.
        response: (B,) the weight of each band that the frames really gave.
        requested: (B,) the response that was asked for.
        wavelengths_nm: (B,) the bands' centres.
    """

    values: np.ndarray
    error: np.ndarray
    response: np.ndarray
    requested: np.ndarray
    wavelengths_nm: np.ndarray

    _ARRAYS: ClassVar = dict.fromkeys(["values", "error"], _PIXELS) | dict.fromkeys(
        ["response", "requested", "wavelengths_nm"], ("band",)
    )

    def draw(self, axes: "Axes") -> None:
        """Draw the image, with a scale.

        Args:
            axes: Matplotlib's axes.
        """
        peak, is_signed = np.quantile(np.abs(self.values), 0.999), self.requested.min() < 0
        colours, least = ("RdBu_r", -peak) if is_signed else ("gray", 0)
        axes.figure.colorbar(axes.imshow(self.values, colours, vmin=least, vmax=peak))

    def __str__(self) -> str:
        rows, columns = self.values.shape
        return f"an image of {rows}x{columns}, good to {_share(self.error, self.values)}"


@dataclass(frozen=True, eq=False, repr=False)
class RegionSpectrum(Answer):
    """The mean spectrum of a region.

    Attributes:
        values: (B,) its radiance, in the units of a cube.
        error: (B,) the standard deviation of each.
        wavelengths_nm: (B,) the bands' centres.
    """

    values: np.ndarray
    error: np.ndarray
    wavelengths_nm: np.ndarray

    SUFFIXES: ClassVar = (".csv", *Answer.SUFFIXES)
    _ARRAYS: ClassVar = dict.fromkeys(["values", "error", "wavelengths_nm"], ("band",))

    def draw(self, axes: "Axes") -> None:
        """Draw the spectrum, within two deviations.

        Args:
            axes: Matplotlib's axes.
        """
        low, high = self.values - 2 * self.error, self.values + 2 * self.error
        axes.fill_between(self.wavelengths_nm, low, high, alpha=0.3, linewidth=0)
        axes.plot(self.wavelengths_nm, self.values)
        axes.set(xlabel="Wavelength (nm)", ylabel="Relative radiance")

    def __str__(self) -> str:
        return f"a spectrum of {len(self.values)} bands, good to {_share(self.error, self.values)}"


def save_series(maps: Sequence[MaterialMap], path: PathLike, overwrite: bool = False) -> Path:
    """Write the maps of one run as a NetCDF file with a time axis, in UTC."""
    import xarray

    times = np.array([round(1e6 * one.provenance["time"]) for one in maps], "datetime64[us]")
    each = [one.to_xarray() for one in maps]
    whole = xarray.concat(each, "time", ["labels", "confidence"], "minimal")
    with drafts_of(path, overwrite=overwrite) as (draft,):
        draft.write_bytes(whole.assign_coords(time=times).to_netcdf(engine="h5netcdf"))
    return Path(path).expanduser()


def _share(error: np.ndarray, values: np.ndarray) -> str:
    return f"{np.linalg.norm(error) / (np.linalg.norm(values) or np.inf):.1%}"
