"""The paper's deconvolutions, of one spectrum or one image at a time."""

from krism.deconvolution.spatial import deconvolve_image
from krism.deconvolution.spectral import deconvolve_spectrum

__all__ = ["deconvolve_image", "deconvolve_spectrum"]
