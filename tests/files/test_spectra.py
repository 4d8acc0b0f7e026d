import csv
import io
import re
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from krism import read_spectrum
from krism.errors import InputError, KrismWarning
from krism.files.spectra import read_spectra, write_spectra

pytestmark = pytest.mark.filterwarnings("error::krism.errors.KrismWarning")

NM = np.arange(400.5, 1300, 45.0)
VALUES = np.round(900 + 1500 * np.sin(NM), 2)


def lines(form="{x},{y}", change=None):
    text = "".join(
        form.format(x=x, y=y, um=x / 1000, i=i) + "\n"
        for i, (x, y) in enumerate(zip(NM, VALUES, strict=True))
    )
    return text.translate(str.maketrans(change or {}))


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", suffix="", **options):
        (tmp_path / "s.txt").write_bytes(text.encode(encoding))
        return read_spectrum(f"{tmp_path / 's.txt'}{suffix}", **options)

    return read


def assert_right(spectrum):
    np.testing.assert_array_equal(spectrum.wavelengths_nm, NM)
    np.testing.assert_array_equal(spectrum.values, VALUES)


COMMAS = {".": ","}
JCAMP_IN = "##JCAMP-DX=4.24\n##XUNITS={}\n##PEAK TABLE=(XY..XY)\n" + lines() + "##END="
ROWS = lines().splitlines(keepends=True)
READABLE = {
    "bare": lines(),
    "spaces": lines("  {x:9.2f}   {y:.5E}"),
    "spaces with decimal commas": lines("{x} {y}", COMMAS),
    "semicolons": "Wellenlänge [nm];Intensität\n" + lines("{x};{y}", COMMAS),
    "quoted decimal commas": lines('"{x}","{y}"', COMMAS),
    "comma and space": lines("{x}, {y}"),
    "each line in one cell": lines('"{x}\t{y}",,'),
    "comma and tab": lines("{x},\t{y}"),
    "thousands commas": lines('"{x:,}","{y:,}"'),
    "thousands points": lines("{x:,};{y:,}", {".": ",", ",": "."}),
    "thousands spaces": lines("{x:,};{y:,}", {".": ",", ",": "\u202f"}),
    "typographic minus": lines(change={"-": "−"}),
    "Fortran": lines("{x:.6E} {y:.6E}", {"E": "D"}),
    "units in cells": lines("{x} nm\t{y} %"),
    "Markdown": "| λ (nm) | T |\n|---|---|\n" + lines("| {x} | {y} |"),
    "descending": "".join(ROWS[::-1]),
    "shuffled": "".join(np.random.default_rng(1).permutation(ROWS)),
    "columns swapped": "Counts,Wavelength\n" + lines("{y},{x}"),
    "columns swapped, no header": lines("{y},{x}"),
    "pandas index": ",wavelength,value\n" + lines("{i},{x},{y}"),
    "R row names": '"nm" "value"\n' + lines('"{i}" {x} {y}'),
    "micrometres": "Wavelength (µm),T\n" + lines("{um},{y}"),
    "micrometres in a units row": "Wavelength,T\num,%\n" + lines("{um},{y}"),
    "micrometres in a comment": "# wavelength in microns, then flux\n" + lines("{um} {y}"),
    "micrometres in a field": "X Units: Wavelength (micrometers)\n\n" + lines("{um}\t{y}"),
    "irradiance per nm": "E (W/m2/nm),Longueur d'onde\n" + lines("{y},{x}"),
    "certificate": "Lamp F-1540\nnm,Irradiance,Uncertainty (k=2)\n" + lines("{x},{y},1.5"),
    "titles and footers": "Lamp 7, 2024\nDate,2024-05-07\nScans,20\n\n" + lines() + "Mean,3.5\nEnd",
    "numbers in the header": "1,5\nCoefficients\n0.3,1e-5\nnm,value\n" + lines(),
    "a unit in the title": "Fibre 600 µm\n" + lines(),
    "page break": "nm,v\n" + "".join(ROWS[:9]) + "Page 2\nnm,v\n" + "".join(ROWS[9:]),
    "comment inside": "".join(ROWS[:9]) + "# 500,1\n\n" + "".join(ROWS[9:]),
    "heading is a number": "wavelength,25\n" + lines(),
    "along rows": "nm," + ",".join(map(str, NM)) + "\nT," + ",".join(map(str, VALUES)),
    "StellarNet": '" File: C:\\a, b\n" SCOPE-> Wave:734.22nm Pix:1050\n"x\n' + lines(" {x}  {y}"),
    "OceanView": "XAxis mode: Wavelengths\n>>>>>Begin Spectral Data<<<<<\n" + lines("{x}\t{y}"),
    "Jaz": ">>>>>Begin Data<<<<<\nW\tD\tR\tS\tP\n" + lines("{x}\t1,5\t9\t3\t{y}", COMMAS),
    "Ocean calibration": "Boxcar\t0\nFiber (micron)\t 600 \n" + lines("{x}\t{y}"),
    "AvaSoft 7": "Wave ;Dark ;Ref ;Sample ;Absorbance\n[nm] ;[counts] ;[counts] ;[counts] ;[A.U]\n"
    + lines("{x};1;2;3;{y}"),
    "AvaSoft scope": "Wave;Sample;Dark;Reference\n[nm];[counts];[counts];[counts]\n"
    + lines("{x};{y};0;0"),
    "ThorSpectra": "#XAxisUnit;nm_air\n#Length;20\n[Data]\n" + lines("{x};{y}") + "[EndOfFile]",
    "times ten": lines("{x} {y} x 10^0"),
    "thousands spaces after a comma": "nm,E\n" + lines("{x},{y:_}", {"_": " "}),
    "labelled values above a table": "".join(f"Gain at {n}00 nm,1.5\n" for n in range(4, 10))
    + lines(),
    "lone numbers below a table": lines() + "Coefficients\n1.5\n2.5\n3.5\n4.5\n",
    "steps above a rule": "Start 400.5, step 45\n-----\n" + lines("{y}") + "-----\n",
    "colons": lines("{x} nm: {y}"),
    "labelled rows": "CCT [K],3100\nPeak [nm],608\n" + lines("Spectral Data {x}[nm],{y}"),
    "Sekonic's two sweeps": lines("Data {x}[nm],{y}")
    + f"Data {NM[0]}[nm],1\nData {NM[9]}[nm],1\nData {NM[-1]}[nm],1\n"
    + lines("TM-30 hue bin{i},0.9,0.1"),
    "labels along a row": "id,"
    + ",".join(f"nm{x}" for x in NM)
    + "\nA,"
    + ",".join(map(str, VALUES)),
    "steps in a line": '"Lamp 17","[W/nm]",01/02/26,400.5,1255.5,45\n' + lines("{y}"),
    "steps by name": "Step;45\nStart (nm);400,5\nEnd (nm);1255,5\n" + lines("{y}", COMMAS),
    "steps on lines": "400.5\n1255.5\n45\n" + lines("{y}"),
    "a header of steps over pairs": '"Lamp","[W/nm]",12/16/21,400,1300,0\t\n' + lines("{x},\t{y}"),
    "bandwidths": "FWHM (nm),Wavelength (nm),Bandwidth / nm,E\n" + lines("2,{x},5,{y}"),
    "uncertain wavelengths": "Wavelength,Wavelength error,E\n" + lines("{x},0.1,{y}"),
    "coverage factor": "nm,U (%),Irradiance (k=2)\n" + lines("{x},1.5,{y}"),
    "a standard lamp": "nm,Std lamp with 2% uncertainty,Std. dev.\n" + lines("{x},{y},1.5"),
    "headings of several words": "Wavelength [nm]  Rel. uncertainty  Spectral irradiance\n"
    + lines("{x} 1.5 {y}"),
    "USGS": "( -1.23e34  indicates a deleted number)\nAlunite GDS84\ncopy of splib05a r 5\n"
    + lines("  {um}  {y}  0.000000"),
    "TM-27": '<?xml version="1.0" encoding="UTF-16"?><IESTM2714 xmlns="iestm2714">'
    + lines('<SpectralData wavelength="{x}">{y}</SpectralData>')
    + "</IESTM2714>",
    "Enlighten": "Pixel,Wavelength,Wavenumber,Processed\n" + lines("{i},{x},{um},{y}"),
}


