"""However a table is spelt, it gives its own values, a warning or a refusal."""

import random
import warnings

import numpy as np
import pytest

from krism import read_spectrum
from krism.errors import InputError

RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
POWERS = [
    "{m}e{e}",
    "{m}E{e:+04d}",
    "{m}D{e:+03d}",
    "{m} E{e:+03d}",
    "{m}E {e:+d}",
    "{m} x 10^{e}",
    "{m}×10^({e})",
    "{m}*10**{e}",
    "{m}·10{raised}",
    "{m} × 10{raised}",
    "{m} 10^{e}",
    "{m} \\times 10^{{{e}}}",
    "{m}x10{e:+d}",
    "{m} x 10 {e}",
    "{m}({e:+d})",
]
HEADINGS = [None, ("Wavelength (nm)", "Irradiance"), ("nm", "W/m2/nm"), ("λ", "E x 10^-6")]


def spelt_table(choose):
    count, decade = choose([6, 25, 70]), choose([-7, -1, 0, 2, 3, 6])
    nm = 380 + np.arange(count) * choose([0.125, 5, 12.5])
    sizes = [choose(range(1000, 30000)) * choose([1, 1, 1, -1]) for _ in nm]
    values = [
        float(f"{size:.3e}".partition("e")[0] + f"e{decade + (abs(size) > 9999)}") for size in sizes
    ]
    mark, separator = choose(".,"), choose(["\t", ";", ",", " ", "   ", ", ", " | "])
    group = choose(["", "", " ", "\u202f", "'", ".,".replace(mark, "")])
    # With no comma anywhere, 20.150 can only be read as twenty and a bit.
    if group == "." and decade >= 3 and nm[1] % 1 == 0:
        group = ""
    power, minus = choose([None] * 8 + POWERS), choose("--−")
    axis = choose(["{}", "{}", "{} nm", "Data {}[nm]"])
    quote = '"' if mark in separator or (group and separator[0] == ",") else choose(["", "", '"'])

    def spell(value):
        if power is None:
            text = f"{value:,.{max(3 - decade, 0)}f}"
        else:
            mantissa, exponent = f"{value:.3e}".split("e")
            raised = str(int(exponent)).translate(RAISED)
            text = power.format(m=mantissa, e=int(exponent), raised=raised)
        return text.translate(str.maketrans({".": mark, ",": group, "-": minus}))

    rows = [
        (axis.format(f"{x:g}".replace(".", mark)), spell(y))
        for x, y in zip(nm, values, strict=True)
    ]
    rows = rows[:: choose([1, 1, -1])]
    if headings := choose(HEADINGS):
        rows.insert(0, headings)
    lines = [separator.join(f"{quote}{cell}{quote}" for cell in row) for row in rows]
    lines = [*choose([[], ["Lamp 17, 2026-01-02", ""]]), *lines, *choose([[], ["End"], [""]])]
    return choose(["\n", "\r\n"]).join(lines), nm, values


@pytest.mark.slow
def test_no_spelling_changes_a_value_silently(tmp_path):
    right = 0
    for seed in range(600):
        choose = random.Random(seed).choice
        text, nm, values = spelt_table(choose)
        (path := tmp_path / f"{seed}.txt").write_bytes(
            text.encode(choose(["utf-8", "utf-8-sig", "utf-16"]))
        )
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            try:
                spectrum = read_spectrum(path)
            except InputError as error:
                assert "damaged" not in str(error), text
                continue
        if not doubts:
            np.testing.assert_allclose(spectrum.wavelengths_nm, nm, err_msg=text)
            np.testing.assert_allclose(spectrum.values, values, rtol=1e-12, err_msg=text)
            right += 1
    # Refusing everything would be silent about nothing, too.
    assert right > 450
