"""Telling the formats of spectra apart, and bringing each into the form of a table."""

import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from krism.errors import InputError
from krism.files.arrangements import stepped_sheet, upright
from krism.files.jcamp import read_jcamp
from krism.files.numerals import normalised
from krism.files.sheets import Sheet, read_workbook, sheet_of_points, split_text
from krism.files.text import read_text

_AS_TEXT = "export the spectrum as text from the program that made it"
_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or .csv",
    rb"%PDF": "a PDF document; copy its table into a text file, or ask its maker for the data file",
    rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*|GIF8": "a picture; give the table of numbers behind it",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!": "a compressed archive; unpack it first",
    rb"\x89HDF|CDF[\1\2\5]": "an HDF5 or NetCDF file; save the spectrum as a text table",
    rb"MATLAB \d\.\d MAT": "a MATLAB file; save the spectrum as a text table",
    rb"\x93NUMPY": "a NumPy array; save the spectrum as a text table",
    rb"SIMPLE  = ": "a FITS file; save the spectrum as a text table",
    rb"\{\\rtf": "a Rich Text document; save it as plain text",
    rb"\x0a\x0a\xfe\xfe": f"a Bruker OPUS file; {_AS_TEXT}",
    rb"(?s)(ASD|as[2-9]).{0,99}\0\0": f"an ASD FieldSpec file; {_AS_TEXT}",
    rb"(?s)AVS\d\d.{0,99}\0": f"an Avantes AvaSoft binary file; {_AS_TEXT}",
    rb"PEPE2D": f"a PerkinElmer file; {_AS_TEXT}",
    rb"WDF1": f"a Renishaw WiRE file; {_AS_TEXT}",
    rb"Spectral Data File\0": f"a Thermo OMNIC file; {_AS_TEXT}",
}
_BINARY_SUFFIXES = {
    r"spc": "a Galactic or Shimadzu SPC",
    r"spe": "a Princeton Instruments SPE",
    r"sif": "an Andor SIF",
    r"spf2": "a Thorlabs SPF2",
    r"jws": "a JASCO",
    r"ben": "a Bentham BenWin",
    r"trm|abs|roh|drk|ref|\w{3}8": "an Avantes AvaSoft binary",
}
_ARCHIVE_MEMBERS = {
    r"ps_\d+\.xml|OOI": f"an Ocean Optics ProcSpec file; {_AS_TEXT}",
    r"content\.xml": "an OpenDocument file; save it as .xlsx or .csv",
    r"word/": "a Word document; copy its table into a text file",
    r".*\.npy": "a NumPy archive; save the spectrum as a text table",
}
_TEXT_FORMATS = {
    r"s(plib)?0\d\w* +Record=": "a USGS spectral library record, whose wavelengths are in a file "
    "of their own; put the two side by side as columns",
    r"IESNA|IES:LM-63": "an IES LM-63 file, which holds angles and no spectrum; ask for the "
    "lamp's TM-27 (.spdx) file",
    r"ENVI\s*\n": "an ENVI header; read a cube with read_cube, or save one spectrum as text",
    r'\{\s*"|\[\s*[\[{]': "a JSON file; save the spectrum as a table of two columns",
    r"(?i)<(\?xml|!doctype|html)": f"an XML or HTML file, but not IES TM-27; {_AS_TEXT}",
}


def read_sheets(path: Path, encoding: str | None = None) -> list[Sheet]:
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"PK\x03\x04"):
        _check_archive(path)
        return [upright(sheet) for sheet in read_workbook(path)]
    for signature, refusal in _SIGNATURES.items():
        if re.match(signature, start):
            raise InputError(refusal)
    # Numbers are the same in every code page, so inferring one deserves no warning.
    text = read_text(path, encoding=encoding, warn=False)
    head = text[:4096]
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", head)) > 0.02 * len(head):
        suffix = path.suffix[1:].lower()
        kind = next((k for s, k in _BINARY_SUFFIXES.items() if re.fullmatch(s, suffix)), "a binary")
        raise InputError(f"{kind} file; {_AS_TEXT}")
    if re.search(r"<(\w+:)?(IESTM27|SpectralData wavelength=)", head):
        return [_read_tm27(text)]
    text = normalised(text)
    if re.search(r"(?im)^\W*##\s*(JCAMP|XY ?DATA|XY ?POINTS|[XY] ?FACTOR)[^=\n]*=", text[:65536]):
        return read_jcamp(text)
    if "indicates a deleted number" in head:
        text = _with_usgs_headings(text)
    sheet = stepped_sheet(text) or upright(split_text(text))
    if (sheet.numbers_in_row > 1).sum() < 2 or head.lstrip().startswith(("ENVI\n", "IESNA")):
        for opening, refusal in _TEXT_FORMATS.items():
            if re.match(opening, head.lstrip()):
                raise InputError(refusal)
    return [sheet]


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return
    for member, refusal in _ARCHIVE_MEMBERS.items():
        if any(re.match(member, name) for name in names):
            raise InputError(refusal)
    raise InputError("an archive, but no .xlsx workbook; export the spectrum as text")


def _read_tm27(text: str) -> Sheet:
    """IES TM-27 (.spdx), which is XML with one element for each point."""
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which TM-27 does not use; export it again")
    # The text is decoded already, whatever encoding its declaration names.
    root = ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text, count=1).strip())
    points = root.findall(".//{*}SpectralData")
    return sheet_of_points(
        [],
        ["Wavelength (nm)", root.findtext(".//{*}SpectralQuantity", "").strip()],
        [point.get("wavelength", "").strip() for point in points],
        [(point.text or "").strip() for point in points],
    )


def _with_usgs_headings(text: str) -> str:
    """The USGS library's older files describe their three columns in a paragraph."""
    headings = '"wavelength (um)" reflectance "standard deviation"\n'
    return re.sub(r"(?m)^(?= *[-\d]\S*\d +\S+ +\S+ *$)", headings, text, count=1)