@pytest.mark.parametrize("name", READABLE)
def test_every_usual_form_gives_the_same_points(read, name):
    assert_right(read(READABLE[name]))


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1252", "Longueur d'onde (µm);Intensité"),
        ("utf-16", "波長（μm）;強度"),
        ("cp1251", "Длина волны, мкм;Интенсивность"),
    ],
)
def test_a_unit_is_found_in_any_language(read, encoding, header):
    assert_right(read(f"{header}\r\n" + lines("{um};{y}\r", COMMAS), encoding))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("nm,red,green\n" + lines("{x},1.5,{y}"), {"column": "green"}),
        (lines("{x},1.5,{y}"), {"column": 3}),
        (lines("{um},{y}"), {"wavelength_unit": "um"}),
        ("nm,T\n" + lines("{um},{y}"), {"wavelength_unit": "um"}),
        (lines("{x},7") + "Second scan\n" + lines(), {"table": 2}),
        (lines("{x},7") + "\n" + lines(), {"table": 2}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, options):
    ((name, value),) = options.items()
    with pytest.raises(InputError, match=f"::{name}="):
        read(text)
    assert_right(read(text, **options))
    assert_right(read(text, suffix=f"::{name}={value}"))


def by_rows(corner, *labels):
    rows = [(corner, NM), *((label, VALUES + n) for n, label in enumerate(labels))]
    return "".join(f"{label},{','.join(map(str, row))}\n" for label, row in rows)


