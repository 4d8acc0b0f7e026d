"""What the cube readers share: the user's options, and which axis holds the bands."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krism.errors import InputError
from krism.files.source import MAX_CUBE_BYTES, option_hint, shape_text, warn
from krism.files.wavelengths import band_centres_nm


@dataclass(frozen=True)
class CubeOptions:
    """What settles an ambiguous file. `read_cube` describes each."""

    variable: str | None = None
    wavelengths: str | None = None
    wavelength_unit: str | None = None
    band_axis: int | None = None
    shape: Sequence[int] | str | None = None
    pixel_order: str | None = None
    interleave: str | None = None
    byte_order: int | None = None
    data_type: int | None = None
    header_offset: int | None = None
    max_bytes: int = MAX_CUBE_BYTES

    def __post_init__(self) -> None:
        for name, allowed in {
            "band_axis": (0, 1, 2, -1),
            "pixel_order": ("rows", "columns"),
            "interleave": ("bsq", "bil", "bip"),
            "byte_order": (0, 1),
        }.items():
            if getattr(self, name) not in (None, *allowed):
                raise InputError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}")

    def image_shape(self) -> tuple[int, int] | None:
        if self.shape is None:
            return None
        text = self.shape if isinstance(self.shape, str) else shape_text(self.shape)
        match = re.fullmatch(r"(\d+)\s*[x×,]\s*(\d+)", text.strip())
        if match is None:
            raise InputError(f"shape must be rows by columns, such as 95x95, not {self.shape!r}")
        return int(match[1]), int(match[2])

    def wavelengths_nm(self, values: np.ndarray, unit: str, bands: int) -> np.ndarray | None:
        """A file's wavelengths in nanometres, unless the user asked to ignore them."""
        if self.wavelengths == "none":
            return None
        if values.size != bands:
            raise InputError(
                f"it has {bands} bands but {values.size} wavelengths; correct them, or ignore "
                f"them with {option_hint('wavelengths', 'none')}"
            )
        return band_centres_nm(values, unit, self.wavelength_unit)


@dataclass(frozen=True, eq=False, repr=False)
class StoredCube:
    """A cube as its file holds it: the type, the values and the order of bands are unchanged.

    data: (rows, columns, bands).
    wavelengths_nm: (bands,), or None if the file has none.
    ignore_value: what the file says stands for no data.
    """

    data: np.ndarray
    wavelengths_nm: np.ndarray | None = None
    ignore_value: float | None = None

    def __repr__(self) -> str:
        nm = self.wavelengths_nm
        span = "no wavelengths" if nm is None else f"{nm.min():g}-{nm.max():g} nm"
        return f"<StoredCube {shape_text(self.data.shape)} {self.data.dtype}, {span}>"


def choose_band_axis(
    shape: Sequence[int], usual: int, bands: int | None, options: CubeOptions
) -> int:
    """usual: where this format keeps its bands, 0 or 2. bands: their number, if known."""
    if options.band_axis is not None:
        return options.band_axis % 3
    fitting = [axis for axis in range(3) if shape[axis] == bands]
    if usual in fitting or len(fitting) == 1:
        return usual if usual in fitting else fitting[0]
    other = 2 - usual
    # Pictures are roughly square, so the bands are the axis that is unlike the other two.
    alike = abs(math.log(shape[usual] / shape[1]))
    unlike = min(abs(math.log(shape[other] / shape[axis])) for axis in (usual, 1))
    doubt = f"the bands of this {shape_text(shape)} array may be its first axis or its last"
    remedy = f"choose with band_axis=0 or {option_hint('band_axis', 2)}"
    if fitting or (alike == 0 and unlike > math.log(1.5)):
        raise InputError(f"{doubt}; {remedy}")
    if alike < math.log(1.5) and unlike > math.log(3):
        warn(f"{doubt}, and were taken to be the {'last' if usual else 'first'}; {remedy}")
    return usual


def roughness(array: np.ndarray) -> float:
    """How much neighbours differ, against the spread. Misreading a layout scrambles them."""
    middle = tuple(slice(max(0, n // 2 - 32), n // 2 + 32) for n in array.shape)
    with np.errstate(all="ignore"):
        block = np.nan_to_num(array[middle].astype(float), posinf=0, neginf=0)
        spread = np.abs(block - np.median(block)).mean()
        steps = [np.abs(np.diff(block, axis=a)).mean() for a, n in enumerate(block.shape) if n > 1]
        return float(np.sum(steps) / spread) if spread > 0 else 0.0
