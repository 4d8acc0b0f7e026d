"""The result of an acquisition: a hyperspectral cube held as its singular value decomposition."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np

from krism.cube import maps, selection, unmixing
from krism.cube.comparison import Comparison, SpectrumLike, compare, on_bands
from krism.cube.difference import CubeComparison, compare_cubes
from krism.cube.factors import Factors
from krism.cube.selection import Region, Span
from krism.cube.unmixing import Unmixing
from krism.errors import InputError
from krism.files.export import export

if TYPE_CHECKING:
    import xarray


class LowRankCube(Factors):
    """A cube of (rows, columns, bands), held as a few images and as many spectra.

    Its methods work from those factors. Only `to_array`, `to_xarray` and `np.asarray` build the
    dense cube. Indexing works as in NumPy, and computes only the values that it selects.
    `Factors` describes the attributes.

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
    ) -> Self:
        """A part of the cube, as a cube with its error bars.

        Args:
            rows: (start, stop) without the stop, or a slice. By default all.
            columns: The same for columns.
            wavelengths_nm: Keep the bands from the first of these to the second, both included.
        """
        return selection.crop(self, rows, columns, wavelengths_nm)

    def bin(self, pixels: int = 1, bands: int = 1) -> Self:
        """A smaller cube of means over blocks. What does not fill a block at an end is left out.

        Neighbours' errors are alike, so the error bars are not narrowed, and are an upper limit.

        Args:
            pixels: A block's height and width.
            bands: The number of bands in a block.
        """
        return selection.binned(self, pixels, bands)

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
        return maps.spectral_angle(self, on_bands(self, spectrum))

    def band_ratio(self, numerator_nm: maps.Band, denominator_nm: maps.Band) -> np.ndarray:
        """One band's image divided by another's.

        Args:
            numerator_nm: A wavelength, or (low, high) for the mean over a range.
            denominator_nm: The same for the band to divide by.

        Returns:
            (rows, columns), with NaN where the denominator is not above zero.
        """
        return maps.band_ratio(self, numerator_nm, denominator_nm)

    def unmix(
        self,
        spectra: Mapping[str, SpectrumLike] | Iterable[SpectrumLike],
        *,
        nonnegative: bool = True,
        sum_to_one: bool = False,
    ) -> Unmixing:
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
        named: dict[str | int, np.ndarray] = {name: on_bands(self, one) for name, one in given}
        return unmixing.unmix(self, named, nonnegative, sum_to_one)

    @overload
    def compare(self, reference: Factors) -> CubeComparison: ...
    @overload
    def compare(
        self, reference: SpectrumLike | Factors, row: int, column: int, radius_px: int = 0
    ) -> Comparison: ...
    def compare(
        self,
        reference: SpectrumLike | Factors,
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
            return compare(self, reference, row, column, radius_px)
        if not isinstance(reference, Factors) or (row, column) != (None, None):
            raise InputError("give the row and the column at which the spectrum was taken")
        return compare_cubes(self, reference)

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

    def save(self, path: str | PathLike[str], **options: Any) -> Path:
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
        from krism.report.card import card

        return card(self)