HINTED = {
    "SVC": "/*** Spectra Vista SIG Data ***/\nname= a.sig\ndata= \n" + lines("{x}  9e4  3e4  {y}"),
    "Spectral Evolution": "Channels: 20\nData:\nWvl\tRad. (Ref.)\tRad. (Target)\tReflect. %\n"
    + lines("{x}\t9.5\t3.5\t{y}"),
    "Spectral Evolution's ratio": "Wvl\tDN (Ref.)\tDN (Target)\tTgt./Ref. %\t-log Ref.\n"
    + lines("{x}\t9.5\t3.5\t{y}\t0.5"),
    "no headings": lines("{x} 9e4 3e4 {y}"),
    "plot numbers": by_rows("plot,species", *(f"{401 + n},oak" for n in range(12))),
    "names": by_rows("species,sample,latitude", "oak,a,45.1", "oak,b,46.1", "oak,c,47.1"),
    "numbered spectra": "nm,1,2\n" + lines("{x},{y},1.5"),
    "micrometres": lines("{um},{y}"),
    "angstroms": lines("{x}e1,{y}"),
    "metres": lines("{x}e-9,{y}"),
    "a wrong unit": "Wavelength (m),T\n" + lines(),
}


@pytest.mark.parametrize("name", HINTED)
def test_following_a_refusals_example_gives_the_spectrum(read, name):
    with pytest.raises(InputError) as caught:
        read(HINTED[name])
    keyword, suffix = re.search(
        r"(\w+=\S+) \(after a file name: (\S+)\)", str(caught.value)
    ).groups()
    assert_right(read(HINTED[name], suffix=suffix))
    assert_right(read(HINTED[name], **eval(f"dict({keyword})")))


def test_a_text_names_a_heading_and_a_number_a_position(read):
    for heading in ("wavelength_nm,1,2\n", "nm,1,2\n"):
        assert_right(read(heading + lines("{x},1.5,{y}"), column="2"))
        assert_right(read(heading + lines("{x},{y},1.5"), column=2))
    assert read(HINTED["names"], column="b").values[0] == VALUES[0] + 1
    assert read(HINTED["plot numbers"], column=403).values[0] == VALUES[0] + 2


def test_temperatures_along_the_top_do_not_turn_a_table(read):
    top = ",".join(str(200 + 20 * n) for n in range(9))
    assert_right(read(f"Wavelength,{top}\n" + lines("{x},{y}" + ",1.5" * 8), column="200"))


