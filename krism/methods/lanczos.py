"""Golub–Kahan–Lanczos bidiagonalisation with full reorthogonalisation, computed by the optics."""

import numpy as np

from krism.errors import InputError
from krism.frames import Product, Requests
from krism.methods.signed import SignedProduct, check_offset, measure_signed
from krism.noise import unknown
from krism.optics import Optics

DEFAULT_STEPS = 6
ROUNDING = 1e-6


def lanczos(
    optics: Optics, *, steps: int | None = None, max_frames: int | None = None, offset: float = 0.0
) -> Requests:
    """Alternate spectra and images from an all-ones mask, each pattern new to those before it.

    steps: pairs of products; 6 by default, or as many as `max_frames` allows.
    offset: the least level of a signed pattern, against diffraction by the pattern.
    """
    check_offset(offset)
    if max_frames is not None and max_frames < 2:
        raise InputError("a cube needs a spectrum and an image: set max_frames to 2 or more")
    steps = steps or (DEFAULT_STEPS if max_frames is None else (max_frames + 4) // 4)
    shown: dict[Product, list[np.ndarray]] = {"image": [], "spectrum": []}
    vector: np.ndarray | None = np.ones(optics.shape)
    for group in range(2 * steps):
        product: Product = "image" if group % 2 else "spectrum"
        following: Product = "spectrum" if group % 2 else "image"
        if vector is None:
            return
        then = following if group + 1 < 2 * steps else None
        result = yield from measure_signed(
            product, vector, group=group, offset=offset if group > 1 else 0.0, then=then
        )
        fresh = _orthogonalise(result.vector, shown[product])
        shown[product].append(fresh / (np.linalg.norm(fresh) or 1.0))
        if group == 0:
            vector = np.where(unknown(result.variance), 0, np.maximum(result.values, 0))
            vector = vector if vector.any() else np.ones_like(vector)
        elif then:
            vector = _new_direction(result, shown[following])
            if vector is None and group == 1:
                return


def _orthogonalise(vector: np.ndarray, basis: list[np.ndarray]) -> np.ndarray:
    vector = vector.copy()
    for axis in basis:
        vector -= np.vdot(axis, vector) * axis
    return vector


def _new_direction(result: SignedProduct, basis: list[np.ndarray]) -> np.ndarray | None:
    known = ~unknown(result.variance)
    values = np.where(known, result.values, 0)
    fresh = _orthogonalise(np.where(known, _orthogonalise(values, basis), 0), basis)
    length = np.linalg.norm(fresh)
    return fresh / length if length > ROUNDING * np.linalg.norm(values) else None
