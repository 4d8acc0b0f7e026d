"""An ENVI header's fields, and the pairing of a header with its data file."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from krism.errors import InputError
from krism.files.layout import CubeOptions
from krism.files.source import option_hint, warn
from krism.files.text import read_text
from krism.files.wavelengths import labelled_wavelengths

_FIELD = re.compile(r"^[ \t]*([^=;{}\n]+?)[ \t]*=[ \t]*(?:\s*\{([^}]*)(\}?)|(.*))", re.M)
_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".cube", ".hyspex")
# What programs and users leave beside a cube under the same name.
_OTHER_SUFFIXES = re.compile(
    r"\.(hdr|png|jpe?g|bmp|xml|sta|enp|ovr|prj|txt|log|csv|json|html|pdf|npy|npz|mat|nc|h5|zip|bak)"
)


class Header:
    """Keys are in lower case. A list's value is the text between its braces."""

    def __init__(self, path: Path) -> None:
        text = re.sub(r"(?m)^[ \t]*;.*", "", read_text(path, warn=False))
        self.fields: dict[str, str] = {}
        for key, listed, closed, plain in _FIELD.findall(text):
            if listed and not closed:
                raise InputError(f"the header ends inside the list {key!r}; copy it again")
            self.fields[" ".join(key.lower().replace("_", " ").split())] = (listed or plain).strip()
        if not {"samples", "lines", "bands"} & set(self.fields):
            raise InputError("not an ENVI header: it gives none of samples, lines and bands")

    def whole_number(self, key: str) -> int | None:
        text = self.fields.get(key, "").partition(";")[0].strip()
        if text and not re.fullmatch(r"\+?\d+(\.0*)?", text):
            raise InputError(f"the header's {key!r} is {text[:40]!r}; make it a whole number")
        return int(float(text)) if text else None

    def packing(self, bands: int) -> dict[str, Any]:
        """The fields of `StoredCube` that say what the values stand for, where they are stated."""
        stated = {
            "ignore_value": self._ignore_value(),
            "scale": self._factors("data gain values", bands),
            "offset": self._factors("data offset values", bands),
        }
        packing: dict[str, Any] = {k: value for k, value in stated.items() if value is not None}
        divisor = self._factors("reflectance scale factor", bands)
        if divisor is not None and np.all(divisor) and np.all(packing.get("scale", 1) == 1):
            packing["scale"] = 1 / divisor
        return packing

    def _factors(self, key: str, bands: int) -> float | np.ndarray | None:
        if not (text := self.fields.get(key, "").strip("{} ")):
            return None
        with suppress(InputError):
            values = _numbers(text, bands if "values" in key else 1)
            if values.size in (1, bands) and np.isfinite(values).all():
                return values if np.ptp(values) else float(values[0])
        warn(f"the header's {key} is not 1 or {bands} numbers, so physical() leaves it out")
        return None

    def _ignore_value(self) -> float | None:
        text = self.fields.get("data ignore value", "")
        return float(text) if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text, re.I) else None

    def wavelengths_nm(self, bands: int, options: CubeOptions) -> np.ndarray | None:
        if options.wavelengths == "none":
            return None
        unit = self.fields.get("wavelength units", "")
        text = self.fields.get("wavelength") or self.fields.get("wavelengths")
        if text:
            return options.wavelengths_nm(_numbers(text, bands), unit, bands)
        names = self.fields.get("band names", "").split(",")
        if len(names) == bands and (labelled := labelled_wavelengths(names)):
            return options.wavelengths_nm(labelled[0], labelled[1] or unit, bands)
        return None


def _numbers(text: str, expected: int) -> np.ndarray:
    items = re.findall(r"[^\s,;]+", text)
    with_decimal_commas = re.findall(r"\d+(?:,\d+)?", text)
    if len(items) != expected == len(with_decimal_commas) and "." not in text:
        items = [item.replace(",", ".") for item in with_decimal_commas]
    try:
        return np.array([float(item.strip("\"'")) for item in items])
    except ValueError as error:
        raise InputError(
            f"a wavelength is not a number ({error}); correct it, or ignore them with "
            f"{option_hint('wavelengths', 'none')}"
        ) from None


def header_beside(data: Path) -> Path | None:
    siblings = {file.name.lower(): file for file in data.parent.iterdir()}
    names = (f"{data.name}.hdr".lower(), f"{data.stem}.hdr".lower())
    return next((siblings[name] for name in names if name in siblings), None)


def data_beside(header: Path, expected_bytes: int | None) -> Path:
    stem = header.stem.lower()
    files = sorted(
        file
        for file in header.parent.iterdir()
        if stem in (file.name.lower(), file.stem.lower())
        and file != header
        and not _OTHER_SUFFIXES.fullmatch(file.suffix.lower())
        and file.is_file()
    )
    for is_likely in (
        lambda file: header.stem in (file.name, file.stem),
        lambda file: header_beside(file) == header,
        lambda file: file.stat().st_size == expected_bytes,
        lambda file: file.name.lower().removeprefix(stem) in _DATA_SUFFIXES,
    ):
        files = [file for file in files if is_likely(file)] or files
    if not files:
        raise InputError(
            f"its data file is missing; put it beside the header as {header.stem} or "
            f"{header.stem}.img"
        )
    if len(files) > 1:
        names = ", ".join(file.name for file in files)
        raise InputError(f"several files could be its data ({names}); open the right one instead")
    return files[0]