NAMES = st.text(list("12=+-@'\",;:#%._\n\t aäλ²葉\xa0"), min_size=1, max_size=6)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(NAMES, min_size=2, max_size=5, unique=True), st.booleans(), st.integers(0, 99))
@example(["2", "1", "nm", "error", "dark", "reflectance %", "a_std"], False, 0)
def test_named_spectra_come_back_from_csv(names, is_reflectance, seed):
    random = np.random.default_rng(seed)
    spectra = {name: random.normal(size=20) * 10.0 ** random.integers(-9, 9) for name in names}
    stds = {name: random.random(20) for name in names[::2]}
    units = "reflectance" if is_reflectance else "W/m²/sr/nm"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.csv")
        write_spectra(path, NM, spectra, stds=stds, units=units, notes={"sample": names[0]})
        found = read_spectra(path)
        np.testing.assert_array_equal(
            read_spectrum(path, column=names[1]).values, spectra[names[1]]
        )
    assert list(found) == names
    for name, spectrum in found.items():
        np.testing.assert_array_equal(spectrum.values, spectra[name])
        np.testing.assert_array_equal(spectrum.std, stds.get(name))
        assert (spectrum.is_reflectance, spectrum.in_percent) == (is_reflectance, False)


def test_a_library_as_a_spreadsheet_saves_it(tmp_path):
    path = tmp_path / "lib.csv"
    path.write_text("# units: reflectance (%);;;\nnm;dark;dark_std;light\n" + lines("{x};5;0,5;80"))
    dark, light = read_spectra(path).values()
    assert (dark.label, dark.std[0], light.std, light.fractions[0]) == ("dark", 0.5, None, 0.8)
    assert light.is_reflectance
    assert list(read_spectra(f"{path}::column=light")) == ["light"]
    for name in ("SVC", "Spectral Evolution"):
        path.write_text(HINTED[name])
        (only,) = (spectra := read_spectra(path)).values()
        assert (list(spectra), only.is_reflectance, only.in_percent) == (["lib"], True, True)
        assert_right(only)


