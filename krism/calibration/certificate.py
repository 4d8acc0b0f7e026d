"""The certified lamp, as calibration uses it and as its run stores it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from krism.errors import InputError
from krism.instrument.design import Design

_MOST_POINTS = 200


@dataclass(frozen=True, eq=False)
class Lamp:
    """The lamp's spectrum in the instrument's bands, and how its certificate was read.

    Attributes:
        radiance: The energy per nanometre in each band, (B,).
        description: The column, unit, range and colour temperature that were read.
        points: The file's own wavelengths in nm and values within the waveband, (2, n).
        warnings: Reasons to look at the file again.
    """

    radiance: np.ndarray
    description: str = ""
    points: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def read(cls, design: Design, path: str | None = None) -> Self:
        """Read a certificate.

        Args:
            design: The instrument, whose waveband the certificate must cover.
            path: The file, by default the profile's. Options may follow it, as in
                ``lamp.csv::unit=photons::column=3``.

        Returns:
            The lamp.
        """
        from krism.files.certificates import inspect_certificate

        path, bands_nm = path or design.calibration.lamp_certificate, design.optics.wavelengths_nm
        if path is None:
            raise InputError(
                "the spectral response needs the lamp's certificate: "
                "pass --certificate FILE, or set calibration.lamp_certificate in the profile"
            )
        read = inspect_certificate(path, bands_nm, band_means=True)
        if not np.all(lit := read.energy_per_nm > 0):
            raise InputError(
                f"{path} gives no light at {bands_nm[np.argmin(lit)]:.0f} nm: "
                "use a lamp that shines over the whole waveband"
            )
        inside = (read.points_nm >= bands_nm[0]) & (read.points_nm <= bands_nm[-1])
        points = np.array([read.points_nm, read.points])[:, inside]
        thinned = points[:, :: points.shape[1] // _MOST_POINTS + 1]
        return cls(read.energy_per_nm, str(read), thinned, read.warnings)

    def to_header(self) -> dict[str, Any]:
        """The entries of a run's header that hold this lamp."""
        points = None if self.points is None else self.points.tolist()
        read = {"description": self.description, "points": points, "warnings": list(self.warnings)}
        return {"lamp": self.radiance.tolist(), "lamp_as_read": read}

    @classmethod
    def from_header(cls, header: Mapping[str, Any]) -> Self | None:
        """The lamp in a run's header, or None if its step used none."""
        if header.get("lamp") is None:
            return None
        read = header.get("lamp_as_read") or {}
        points = None if read.get("points") is None else np.array(read["points"])
        doubts = tuple(read.get("warnings", ()))
        return cls(np.array(header["lamp"]), read.get("description", ""), points, doubts)
