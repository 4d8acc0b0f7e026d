"""A hyperspectral cube held as its singular value decomposition."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from krism.colourimetry import balanced_weights, band_widths_nm, encode_srgb, linear_rgb_weights
from krism.errors import InputError

if TYPE_CHECKING:
    import xarray

    from krism.comparison import Comparison
    from krism.files.spectra import Spectrum

_BLOCK_VALUES = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class LowRankCube:
    """A value is the sum over k of ``images[k, y, x] * singular_values[k] * spectra[k, b]``.

    images: (rank, rows, columns), orthonormal.
    spectra: (rank, bands), orthonormal.
    component_snr_db: (rank,) each component's signal-to-noise ratio, where the estimator knows it.
    estimated_rmse: the estimator's own guess at its RMS error, in the cube's units.
    warnings: reasons to distrust the result.
    provenance: how it was made, as JSON values.
    """

    images: np.ndarray
    singular_values: np.ndarray
    spectra: np.ndarray
    wavelengths_nm: np.ndarray
    units: str = "relative radiance"
    component_snr_db: np.ndarray | None = None
    estimated_rmse: float | None = None
    warnings: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)
    error_images: np.ndarray | None = None
    error_spectra: np.ndarray | None = None
    unexplained: np.ndarray | None = None

    @classmethod
    def from_factors(
        cls, images: np.ndarray, spectra: np.ndarray, wavelengths_nm: np.ndarray, **details: Any
    ) -> Self:
        """The cube that any images (k, rows, columns) and spectra (k, bands) multiply to."""
        count, rows, columns = images.shape
        spectral_basis, mixing = np.linalg.qr(np.asarray(spectra, dtype=float).T)
        coefficients = mixing @ images.reshape(count, rows * columns)
        # The Gram matrix is tiny, where an SVD would copy every image twice.
        rotation = np.linalg.eigh(coefficients @ coefficients.T)[1][:, ::-1]
        axes = (spectral_basis @ rotation).T
        signs = np.where(axes.sum(axis=1) < 0, -1.0, 1.0)
        coefficients = (rotation * signs).T @ coefficients
        singular_values = np.sqrt(np.einsum("kp,kp->k", coefficients, coefficients))
        coefficients /= np.where(singular_values > 0, singular_values, 1.0)[:, None]
        return cls(
            coefficients.reshape(len(axes), rows, columns),
            singular_values,
            axes * signs[:, None],
            np.asarray(wavelengths_nm, dtype=float),
            **details,
        )

    @property
    def rank(self) -> int:
        return len(self.singular_values)

    @property
    def shape(self) -> tuple[int, int, int]:
        return (self.images.shape[1], self.images.shape[2], len(self.wavelengths_nm))

    @property
    def weighted_spectra(self) -> np.ndarray:
        """(rank, bands): each of `spectra` times its singular value."""
        return np.asarray(self.singular_values[:, None] * self.spectra, dtype=float)

    def to_array(self, dtype: Any = np.float32) -> np.ndarray:
        """The dense cube, (rows, columns, bands)."""
        dense = np.empty(self.shape, dtype)
        row = 0
        for block in self.row_blocks(dtype):
            dense[row : row + len(block)] = block
            row += len(block)
        return dense

    def row_blocks(self, dtype: Any = np.float32) -> Iterator[np.ndarray]:
        """The dense cube from top to bottom, a few megabytes at a time."""
        rows, columns, bands = self.shape
        step = max(1, _BLOCK_VALUES // (columns * bands))
        weighted = self.weighted_spectra
        for row in range(0, rows, step):
            block = np.tensordot(self.images[:, row : row + step], weighted, axes=(0, 0))
            yield block.astype(dtype, copy=False)

    def band(self, wavelength_nm: float) -> np.ndarray:
        """(rows, columns): the image in the band nearest to a wavelength."""
        distances_nm = np.abs(self.wavelengths_nm - wavelength_nm)
        index = int(np.argmin(distances_nm))
        low_nm, high_nm = self.wavelengths_nm.min(), self.wavelengths_nm.max()
        inside = low_nm <= wavelength_nm <= high_nm
        if not (inside or distances_nm[index] <= band_widths_nm(self.wavelengths_nm)[index] / 2):
            raise InputError(
                f"there is no band at {wavelength_nm:g} nm; choose from {low_nm:g} to {high_nm:g}"
            )
        return np.tensordot(self.weighted_spectra[:, index], self.images, axes=1)

    def spectrum(self, row: int, column: int, radius_px: int = 0) -> np.ndarray:
        """(bands,): a pixel's spectrum, or the mean over a disc around it."""
        rows, columns, _ = self.shape
        if not (row in range(rows) and column in range(columns)):
            raise InputError(
                f"there is no pixel at row {row}, column {column}; rows run from 0 to {rows - 1} "
                f"and columns from 0 to {columns - 1}"
            )
        if not radius_px >= 0:
            raise InputError(f"the radius must be 0 or more pixels, not {radius_px}")
        if radius_px == 0:
            return self.images[:, int(row), int(column)] @ self.weighted_spectra
        y, x = np.ogrid[:rows, :columns]
        disc = (y - row) ** 2 + (x - column) ** 2 <= radius_px**2
        return self.images[:, disc].mean(axis=1) @ self.weighted_spectra

    def mean_spectrum(self) -> np.ndarray:
        """(bands,): the mean over all pixels."""
        return self.images.mean(axis=(1, 2)) @ self.weighted_spectra

    def rgb(self, white: np.ndarray | None = None) -> np.ndarray:
        """(rows, columns, 3) in 0..1: sRGB, through the CIE 1931 matching functions.

        white: a spectrum (bands,) that is to look white. By default radiance keeps the colour of
            its lamp, and a reflectance of 1 is white.
        """
        nm = self.wavelengths_nm
        if white is None and self.units == "reflectance":
            white = np.ones(len(nm))
        weights = linear_rgb_weights(nm) if white is None else balanced_weights(nm, white)
        colours = self.weighted_spectra @ weights
        return encode_srgb(np.tensordot(self.images, colours, axes=(0, 0)))

    def truncated(self, rank: int) -> Self:
        """The first `rank` components, or all if there are no more."""
        if not isinstance(rank, int | np.integer) or rank < 1:
            raise InputError(f"rank must be a whole number of 1 or more, not {rank!r}")
        rmse, snr_db = self.estimated_rmse, self.component_snr_db
        if rmse is not None:
            dropped = np.sum(self.singular_values[rank:] ** 2) / np.prod(self.shape)
            rmse = float(np.sqrt(rmse**2 + dropped))
        return replace(
            self,
            images=self.images[:rank],
            singular_values=self.singular_values[:rank],
            spectra=self.spectra[:rank],
            component_snr_db=None if snr_db is None else snr_db[:rank],
            estimated_rmse=rmse,
        )

    def to_xarray(self) -> "xarray.DataArray":
        """The dense cube over (row, column, wavelength), with units and provenance."""
        import xarray

        rows, columns, _ = self.shape
        return xarray.DataArray(
            self.to_array(),
            dims=("row", "column", "wavelength"),
            coords={
                "row": np.arange(rows),
                "column": np.arange(columns),
                "wavelength": ("wavelength", self.wavelengths_nm, {"units": "nm"}),
            },
            name="cube",
            attrs=self.attributes(),
        )

    def attributes(self) -> dict[str, str | float]:
        """What describes the cube, as the plain values that any file format can hold."""
        attributes: dict[str, str | float] = {
            "units": self.units,
            "warnings": json.dumps(list(self.warnings)),
            "provenance": json.dumps(dict(self.provenance), default=_json_value),
        }
        if self.estimated_rmse is not None:
            attributes["estimated_rmse"] = float(self.estimated_rmse)
        return attributes

    def save(self, path: str | PathLike[str], **options: Any) -> Path:
        """Export to the format that the suffix names. Takes format, overwrite and points."""
        from krism.files.export import export

        return export(self, path, **options)

    def compare(
        self, reference: "str | PathLike[str] | Spectrum", row: int, column: int, radius_px: int = 0
    ) -> "Comparison":
        """SAM and PSNR of a point's spectrum against a spectrometer's file."""
        from krism.comparison import compare

        return compare(self, reference, row, column, radius_px)

    def __repr__(self) -> str:
        rows, columns, bands = self.shape
        parts = [
            f"{rows}x{columns}x{bands}",
            f"{self.wavelengths_nm[0]:.4g}-{self.wavelengths_nm[-1]:.4g} nm",
            f"rank {self.rank}",
            self.units,
        ]
        if self.estimated_rmse is not None:
            parts.append(f"estimated RMS error {self.estimated_rmse:.2g}")
        warnings = "".join(f"\n  warning: {warning}" for warning in self.warnings)
        return f"<LowRankCube {', '.join(parts)}>{warnings}"

    def _repr_html_(self) -> str:
        from krism.report.acquisition import card

        return card(self)


def _json_value(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else str(value)
