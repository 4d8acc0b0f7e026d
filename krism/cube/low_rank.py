"""The result of an acquisition: a hyperspectral cube held as its singular value decomposition."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, overload

import numpy as np

from krism import colourimetry
from krism.cube import comparison, maps, reflectance, selection
from krism.cube.comparison import Comparison, CubeComparison
from krism.cube.selection import Region, Span, multiply
from krism.errors import InputError
from krism.files.export import export
from krism.files.source import PathLike
from krism.files.spectra import Spectrum, SpectrumLike, on_bands
from krism.plugins import check_count

if TYPE_CHECKING:
    import xarray

White = np.ndarray | tuple[int, int] | Literal["auto"] | None

_BLOCK_VALUES = 2**20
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
class LowRankCube:
    """A cube of (rows, columns, bands), held as a few images and as many spectra.

    A value is the sum over k of ``images[k, y, x] * singular_values[k] * spectra[k, b]``. Only
    `to_array`, `to_xarray` and `np.asarray` build the dense cube. Indexing works as in NumPy, and
    computes only the values that it selects.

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

    Example:
        >>> leaf, soil = np.array([[1.0, 3.0, 1.0], [1.0, 2.0, 3.0]])
        >>> cover = np.array([[1.0, 0.75], [0.25, 0.0]])
        >>> cube = LowRankCube.from_factors(
        ...     np.array([cover, 1 - cover]), np.array([leaf, soil]), [450, 550, 650]
        ... )
        >>> cube
        <LowRankCube 2x2x3, 450-650 nm, rank 2, relative radiance>
        >>> cube[0, 1]
        array([1.  , 2.75, 1.5 ], dtype=float32)
        >>> cube.unmix({"leaf": leaf, "soil": soil})["leaf"].round(2)
        array([[1.  , 0.75],
               [0.25, 0.  ]])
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
        weights = self.weighted_spectra[:, self.band_index(wavelength_nm)]
        return np.tensordot(weights, self.images, 1)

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
        return selection.mean_over_disc(self.images, row, column, radius_px) @ self.weighted_spectra

    def spectrum_std(self, row: int, column: int, radius_px: int = 0) -> np.ndarray:
        """The standard deviation of the error of each value of `spectrum`, with its arguments.

        Neighbours' errors are alike, so over a disc it is that of a typical pixel there, which
        is an upper limit for their mean.
        """
        images, spectra = self.error_factors()
        return np.sqrt(selection.mean_over_disc(images, row, column, radius_px) @ spectra)

    def relative_error(self) -> np.ndarray:
        """Each pixel's RMS error over its RMS value, by the error bars.

        Returns:
            (rows, columns), with NaN at a pixel that is zero in every band.
        """
        images, spectra = self.error_factors()
        variance = np.tensordot(spectra.sum(axis=1), images, 1)
        power = maps.pixel_power(self.images, self.weighted_spectra)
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
        glints = self.unexplained if self.provenance.get("glints") else None
        return colourimetry.encode_srgb(self.linear_rgb(self.rgb_weights(white)), glints)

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
        check_count("rank", rank or 0)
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

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a LowRankCube holds no dense array to share; allow a copy")
        return self.to_array(dtype or np.float32)

    def __getitem__(self, key: Any) -> np.ndarray:
        return selection.index(self, key)

    def crop(
        self,
        rows: Span = None,
        columns: Span = None,
        wavelengths_nm: tuple[float, float] | None = None,
    ) -> "LowRankCube":
        """A part of the cube, as a cube with its error bars.

        Args:
            rows: (start, stop) without the stop, or a slice. By default all.
            columns: The same for columns.
            wavelengths_nm: Keep the bands from the first of these to the second, both included.
        """
        y, x = selection.box(self, rows, columns)
        span_nm = (-np.inf, np.inf) if wavelengths_nm is None else wavelengths_nm
        bands = selection.bands_between(self, *span_nm)
        spans = {"rows": y.indices(self.shape[0]), "columns": x.indices(self.shape[1])}
        cuts = (lambda images: images[:, y, x]), (lambda spectra: spectra[:, bands])
        return selection.mapped(self, *cuts, crop={**spans, "wavelengths_nm": wavelengths_nm})

    def bin(self, pixels: int = 1, bands: int = 1) -> "LowRankCube":
        """A smaller cube of means over blocks. What does not fill a block at an end is left out.

        Neighbours' errors are alike, so the error bars are not narrowed, and are an upper limit.

        Args:
            pixels: A block's height and width.
            bands: The number of bands in a block.
        """
        check_count("pixels", pixels or 0, most=min(self.shape[:2]))
        check_count("bands", bands or 0, most=self.shape[2])
        means = (partial(selection.block_means, size=size) for size in (pixels, bands))
        return selection.mapped(self, *means, bin={"pixels": pixels, "bands": bands})

    def region(
        self, mask: np.ndarray | None = None, *, rows: Span = None, columns: Span = None
    ) -> Region:
        """The mean and the spread of the spectra in a mask or a box.

        Args:
            mask: True at the pixels to take, (rows, columns).
            rows: The box's (start, stop) without the stop, or a slice. By default all.
            columns: The same for columns.

        Returns:
            `mean` and `std`, each (bands,), and the number of `pixels`.
        """
        return selection.region(self, mask, rows, columns)

    def spectral_angle(self, spectrum: SpectrumLike) -> np.ndarray:
        """The angle between each pixel's spectrum and a given one, which ignores brightness.

        Args:
            spectrum: One value for each band, or a spectrum or its file, which must cover them.

        Returns:
            Degrees, (rows, columns), with NaN at a black pixel.
        """
        return maps.spectral_angle(self, on_bands(spectrum, self.wavelengths_nm))

    def band_ratio(self, numerator_nm: maps.Band, denominator_nm: maps.Band) -> np.ndarray:
        """One band's image divided by another's.

        Args:
            numerator_nm: A wavelength, or (low, high) for the mean over a range.
            denominator_nm: The same for the band to divide by.

        Returns:
            (rows, columns), with NaN where the denominator is not above zero.
        """
        above, below = maps.image_in(self, numerator_nm), maps.image_in(self, denominator_nm)
        return np.divide(above, below, out=np.full(above.shape, np.nan), where=below > 0)

    def unmix(
        self,
        spectra: Mapping[str, SpectrumLike] | Iterable[SpectrumLike],
        *,
        nonnegative: bool = True,
        sum_to_one: bool = False,
    ) -> maps.Unmixing:
        """Explain each pixel as a weighted sum of given spectra, by least squares.

        Args:
            spectra: An array (n, bands), or a list or a dict by name of what `spectral_angle`
                takes. They should be the cube's quantity: reflectances for a reflectance.
            nonnegative: Allow no weight below zero.
            sum_to_one: Make each pixel's weights add up to 1.

        Returns:
            `abundances`, (rows, columns, n), and `residual_rms`, (rows, columns).
        """
        given = spectra.items() if isinstance(spectra, Mapping) else enumerate(spectra)
        nm = self.wavelengths_nm
        named: dict[str | int, np.ndarray] = {name: on_bands(one, nm) for name, one in given}
        return maps.unmix(self, named, nonnegative, sum_to_one)

    @overload
    def compare(self, reference: "LowRankCube") -> CubeComparison: ...
    @overload
    def compare(
        self, reference: "SpectrumLike | LowRankCube", row: int, column: int, radius_px: int = 0
    ) -> Comparison: ...
    def compare(
        self,
        reference: "SpectrumLike | LowRankCube",
        row: int | None = None,
        column: int | None = None,
        radius_px: int = 0,
    ) -> Comparison | CubeComparison:
        """The spectral angle (SAM) and the PSNR against a spectrometer, or against another cube.

        Args:
            reference: A spectrometer's spectrum or file, or a cube of the same pixels.
            row: The row of the point to compare. Without a point, two cubes are compared whole.
            column: The point's column.
            radius_px: Take the mean over a disc of this radius around the point.

        Returns:
            `sam_deg`, `psnr_db` and `gain`, with the two spectra or with maps of the difference.
        """
        if row is not None and column is not None:
            if isinstance(reference, LowRankCube):
                nm, values = reference.wavelengths_nm, reference.spectrum(row, column, radius_px)
                reference = Spectrum(np.sort(nm), values[np.argsort(nm)])
            return comparison.compare(self, reference, row, column, radius_px)
        if not isinstance(reference, LowRankCube) or (row, column) != (None, None):
            raise InputError("give the row and the column at which the spectrum was taken")
        return comparison.compare_cubes(self, reference)

    def to_reflectance(self, region: Any, standard: float | SpectrumLike = 1.0) -> "LowRankCube":
        """The cube as reflectance, by a white or grey tile in the scene, which must be evenly lit.

        Args:
            region: True at the tile's pixels, (rows, columns); or a box (R0, R1, C0, C1).
            standard: The tile's own reflectance: a share such as 0.5, one for each band, or a
                spectrum or its file, which may be in percent.
        """
        return reflectance.by_tile(self, region, standard)

    def to_xarray(self) -> "xarray.DataArray":
        """The dense cube over (row, column, wavelength), with its units and provenance."""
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

    def save(self, path: PathLike, **options: Any) -> Path:
        """Export the cube, whole or not at all.

        Args:
            path: The file. Its suffix chooses the format: .npz, .nc, .h5, .mat, .hdr, .tif, .png
                or .csv, or for GDAL and QGIS .geo.tif or .geo.nc.
            **options: `format` names a format in place of the suffix. `overwrite=True` replaces
                a file. For CSV, `points` lists the (row, column) of each spectrum to write, or is
                a dict of them by name.

        Returns:
            The file to open, which for ENVI is the header.
        """
        return export(self, path, **options)

    def explore(self) -> Any:
        """Show the report's explorer: in place in a notebook, and otherwise in the browser."""
        from krism import report

        return report.explore(self)

    def __repr__(self) -> str:
        rows, columns, bands = self.shape
        parts = [
            f"{rows}x{columns}x{bands}",
            f"{self.wavelengths_nm[0]:.4g}-{self.wavelengths_nm[-1]:.4g} nm",
            f"rank {self.rank}",
            self.units,
        ]
        if self.estimated_rmse is not None:
            checked = " (measured)" if self.error_measured else ""
            parts.append(f"estimated RMS error {self.estimated_rmse:.2g}{checked}")
        warnings = "".join(f"\n  warning: {warning}" for warning in self.warnings)
        return f"<LowRankCube {', '.join(parts)}>{warnings}"

    def _repr_html_(self) -> str:
        # Only a notebook needs Jinja and Pillow.
        from krism.report.acquisition import card

        return card(self)


def _json_value(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else str(value)
