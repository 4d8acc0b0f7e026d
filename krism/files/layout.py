"""What the cube readers share: the user's options, and which axis holds the bands."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krism.errors import InputError
from krism.files.source import MAX_CUBE_BYTES, option_hint, shape_text, warn
from krism.files.units import band_centres_nm

_FEWEST_TO_JUDGE = 6
_TEXTURED = 0.25
# No crop of a measured cube that was tried gave over 0.4 for a wrong axis.
_SUGGESTIVE, _CLEAR = 0.4, 1.0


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

    Attributes:
        data: The stored values, (rows, columns, bands).
        wavelengths_nm: Each band's centre, (bands,), or None if the file has none.
        ignore_value: The stored value that the file says stands for no data.
        scale: What the file says to multiply the stored values by: a number, or (bands,).
        offset: What the file says to add after that: a number, or (bands,).
        other_ignore_values: Further marks for no data, in a file that names several.
        valid_range: The least and greatest stored values that are data, if the file says.
        bad_bands: The positions, from 0, of the bands that the file marks as holding no data.
    """

    data: np.ndarray
    wavelengths_nm: np.ndarray | None = None
    ignore_value: float | None = None
    scale: float | np.ndarray = 1.0
    offset: float | np.ndarray = 0.0
    other_ignore_values: tuple[float, ...] = ()
    valid_range: tuple[float, float] | None = None
    bad_bands: tuple[int, ...] = ()

    def physical(self) -> np.ndarray:
        """The values that the stored ones stand for.

        Returns:
            A new array (rows, columns, bands) of ``data * scale + offset``, with NaN where there
            is no data. It is float32 if that holds every stored value exactly, and else float64.

        Example:
            >>> packed = np.array([[[133, -9999]]], np.int16)
            >>> StoredCube(packed, ignore_value=-9999, scale=0.001, offset=0.1).physical()
            array([[[0.233,   nan]]], dtype=float32)
        """
        values = np.empty(self.data.shape, np.result_type(self.data.dtype, np.float32))
        marks = [m for m in (self.ignore_value, *self.other_ignore_values) if m is not None]
        for stored, row in zip(self.data, values, strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                row[:] = stored.astype(float) * self.scale + self.offset
            for mark in marks:
                # A header may round the largest float, which is the usual mark, to a few digits.
                slack = 1e-5 * abs(mark) if 1e30 < abs(mark) < np.inf else 0.0
                exact = stored.dtype.type(mark) if stored.dtype.kind == "f" and not slack else mark
                row[np.isclose(stored.astype(float), float(exact), rtol=0, atol=slack)] = np.nan
            if self.valid_range is not None:
                row[(stored < self.valid_range[0]) | (stored > self.valid_range[1])] = np.nan
        values[:, :, list(self.bad_bands)] = np.nan
        return values

    def __repr__(self) -> str:
        nm = self.wavelengths_nm
        span = "no wavelengths" if nm is None else f"{nm.min():g}-{nm.max():g} nm"
        return f"<StoredCube {shape_text(self.data.shape)} {self.data.dtype}, {span}>"


def choose_band_axis(data: np.ndarray, usual: int, bands: int | None, options: CubeOptions) -> int:
    """usual: where this format keeps its bands, 0 or 2. bands: their number, if known."""
    if options.band_axis is not None:
        return options.band_axis % 3
    shape, other = data.shape, 2 - usual
    fitting = [axis for axis in range(3) if shape[axis] == bands]
    if len(fitting) == 1 or (usual in fitting and other not in fitting):
        return usual if usual in fitting else fitting[0]
    # Pictures are roughly square, so the bands are the axis that is unlike the other two.
    alike = abs(math.log(shape[usual] / shape[1]))
    unlike = min(abs(math.log(shape[other] / shape[axis])) for axis in (usual, 1))
    against = _evidence_for_first_axis(data) * (1 if usual else -1)
    if shape[other] == shape[1] != shape[usual]:
        against = min(against, 0)
    doubt = f"the bands of this {shape_text(shape)} array may be its first axis or its last"
    remedy = f"choose with {option_hint('band_axis', other)}, or with {usual}"
    square = alike == 0 and unlike > math.log(1.5) and not fitting and against > -_CLEAR
    if (fitting and usual not in fitting) or square or against > _CLEAR:
        raise InputError(f"{doubt}; {remedy}")
    oblong = alike < math.log(1.5) and unlike > math.log(3) and not fitting and against > -_CLEAR
    if oblong or against > _SUGGESTIVE:
        warn(f"{doubt}, and were taken to be the {'last' if usual else 'first'}; {remedy}")
    return usual


def _evidence_for_first_axis(data: np.ndarray) -> float:
    """Positive if the first axis behaves as bands do, negative if the last does, in octaves.

    An edge in a picture lies at the same place in every band, but moves from row to row. So the
    differences along the middle axis change smoothly, or not at all, along the bands.
    """
    if min(data.shape) < _FEWEST_TO_JUDGE:
        return 0.0
    first, middle, last = (np.linspace(0, n - 2, min(n - 1, 48)).astype(int) for n in data.shape)
    with np.errstate(all="ignore"):
        left, right = (data[np.ix_(first, middle + i, last)].astype(float) for i in (0, 1))
        # Signs are not swayed by bright bands, outliers or marks for no data.
        edges = np.nan_to_num(np.sign(right - left))
    changes = []
    for axis in (0, 2):
        slices = np.moveaxis(edges, axis, 0)
        products = np.concatenate([slices[lag:] * slices[:-lag] for lag in (1, 2, 4)])
        changes.append((np.sum(products < 0) + 20) / (np.count_nonzero(products) + 40))
    evidence = math.log2(changes[1] / changes[0])
    # A picture's two axes are alike. Bands are often much smoother, but never all the same.
    steps = _mean_steps(data)
    for axis, sign in ((0, 1), (2, -1)):
        low, high = sorted(np.delete(steps, axis))
        if 0.02 * low < steps[axis] < 0.4 * low and high < 2 * low:
            return evidence + sign * 1.25 * _SUGGESTIVE
    # A scene with no texture is smooth along every axis, and its edges show nothing.
    return evidence if max(changes) > _TEXTURED and steps.all() else 0.0


def roughness(array: np.ndarray) -> float:
    """How much neighbours differ, against the spread. Misreading a layout scrambles them."""
    return float(_mean_steps(array).sum())


def _mean_steps(array: np.ndarray) -> np.ndarray:
    """For each axis, the mean difference between neighbours, as a share of the spread."""
    middle = tuple(slice(max(0, n // 2 - 32), n // 2 + 32) for n in array.shape)
    with np.errstate(all="ignore"):
        block = np.nan_to_num(array[middle].astype(float), posinf=0, neginf=0)
        spread = np.abs(block - np.median(block)).mean()
        steps = [np.abs(np.diff(block, axis=a)).mean() for a, n in enumerate(block.shape) if n > 1]
        return np.array(steps) / spread if spread > 0 else np.zeros(len(steps))
