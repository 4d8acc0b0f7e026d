"""A folder with one picture for each band, as the CAVE database has them."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from krism.errors import InputError
from krism.files.layout import CubeOptions, StoredCube
from krism.files.source import check_complete, check_size, option_hint, shape_text, warn
from krism.files.wavelengths import labelled_wavelengths

PICTURE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".pgm", ".jpg", ".jpeg")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_CAVE_NM = np.arange(400.0, 701.0, 10.0)


def visible_entries(folder: Path) -> list[Path]:
    """Without what macOS and archivers leave behind."""
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "__")))


def band_series(folder: Path) -> dict[str, list[Path]]:
    """Pictures whose names differ only in their numbers, in the order of those numbers."""
    series = defaultdict(list)
    for file in visible_entries(folder):
        if file.suffix.lower() in PICTURE_SUFFIXES and _numbers(file) and file.is_file():
            series[(_NUMBER.sub("#", file.stem) + file.suffix).lower()].append(file)
    return {name: sorted(files, key=_numbers) for name, files in series.items() if len(files) > 1}


def read_band_folder(folder: Path, options: CubeOptions) -> StoredCube:
    files = _choose_series(band_series(folder), options)
    numbers = _band_numbers(files)
    first = _read_band(files[0], len(files), options)
    data = np.empty((len(files), *first.shape), first.dtype)
    for index, file in enumerate(files):
        band = _read_band(file, len(files), options) if index else first
        if (band.shape, band.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"{file.name} is {shape_text(band.shape)} {band.dtype} but {files[0].name} is "
                f"{shape_text(first.shape)} {first.dtype}; save every band alike"
            )
        data[index] = band
    return StoredCube(np.moveaxis(data, 0, 2), _wavelengths_nm(files, numbers, options))


def _numbers(file: Path) -> list[float]:
    return [float(number) for number in _NUMBER.findall(file.stem)]


def _choose_series(series: dict[str, list[Path]], options: CubeOptions) -> list[Path]:
    wanted = (options.variable or "").lower()
    names = [name for name in series if name == wanted] or [n for n in series if wanted in n]
    longest = max((len(series[name]) for name in names), default=0)
    # A few numbered previews are no rival to the bands.
    names = [name for name in names if len(series[name]) > min(3, longest - 1)]
    if len(names) != 1:
        listing = ", ".join(f"{len(files)} of {name}" for name, files in series.items())
        raise InputError(
            f"it is not clear which pictures are the bands ({listing}); choose by part of their "
            f"name with {option_hint('variable', next(iter(series)))}"
        )
    return series[names[0]]


def _band_numbers(files: list[Path]) -> np.ndarray:
    """The number in the names that tells the bands apart. A wavelength wins over a count."""
    table = np.array([_numbers(file) for file in files])
    distinct = [column for column in table.T if len(set(column)) == len(files)]
    if not distinct:
        raise InputError(
            f"the numbers in names such as {files[0].name} repeat, so it holds more than one "
            "cube; give each a folder of its own"
        )
    numbers = next((c for c in distinct if _are_nanometres(c)), distinct[0])
    counted = not _are_nanometres(numbers) and np.median(np.diff(numbers)) == 1
    if counted and (missing := np.flatnonzero(np.diff(numbers) > 1)).size:
        warn(f"band {numbers[missing[0]] + 1:g} is missing from the numbered pictures")
    return numbers


def _are_nanometres(numbers: np.ndarray) -> bool:
    """Numbers that go up one by one are more likely a camera's frame counter."""
    return bool(numbers.min() >= 200 and numbers.max() <= 2600 and np.median(np.diff(numbers)) != 1)


def _wavelengths_nm(
    files: list[Path], numbers: np.ndarray, options: CubeOptions
) -> np.ndarray | None:
    labelled = labelled_wavelengths([file.stem for file in files])
    if labelled and labelled[1]:
        return options.wavelengths_nm(*labelled, len(files))
    if options.wavelength_unit or _are_nanometres(numbers):
        return options.wavelengths_nm(numbers, "nm", len(files))
    if "_ms_" in files[0].name.lower() and np.array_equal(numbers, np.arange(1, 32)):
        return options.wavelengths_nm(_CAVE_NM.copy(), "nm", len(files))
    return None


def _read_band(file: Path, bands: int, options: CubeOptions) -> np.ndarray:
    try:
        picture = _read_picture(file, bands, options)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{file.name} is damaged ({error}); copy it again") from None
    # Some grey pictures are stored as three equal colours, with or without opacity.
    colours = picture[:, :, : 3 if picture.shape[2] > 2 else 1]
    if picture.shape[2] > 4 or not (colours == colours[:, :, :1]).all():
        raise InputError(f"{file.name} has several channels that differ; a band must be grey")
    return picture[:, :, 0]


def _read_picture(file: Path, bands: int, options: CubeOptions) -> np.ndarray:
    """(rows, columns, channels)."""
    if file.suffix.lower() in (".tif", ".tiff"):
        from krism.files.tiff import read_tiff

        picture = read_tiff(file, CubeOptions(wavelengths="none", max_bytes=options.max_bytes)).data
        check_size((*picture.shape[:2], bands), picture.itemsize, options.max_bytes)
        return picture
    from PIL import Image

    with Image.open(file) as image:
        item_bytes = 2 if image.mode.startswith("I") else 1
        check_size((image.height, image.width, bands), item_bytes, options.max_bytes)
        if image.format != "PNG":
            return np.atleast_3d(np.asarray(image.convert("RGB") if image.mode == "P" else image))
    # Pillow would cut 16-bit colour to 8 bits.
    from imagecodecs import png_decode

    encoded = file.read_bytes()
    check_complete("the picture", _png_bytes(encoded), len(encoded))
    return np.atleast_3d(png_decode(encoded))


def _png_bytes(encoded: bytes) -> int:
    """Where the chunks say that the file ends, at the least."""
    end, kind = 8, b""
    while kind != b"IEND" and end <= len(encoded):
        kind = encoded[end + 4 : end + 8]
        end += 12 + int.from_bytes(encoded[end : end + 4])
    return end
