"""What headings and units say: the kind of an axis, and what a spectrum counts."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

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
_OTHER_AXIS = re.compile(
    r"(time|seconds|minutes|plot|mass|channel|temperature|angle|frequency|ppm|kev)\W*([(\[].*)?"
    r"|.*[(\[](m?s|sec|min|ppm|kev|k|°c?|deg|v|amu|da)[)\]]",
    re.I,
)
_UNITS = {
    "nm": r"nm|nanomet\w*|нм|纳米",
    "um": r"[μu]m|micromet\w*|mikromet\w*|microns?|мкм|微米",
    "angstrom": r"å|[aå]ngstr\w*",
    "mm": r"mm|millimet\w*",
    "m": r"(?<=[(\[_])m|^m$|met(er|re)s?",
    "other": r"raman|shift|[kmg]?hz|hertz|m/z|pixels?|index",
    "cm-1": r"cm ?\^?[({]?[-−]1|1/cm|wave ?numbers?|wellenzahl",
    "eV": r"ev",
    "THz": r"thz",
}

_LIGHT_NM_PER_S = 2.99792458e17
_PHOTON_J_NM = 6.62607015e-34 * _LIGHT_NM_PER_S
_PHOTON_EV_NM = _PHOTON_J_NM / 1.602176634e-19
_AVOGADRO = 6.02214076e23
# How many of each interval lie in a nanometre, as a factor times a power of the wavelength in nm.
_INTERVALS = {
    "nm": (1.0, 0),
    "um": (1e-3, 0),
    "angstrom": (10.0, 0),
    "cm": (1e-7, 0),
    "m": (1e-9, 0),
    "cm-1": (1e7, -2),
    "Hz": (_LIGHT_NM_PER_S, -2),
    "THz": (_LIGHT_NM_PER_S / 1e12, -2),
    "eV": (_PHOTON_EV_NM, -2),
}
_DIVIDED = r"(?:/|\bper\b|\bpro\b|\bpar\b)"
# The first that matches decides. An area in cm2 and a wavenumber in cm-1 must not be confused.
_INTERVAL_SPELLINGS = {
    "nm": rf"{_DIVIDED}.*(?<![a-z])(?:nm|nanomet)|nm ?-1|_nm\b|(?:2|sr)nm",
    "um": rf"{_DIVIDED}.*(?<![a-z])(?:um|micron|micromet)(?!ol)|(?<![a-z])(?:um|micron) ?-1",
    "angstrom": rf"{_DIVIDED}.*(?<![a-z])(?:å|aa?|[aå]ngstr\w*)(?=$|[)\]/])|å-1|angstrom-1",
    "cm-1": rf"{_DIVIDED}.*(?:cm ?-1|1/cm|wave ?number|kayser|inverse cm)|cm-1\) ?-1"
    r"|(?:-[12]|\bw)[ .*]+cm(?![-\w])|\bw[ .*]+cm ?/",
    "THz": rf"{_DIVIDED}.*thz|thz ?-1",
    "Hz": rf"{_DIVIDED}.*hz|hz ?-1|jansky|\b[mu]?jy\b|per (?:unit )?frequency",
    "eV": rf"{_DIVIDED}.*(?<![a-z])ev\b|\bev ?-1",
    "cm": r"cm ?-?3",
    "m": r"(?<![a-z])m ?-?3",
}
_MOLES = r"(?<![a-z])(?:[umn]|micro|milli)? ?(?:mol(?:e?s?\b|(?=[ms_]))|einstein)|\bue ?(?:/|m-2)"
_PHOTONS = r"photon(?!ic)|quanta|quantum|\bph(?:ot)?s?[ .]*(?:/|s-1|c?m-2)|\bs?p?pfd\b|s\.q\.irrad"
_ENERGY = r"(?<![a-z])(?:[umnk]?w|(?:micro|milli)?watts?|ergs?)(?![a-z])|\b[um]?wc?m|^energy"
_NO_LAMP = (
    r"reflect|reflex|transmi|absorb|optical density|responsiv|sensitivit|efficien"
    r"|(?:/|per) ?counts?\b|\b(?:lm|lumens?|lux|lx|cd) ?(?:/|m-2|nm-1)"
)
# With a number after it, this would be a total that the meter worked out.
_PHOTON_TITLE = re.compile(
    r"(?:(?:photon|quantum) (?:flux|irradiance|radiance|counts?|units)|photons|quanta)(?!.*\d)",
    re.I,
)
_DECLARATION = re.compile(
    r"^\W*(?:y[ _-]?(?:axis)?[ _-]?)?(?:units?|einheit|unités?|quantity)\b|^\W*y[ _-]?axis", re.I
)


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


def names_other_axis(heading: str) -> bool:
    """Whether a heading names something that a signal may vary with, and that is not light."""
    return _OTHER_AXIS.fullmatch(heading.strip()) is not None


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
        f"wavelengths of {values.min():g} to {values.max():g} fit no usual unit; correct them, "
        f"or ignore them with {option_hint('wavelengths', 'none')}"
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


@dataclass(frozen=True)
class Quantity:
    """What a column counts ("energy", "photons" or "moles of photons"), and in which interval.

    Either is empty where the text does not say.
    """

    counted: str = ""
    interval: str = ""

    def __bool__(self) -> bool:
        return bool(self.counted or self.interval)

    def __str__(self) -> str:
        return f"{self.counted or 'energy'} per {self.interval or 'nm'}"

    def as_energy_per_nm(self, wavelengths_nm: np.ndarray, values: np.ndarray) -> np.ndarray:
        factor, power = _INTERVALS[self.interval or "nm"]
        values = values * factor * wavelengths_nm**power
        if "photons" in self.counted:
            values = values * _PHOTON_J_NM / wavelengths_nm
        return values * _AVOGADRO if "moles" in self.counted else values


def quantity_in(text: str) -> Quantity:
    """The quantity that a heading or a unit names."""
    text = _plain(text)
    interval = next((k for k, words in _INTERVAL_SPELLINGS.items() if re.search(words, text)), "")
    spellings = {"moles of photons": _MOLES, "photons": _PHOTONS, "energy": _ENERGY}
    return Quantity(next((k for k, s in spellings.items() if re.search(s, text)), ""), interval)


def stated_quantity(heading: str, notes: str) -> Quantity:
    """The quantity that a column's heading states, or else the text around the table."""
    headed = quantity_in(heading)
    plain = _plain(heading)
    if re.search(r"\b(log(10)?|ln|db[mw]?)\b", plain):
        raise InputError(f"{heading[:60]!r} is a logarithm; give the lamp's output itself")
    if "photons" in headed.counted and re.search(r"(?<![a-z])[umn]?w ?(/|c?m)", plain):
        raise InputError(
            f"{heading[:60]!r} names both photons and watts; choose with "
            f"{option_hint('unit', 'photons')} or 'energy'"
        )
    if headed.counted and headed.interval:
        return headed
    lines = notes.splitlines()
    declared = [line for line in lines if _DECLARATION.search(line)]
    if not heading:
        # The headings could not be matched to the columns.
        declared += [line for line in lines[-2:] if re.match(r"\W*(wave(?!.?n)|nm|λ)", line, re.I)]
    for text in [] if headed.counted else [heading, *declared]:
        if re.search(_NO_LAMP, _plain(text)):
            raise InputError(
                f"{text[:60]!r} is not a lamp's output; choose another column or file, or if it "
                f"is, state its unit with {option_hint('unit', 'W/m2/nm')}"
            )
    for text in [heading, *declared]:
        if not quantity_in(text).interval and re.search(r"(?<![a-z])cm ?-1", _plain(text)):
            raise InputError(
                f"the cm-1 in {text[:60]!r} may mean per wavenumber or per centimetre of "
                f"wavelength; choose with {option_hint('unit', 'W/cm-1')} or 'W/nm'"
            )
    # A header also lists totals, such as a photon flux, and those have no interval.
    found = {q for q in map(quantity_in, declared) if q} or {
        q for q in map(quantity_in, lines) if q.counted and q.interval
    }
    if not (found or headed.counted) and (title := _PHOTON_TITLE.search(notes)):
        raise InputError(
            f"it speaks of {title[0]!r} but gives no unit; choose with "
            f"{option_hint('unit', 'photons')} or 'energy'"
        )
    found = {
        Quantity(headed.counted or q.counted, headed.interval or q.interval) for q in found
    } or {headed}
    if len({("photons" in q.counted, _INTERVALS[q.interval or "nm"][1]) for q in found}) > 1:
        raise InputError(
            f"it names several units ({', '.join(sorted(map(str, found)))}); state the "
            f"column's with {option_hint('unit', 'W/m2/nm')}"
        )
    return min(found, key=str)


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).lower().replace("**", "")
    text = text.translate(str.maketrans("μ−–·⋅×", "u--   ", "^{}$"))
    text = text.replace("_per_", " per ")
    text = re.sub(r"(?<=[a-z]m)[ _]1\b", "-1", text)
    return re.sub(r"\((-\d)\)", r"\1", text)