def test_a_mark_before_three_digits_is_never_guessed_silently(read):
    text = "400\t1,234\n500\t12,500\n600\t3,000\n"
    with pytest.raises(InputError, match=r"1,234 may be a decimal mark.*::decimal="):
        read(text)
    assert read(text, decimal=",").values.tolist() == [1.234, 12.5, 3]
    assert read(text, decimal=".").values.tolist() == [1234, 12500, 3000]
    with pytest.warns(KrismWarning, match="::decimal="):
        assert read(text.replace("\t", ";")).values[0] == 1.234
    assert read(text + "700\t0,5\n").values[0] == 1.234
    assert read("900;1\n950;2\n1.000;3\n1.050;5\n").wavelengths_nm[-1] == 1050


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("nm,value\n", "no table"),
        ("\x01\x02\x03\x04" * 99, "binary"),
        (lines().replace("490.5", "49O.5"), "line 3: '49O.5' is not a number"),
        (lines() + "1300.5,high\n", "line 21: 'high'"),
        ("nm,v\nabout " + lines(), "line 2: 'about 400.5'"),
        ("Wavelength,Transmission\n" + lines(change=COMMAS), "commas seem to be inside"),
        (lines("{x:,},{y}"), "commas seem to be inside"),
        (lines("{x}\t{y}", {".": ";"}), "mixes separators"),
        ("Raman shift (cm-1),A\n" + lines(), "holds no wavelengths"),
        (lines("{x}\t{y}\tE-0{i}"), "'E-00' seems to belong to the number"),
        (lines("{x} {y} mW").replace("mW", "uW", 5), "seems to belong to the number"),
        (lines("{x} 950").replace(" 950", " 1 050", 1), "'050' seems to belong"),
        (lines("{x} nm\t{y}").replace("400.5 nm", "400.5 um"), "mixes the units"),
        (lines().replace("\n", "²\n", 2), "is not a number"),
        ("400,1300,10\n" + lines("{y}"), "does not fit its 20 values"),
        (lines("{x};{y} ± 2;1.5"), "± 2' is not a number"),
        ("%PDF-1.7\n" + lines(), "a PDF document"),
        (" splib07a Record=5: Alunite\n" + lines("{y}"), "a USGS spectral library record"),
        ("IESNA:LM-63-2002\n" + lines(), "an IES LM-63 file"),
        ("XAxis mode: Pixels\n" + lines("{i}\t{y}"), "holds no wavelengths"),
        (lines("0,{y}"), "all alike"),
        ("Frequency (Hz),A\n" + lines(), "holds no wavelengths"),
        ("Time (s),A\n" + lines(), "holds no wavelengths"),
        ("plot,yield\n" + lines(), "holds no wavelengths"),
        (lines("{x}e12,{y}"), "light in no usual unit"),
        (
            lines("{i}00,{y}").replace("000,", "-900,", 1).replace("100,", "-800,", 1),
            "no usual unit",
        ),
        (JCAMP_IN.format("M/Z"), "'M/Z'.*holds no wavelengths"),
        (JCAMP_IN.format("ARBITRARY UNITS"), "holds no wavelengths"),
        ("ENVI\nsamples = 7\nfile type = ENVI Spectral Library\n", "an ENVI spectral library"),
    ],
)
def test_a_faulty_file_is_refused_in_one_line(read, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read(text)
    assert "s.txt: " in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("fill", ["-1.23e34", "-99999", "9.96921e36", "*******"])
def test_fill_values_are_no_points(read, fill):
    with pytest.warns(KrismWarning, match="left out 1"):
        assert_right(read(lines() + f"1300.5,{fill}\n"))


def test_whole_numbers_in_pairs_are_no_decimals_whatever_the_header_says(read):
    spectrum = read("Min 100\nInterval 1\n" + "".join(f"{nm},{nm % 7}\n" for nm in range(400, 420)))
    assert (spectrum.wavelengths_nm[0], spectrum.values[0]) == (400, 1)


def test_a_number_like_a_fill_value_is_kept_among_its_kind(read):
    assert read("400,-950\n410,-999\n420,9999\n430,8000\n").values[1:3].tolist() == [-999, 9999]


@pytest.mark.parametrize(
    ("heading", "product"), [("Wavenumber (cm⁻¹)", 1e7), ("E (eV)", 1239.84198)]
)
def test_an_axis_that_runs_against_wavelength(read, heading, product):
    rows = "".join(f"{product / x},{y}\n" for x, y in zip(NM, VALUES, strict=True))
    spectrum = read(f"{heading},A\n{rows}")
    np.testing.assert_allclose(spectrum.wavelengths_nm, NM)
    np.testing.assert_array_equal(spectrum.values, VALUES)


JCAMP = (
    "##TITLE=a\n##JCAMP-DX=4.24 $$ a remark\n##XUNITS=NANOMETERS\n##XFACTOR=0.5\n##YFACTOR=0.1\n"
    "##FIRSTX=400\n##LASTX=490\n##NPOINTS=10\n##{}\n##END=\n"
)


@pytest.mark.parametrize(
    "table",
    [
        "XYDATA=(X++(Y..Y))\n800 1 2 3 3 2\n900 1 0 -1 -2 -13",
        "XYDATA=(X++(Y..Y))\n800+1+2+3+3+2+1+0-1-2-1.3E+1",
        "XYDATA=(X++(Y..Y))\n800ABCCB\n900A@aba3",
        "XYDATA=(X++(Y..Y))\n800AJT%jT\n900AjUj1\n980a3",
        "XYPOINTS=(XY..XY)\n800,1;820,2;840,3;860,3;880,2\n900, 1 920, 0 940, -1 960, -2 980, -13",
    ],
)
def test_jcamp_in_each_form_with_its_factors(read, table):
    spectrum = read(JCAMP.format(table))
    np.testing.assert_allclose(spectrum.wavelengths_nm, np.arange(400, 500, 10))
    np.testing.assert_allclose(10 * spectrum.values, [1, 2, 3, 3, 2, 1, 0, -1, -2, -13])


def test_jcamp_blocks_with_decimal_commas(read):
    block = "##TITLE= {}\n##JCAMP-DX= 5\n##XUNITS= NANOMETERS\n##FIRSTX= 400,5\n##LASTX= 1255,5\n"
    block += "##NPOINTS= 20\n##XYPOINTS= (XY..XY)\n{}##END=\n"
    text = block.format("DARK", lines("{x}, 1.5", COMMAS))
    text += block.format("PROCESSED", lines("{x}, {y}", COMMAS))
    with pytest.raises(InputError, match=r"several tables.*DARK.*PROCESSED"):
        read(text)
    assert_right(read(text, table="processed"))


def test_a_damaged_jcamp_file_is_refused(read):
    with pytest.raises(InputError, match="announces 10 points but it has 5"):
        read(JCAMP.format("XYDATA=(X++(Y..Y))\n800 1 2 3 3 2"))
    with pytest.raises(InputError, match="check value"):
        read(JCAMP.format("XYDATA=(X++(Y..Y))\n800AJT%jT\n900BjUj1\n980a3"))


def test_a_comma_before_a_space_is_no_decimal_mark(read):
    assert read("400, 1.234\n500, 2.500\n").values.tolist() == [1.234, 2.5]


@pytest.mark.parametrize("hole", ["", "NaN", "#DIV/0!", "-∞"])
def test_points_without_a_value_are_left_out_with_a_warning(read, hole):
    with pytest.warns(KrismWarning, match=r"left out 1 .*line 21"):
        assert_right(read(lines() + f"1300.5,{hole}\n"))


def test_a_count_above_or_a_total_below_is_left_out_with_a_warning(read):
    with pytest.warns(KrismWarning, match="does not fit the table"):
        assert_right(read("20,1\n" + lines() + f"{NM.sum()},{VALUES.sum()}\n"))


def test_a_file_shorter_than_its_header_says_draws_a_warning(read):
    with pytest.warns(KrismWarning, match="announces 2048 points but it has 20"):
        read("Number of Pixels in Spectrum: 2048\n" + lines("{x}\t{y}"))


def filter_rows():
    notes = {3: ["Bandpass Filter,\nCWL = 660 nm", None], 5: ["Item #", 660]}
    rows = [[None, None, "Wavelength (nm)", "Optical Density", "% Transmission"]]
    points = zip(NM[::-1].tolist(), VALUES[::-1].tolist(), strict=True)
    return rows + [[*notes.get(i, [None, None]), x, 1.5, y] for i, (x, y) in enumerate(points)]


def test_a_workbook_gives_its_transmission_whatever_lies_beside_it(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for name in ("Normal", "Tilted"):
        sheet = book.create_sheet(name)
        for row in filter_rows():
            sheet.append(row)
        book.save(tmp_path / f"{name}.xlsx")
    spectrum = read_spectrum(tmp_path / "Normal.xlsx")
    assert_right(spectrum)
    assert repr(spectrum) == "<Spectrum '% Transmission', 20 points, 400.5-1255.5 nm>"
    with pytest.raises(InputError, match=r"several tables.*Normal.*Tilted"):
        read_spectrum(tmp_path / "Tilted.xlsx")
    assert_right(read_spectrum(tmp_path / "Tilted.xlsx", table="tilted"))


@pytest.mark.parametrize("separator", ",;\t")
def test_a_workbook_saved_as_text_reads_the_same(read, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(filter_rows())
    assert_right(read(text.getvalue()))


def test_a_workbook_that_unpacks_too_large_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("krism.files.sheets.MAX_WORKBOOK_BYTES", 10**5)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(10**6))
    with pytest.raises(InputError, match="over the limit"):
        read_spectrum(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("name", "count", "first", "last"),
    [
        ("OOusb4000.txt", 3648, (178.65, 0), (888.37, -12.792)),
        ("OO_comma.txt", 2048, (178.23, 401.471), (884.34, 25.222)),
        ("avantes_export.ttt", 401, (300, 3.1487), (700, 31.4912)),
        ("avasoft8.txt", 401, (300, 252.16336), (700, 96.33834)),
        ("wheat.TRM", 1678, (339, 0.001), (1177.5, 0)),
        ("HR600768_cus_20250507.IRRADCAL", 2048, (178.69893, 0), (862.7143, 8.5228488e-05)),
        ("FBH660-10.xlsx", 1001, (200, 2.08371e-06), (1200, 4.00714e-06)),
    ],
)
def test_vendors_files(shared_data, name, count, first, last):
    spectrum = read_spectrum(shared_data / "files" / name)
    points = np.column_stack([spectrum.wavelengths_nm, spectrum.values])
    assert len(points) == count
    np.testing.assert_allclose(points[[0, -1]], [first, last], rtol=2e-6)
