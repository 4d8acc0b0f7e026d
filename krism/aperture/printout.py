"""A design as text for a terminal, from the same values that `krism aperture --json` prints."""

from typing import Any

_COLUMNS = {
    "throughput": ("throughput", "{:.0%}"),
    "min_dft": ("min |DFT|", "{:.3f}"),
    "every_lag": ("every lag", "{}"),
    "side_lobe_ratio": ("side lobe", "{:.3f}"),
    "spectrum_psnr_db": ("spectrum dB", "{:.1f}"),
    "target_psnr_db": ("target dB", "{:.1f}"),
}


def describe(result: dict[str, Any]) -> str:
    """The text for a result of `krism aperture`."""
    parts = [_aligned(_code_rows(result) + _sizing_rows(result))]
    if "comparison" in result:
        parts.append(_comparison(result["comparison"]))
    if "profile" in result:
        parts.append(f"# For the profile\n{result['profile']}")
    return "\n\n".join(parts)


def _code_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if "code" not in result:
        return []
    ones = result["code"].count("1")
    rows = [
        ("code", result["code"]),
        ("search", _standing(result)),
        ("min |DFT|", f"{result['min_dft']:.5f} for {result['bands']} bands"),
        ("throughput", f"{result['throughput']:.0%}, {ones} of {result['bits']} bits"),
        ("lags", "all non-zero" if result["every_lag"] else "some are zero: the MTF has gaps"),
        ("side lobe", f"{result['side_lobe_ratio']:.3f} of the PSF's peak"),
    ]
    if "expected_psnr_db" in result:
        expected = f"{result['expected_psnr_db']:.1f} dB PSNR on a model scene"
        rows.append(("expected", f"{expected}, at a light of {result['light']:g}"))
    return rows


def _standing(result: dict[str, Any]) -> str:
    if "score" not in result:
        return "none: the code was given"
    score = f"{result['objective']} score {result['score']:.5f}"
    if result["proven_optimal"]:
        return f"exact, proven optimal; {score}"
    repeat = f"--seed {result['seed']} --rounds {result['rounds']} repeats it"
    return f"heuristic, not proven optimal; {score}; {repeat}"


def _sizing_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    size = result["sizing"]
    lengths = _range(size["min_bits"], size["max_bits"], "bits")
    widths = _range(size["min_bit_width_um"], size["max_bit_width_um"], "um")
    return [
        ("resolution", f"{size['resolution_nm']:.3g} nm a bit, {size['resolved_bands']} in all"),
        ("rainbow", f"{size['rainbow_mm']:.2f} mm wide; the relays pass {size['clear_mm']:.2f} mm"),
        (
            "MTF",
            f"ends at {size['cutoff_per_mm']:.1f} cycles/mm in the red; "
            f"the pixels sample up to {size['nyquist_per_mm']:.1f}",
        ),
        ("code length", f"at {result['bit_width_um']:g} um a bit, {lengths}"),
        ("bit width", f"at {result['bits']} bits, {widths}"),
    ]


def _range(least: float, most: float, unit: str) -> str:
    if least <= most:
        return f"from {least:.4g} to {most:.4g} {unit}"
    return f"none suits: the pixels need {least:.4g} {unit}, and the relays pass {most:.4g}"


def _comparison(codes: dict[str, dict[str, Any]]) -> str:
    rows = [("", *(title for title, _ in _COLUMNS.values()))]
    for name, values in codes.items():
        cells = (form.format(values[key]) for key, (_, form) in _COLUMNS.items())
        rows.append((name, *({"True": "yes", "False": "no"}.get(cell, cell) for cell in cells)))
    return _aligned(rows) + "\n(PSNR after deconvolution, at equal exposure time)"


def _aligned(rows: list[Any]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
