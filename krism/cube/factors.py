"""A cube's factors, and what follows from them alone. `krism.cube.LowRankCube` builds on this."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from krism import colourimetry
from krism.errors import InputError

White = np.ndarray | tuple[int, int] | Literal["auto"] | None

_BLOCK_VALUES = 2**20
# The products are made in double precision, in pieces that stay in the processor's cache.
_CACHED_VALUES = 2**15
_WHITE_RADIUS_PX = 2


@dataclass(frozen=True, eq=False, repr=False)
class HeldOut:
    """The spectra of frames that a cube was not made from, against what it predicts for them.

    Each array is (frames, samples of the rainbow), in the frames' units.

    Attributes:
        measured: What the camera saw.
        predicted: What it would have seen, were the cube right.
        measured_std: The standard deviation of the measurement's noise.
        predicted_std: That of the prediction, by the cube's error bars.
    """

    measured: np.ndarray
    predicted: np.ndarray
    measured_std: np.ndarray
    predicted_std: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Factors:
    """A value is the sum over k of ``images[k, y, x] * singular_values[k] * spectra[k, b]``.

    Attributes:
        images: The spatial singular vectors, (rank, rows, columns), orthonormal.
        singular_values: Their weights, (rank,), largest first.
        spectra: The spectral singular vectors, (rank, bands), orthonormal.
        wavelengths_nm: Each band's centre, (bands,).
        units: The unit of the cube's values.
        component_snr_db: Each component's signal-to-noise ratio, (rank,), if it is known.
        estimated_rmse: The estimator's own estimate of its RMS error, in the cube's units.
        warnings: Reasons to distrust the result.
        provenance: How it was made, as JSON values. The user's own are under "metadata".
        error_images: With `error_spectra`, the factors of each value's variance, which is the
            sum over j of ``error_images[j, y, x] * error_spectra[j, b]``. (terms, rows, columns).
        error_spectra: (terms, bands).
        unexplained: True at doubtful pixels, such as a small odd object or what a glint spoils,
            (rows, columns).
        error_measured: Whether held-out frames set `estimated_rmse` and the error bars.
        held_out: Those frames against their predictions, if there were any. They are of the whole
            field as it was measured, whatever is done to the cube afterwards.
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
    error_measured: bool = False
    held_out: HeldOut | None = None

    @classmethod
    def from_factors(
        cls, images: np.ndarray, spectra: np.ndarray, wavelengths_nm: np.ndarray, **details: Any
    ) -> Self:
        """The cube that any images and spectra multiply to.

        Args:
            images: (k, rows, columns). They need not be orthogonal.
            spectra: (k, bands).
            wavelengths_nm: (bands,).
            **details: Any other attributes, such as `units`.
        """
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
        """The number of components."""
        return len(self.singular_values)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rows, columns, bands)."""
        return (self.images.shape[1], self.images.shape[2], len(self.wavelengths_nm))

    @property
    def weighted_spectra(self) -> np.ndarray:
        """(rank, bands): each of `spectra` times its singular value."""
        return np.asarray(self.singular_values[:, None] * self.spectra, dtype=float)

    @property
    def metadata(self) -> Mapping[str, Any]:
        """What the user recorded with the run."""
        return self.provenance.get("metadata") or {}

    def to_array(self, dtype: Any = np.float32) -> np.ndarray:
        """The dense cube, (rows, columns, bands), with values of the type `dtype`."""
        return multiply(np.moveaxis(self.images, 0, -1), self.weighted_spectra, dtype)

    def row_blocks(self, dtype: Any = np.float32) -> Iterator[np.ndarray]:
        """The dense cube from top to bottom, a few megabytes of the type `dtype` at a time."""
        rows, columns, bands = self.shape
        step = max(1, _BLOCK_VALUES // (columns * bands))
        coefficients, weighted = np.moveaxis(self.images, 0, -1), self.weighted_spectra
        for row in range(0, rows, step):
            yield multiply(coefficients[row : row + step], weighted, dtype)

    def band_index(self, wavelength_nm: float) -> int:
        """The position, from 0, of the band nearest to `wavelength_nm`."""
        nm = self.wavelengths_nm
        index = int(np.argmin(np.abs(nm - wavelength_nm)))
        close = abs(nm[index] - wavelength_nm) <= colourimetry.band_widths_nm(nm)[index] / 2
        if not (nm.min() <= wavelength_nm <= nm.max() or close):
            raise InputError(
                f"there is no band at {wavelength_nm:g} nm; choose from {nm.min():g} to "
                f"{nm.max():g}"
            )
        return index

    def band(self, wavelength_nm: float) -> np.ndarray:
        """The image, (rows, columns), in the band nearest to `wavelength_nm`."""
        return np.tensordot(
            self.weighted_spectra[:, self.band_index(wavelength_nm)], self.images, 1
        )

    def band_std(self, wavelength_nm: float) -> np.ndarray:
        """The standard deviation of the error of each value of `band(wavelength_nm)`."""
        images, spectra = self.error_factors()
        return np.sqrt(np.tensordot(spectra[:, self.band_index(wavelength_nm)], images, 1))

    def spectrum(self, row: int, column: int, radius_px: int = 0) -> np.ndarray:
        """A pixel's spectrum, (bands,).

        Args:
            row: Counted from 0 at the top.
            column: Counted from 0 at the left.
            radius_px: If above 0, give the mean over a disc of this radius.
        """
        return self._mean_over_disc(self.images, row, column, radius_px) @ self.weighted_spectra

    def spectrum_std(self, row: int, column: int, radius_px: int = 0) -> np.ndarray:
        """The standard deviation of the error of each value of `spectrum`, with its arguments.

        Neighbours' errors are alike, so over a disc it is that of a typical pixel there, which
        is an upper limit for their mean.
        """
        images, spectra = self.error_factors()
        return np.sqrt(self._mean_over_disc(images, row, column, radius_px) @ spectra)

    def relative_error(self) -> np.ndarray:
        """Each pixel's RMS error over its RMS value, by the error bars.

        Returns:
            (rows, columns), with NaN at a pixel that is zero in every band.
        """
        images, spectra = self.error_factors()
        variance = np.tensordot(spectra.sum(axis=1), images, 1)
        parts = np.tensordot(np.linalg.qr(self.weighted_spectra.T, mode="r"), self.images, 1)
        power = np.einsum("kyx,kyx->yx", parts, parts)
        return np.sqrt(variance / np.where(power > 0, power, np.nan))

    def mean_spectrum(self) -> np.ndarray:
        """The mean over all pixels, (bands,)."""
        return self.images.mean(axis=(1, 2)) @ self.weighted_spectra

    def rgb(self, white: White = None) -> np.ndarray:
        """The picture in sRGB, through the CIE 1931 matching functions.

        Args:
            white: What is to look white: a spectrum (bands,), the (row, column) of a grey or
                white object, or "auto" for an estimate of the lamp. By default radiance keeps
                the colour of its lamp, and a reflectance of 1 is white.

        Returns:
            (rows, columns, 3), from 0 to 1.
        """
        return colourimetry.encode_srgb(self.linear_rgb(self.rgb_weights(white)))

    def rgb_weights(self, white: White = None) -> np.ndarray:
        """(bands, 3): a spectrum times this is linear sRGB, with `white` as for `rgb`."""
        nm = self.wavelengths_nm
        if isinstance(white, str) and white != "auto":
            raise InputError(f"white must be a spectrum, a (row, column) or 'auto', not {white!r}")
        if white is None or isinstance(white, str):
            weights = colourimetry.linear_rgb_weights(nm)
            if self.units == "reflectance":
                return colourimetry.balanced_weights(nm, np.ones(len(nm)))
            if white is None:
                return weights
            return weights / colourimetry.lamp_colour(nm, self.linear_rgb(weights))
        if isinstance(white, tuple | list) and len(white) == 2:
            white = self.spectrum(white[0], white[1], min(_WHITE_RADIUS_PX, self.shape[0] // 100))
        return colourimetry.balanced_weights(nm, np.asarray(white))

    def linear_rgb(self, weights: np.ndarray) -> np.ndarray:
        """(rows, columns, 3): each pixel's spectrum times `weights`, (bands, 3)."""
        return np.tensordot(self.images, self.weighted_spectra @ weights, axes=(0, 0))

    def truncated(self, rank: int) -> Self:
        """The first `rank` components, or all if there are no more. The rest count as error."""
        if not isinstance(rank, int | np.integer) or rank < 1:
            raise InputError(f"rank must be a whole number of 1 or more, not {rank!r}")
        rmse, snr_db = self.estimated_rmse, self.component_snr_db
        if rmse is not None:
            dropped = np.sum(self.singular_values[rank:] ** 2) / np.prod(self.shape)
            rmse = float(np.sqrt(rmse**2 + dropped))
        images, spectra = self.error_images, self.error_spectra
        if images is not None and spectra is not None and rank < self.rank:
            images = np.concatenate([images, self.images[rank:] ** 2], dtype=images.dtype)
            spectra = np.concatenate([spectra, self.weighted_spectra[rank:] ** 2])
        return replace(
            self,
            images=self.images[:rank],
            singular_values=self.singular_values[:rank],
            spectra=self.spectra[:rank],
            component_snr_db=None if snr_db is None else snr_db[:rank],
            estimated_rmse=rmse,
            error_images=images,
            error_spectra=spectra,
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
        attributes["error_measured"] = int(self.error_measured)
        return attributes

    def error_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """`error_images` and `error_spectra`, or an error if the cube has none."""
        if self.error_images is None or self.error_spectra is None:
            raise InputError("this cube has no error bars; reconstruct with the default estimator")
        return self.error_images, self.error_spectra

    def _mean_over_disc(
        self, images: np.ndarray, row: int, column: int, radius_px: int
    ) -> np.ndarray:
        rows, columns, _ = self.shape
        if not (row in range(rows) and column in range(columns)):
            raise InputError(
                f"there is no pixel at row {row}, column {column}; rows run from 0 to {rows - 1} "
                f"and columns from 0 to {columns - 1}"
            )
        if not radius_px >= 0:
            raise InputError(f"the radius must be 0 or more pixels, not {radius_px}")
        if radius_px == 0:
            return images[:, int(row), int(column)]
        y, x = np.ogrid[:rows, :columns]
        return images[:, (y - row) ** 2 + (x - column) ** 2 <= radius_px**2].mean(axis=1)


def multiply(coefficients: np.ndarray, spectra: np.ndarray, dtype: Any) -> np.ndarray:
    """(..., rank) times (rank, bands), with no copy of the result in a wider type."""
    *shape, rank = coefficients.shape
    pixels = coefficients.reshape(int(np.prod(shape)), rank)
    dense = np.empty((len(pixels), spectra.shape[1]), dtype)
    step = max(1, _CACHED_VALUES // max(1, spectra.shape[1]))
    for start in range(0, len(pixels), step):
        dense[start : start + step] = np.ascontiguousarray(pixels[start : start + step]) @ spectra
    return dense.reshape(*shape, spectra.shape[1])


def _json_value(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else str(value)
