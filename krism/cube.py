"""A hyperspectral cube held as its singular value decomposition."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np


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

    def to_array(self, dtype: Any = np.float32) -> np.ndarray:
        """The dense cube, (rows, columns, bands)."""
        scaled = (self.singular_values[:, None] * self.spectra).astype(dtype)
        return np.tensordot(self.images.astype(dtype), scaled, axes=(0, 0))
