"""Wavelengths' headings and units, in the languages and spellings that files use."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from krism.errors import InputError
from krism.files.source import option_hint, warn

NM_PER_UNIT = {"nm": 1.0, "um": 1e3, "angstrom": 0.1, "mm": 1e6, "m": 1e9}
# Axes that run against wavelength: a value divides these to give nanometres.
RECIPROCAL_NM = {"cm-1": 1e7, "eV": 1239.841984332, "THz": 299_792.458}
# From the far ultraviolet to the far infrared. A unit that leads outside was misstated.
OPTICAL_NM = (50.0, 100_000.0)

_WORDS = re.compile(
    r"wave(?! ?n|form)|wellenl|longueur|longitud|lunghezza|comprimento|golflengte|våglängd"
    r"|bølgelængde|bølgelengde|aallonpituus|długość|vlnová|hullámhossz|dalga|длина|довжина|波长|波長"
    r"|파장|^\W*(λ|lambda|wl|wvl|w\.length)(?![a-z])|^w$",
    re.I,
)
_RECIPROCAL_WORDS = re.compile(
    r"^(wave ?number|wellenzahl|raman ?(shift|\W*cm)|frequency"
    r"|(photon )?energy\W+ev|\W*(cm\^?-1|1/cm)\W*$)",
    re.I,
)
_UNITS = {
    "nm": r"nm|nanomet\w*|нм|纳米",
    "um": r"[μu]m|micromet\w*|mikromet\w*|microns?|мкм|微米",
    "angstrom": r"å|[aå]ngstr\w*",
    "mm": r"mm|millimet\w*",
    "m": r"(?<=[(\[_])m|^m$|met(er|re)s?",
    "other": r"raman|shift|[gm]hz|pixels?|index",
    "cm-1": r"cm ?\^?[({]?[-−]1|1/cm|wave ?numbers?|wellenzahl",
    "eV": r"ev",
    "THz": r"thz",
}


def unit_in(text: str) -> str | None:
    """The unit that a heading names: one that `in_nm` takes, or "other" if it is no wavelength."""
    text = unicodedata.normalize("NFKC", text).lower()
    for unit, pattern in _UNITS.items():
        if re.search(rf"(?<![a-z])(?:{pattern})(?![a-z])", text):
            return unit
    return None


def names_wavelength(heading: str) -> bool:
    if _WORDS.search(heading):
        return unit_in(heading) in (None, *NM_PER_UNIT)
    # A bare unit, as in "x (nm)", but not "W/m2/nm" or "T at 500 nm".
    bare = re.fullmatch(r"[^\d/(\[]*[(\[]\s*(\w+)\s*[)\]]|(\w+)", heading)
    return bare is not None and unit_in(bare[1] or bare[2]) in ("nm", "um", "angstrom")


def names_reciprocal(heading: str) -> bool:
    """Whether a heading names a wavenumber, a Raman shift, a frequency or a photon's energy."""
    return _RECIPROCAL_WORDS.search(heading) is not None


def in_nm(values: np.ndarray, unit: str) -> np.ndarray:
    if unit in RECIPROCAL_NM:
        if (values <= 0).any():
            raise InputError(f"an axis in {unit} must be above zero; check its unit")
        return RECIPROCAL_NM[unit] / values
    if unit not in NM_PER_UNIT:
        units = ", ".join([*NM_PER_UNIT, *RECIPROCAL_NM])
        raise InputError(f"{unit!r} is no wavelength_unit; choose from {units}")
    # Rounding keeps 0.55 um from becoming 550.0000000000001 nm.
    return values if unit == "nm" else np.round(values * NM_PER_UNIT[unit], 9)


def is_optical(wavelengths_nm: np.ndarray) -> bool:
    return bool(OPTICAL_NM[0] <= np.nanmedian(wavelengths_nm) <= OPTICAL_NM[1])


def band_centres_nm(values: np.ndarray, stated: str, forced: str | None) -> np.ndarray | None:
    """A cube's wavelengths, given the unit that its file states and any that the user gave."""
    values = np.asarray(values, dtype=float).ravel()
    if forced:
        return in_nm(values, forced)
    if not np.isfinite(values).all():
        raise InputError(
            f"a wavelength is not a number; ignore them with {option_hint('wavelengths', 'none')}"
        )
    unit = unit_in(stated)
    if unit in RECIPROCAL_NM:
        return in_nm(values, unit) if (values > 0).all() else None
    numbered = (values == np.round(values)).all() and values.min() < OPTICAL_NM[0]
    if unit == "other" or (numbered and unit != "um"):
        return None
    for guess in (unit or "nm", "nm", "um", "m"):
        if is_optical(in_nm(values, guess)):
            if guess != (unit or "nm"):
                warn(
                    f"wavelengths of {values.min():g} to {values.max():g} "
                    f"{f'cannot be in {unit}' if unit else 'have no unit'} and were read as "
                    f"{guess}; name the unit with {option_hint('wavelength_unit', guess)}"
                )
            return in_nm(values, guess)
    raise InputError(
        f"wavelengths of {values.min():g} to {values.max():g} fit no usual unit; name it with "
        f"{option_hint('wavelength_unit', 'nm')}"
    )


def labelled_wavelengths(labels: Sequence[str]) -> tuple[np.ndarray, str] | None:
    """The numbers and unit in band labels such as "Band 3 (450.5 nm)", if every label has one."""
    pattern = rf"(\d+(?:\.\d+)?)[ _]?({_UNITS['nm']}|µm|{_UNITS['um']})(?![a-z])"
    matches = [match for label in labels if (match := re.search(pattern, label, re.I))]
    if matches and len(matches) == len(labels):
        values, unit = np.array([float(match[1]) for match in matches]), matches[0][2]
    elif labels and all(re.fullmatch(r"\s*\d+(\.\d+)?\s*", label) for label in labels):
        values, unit = np.array(labels, dtype=float), ""
    else:
        return None
    # One wavelength in every label is a laser's or a filter's, not the band's.
    return (values, unit) if len(set(values)) > 1 or len(values) == 1 else None
