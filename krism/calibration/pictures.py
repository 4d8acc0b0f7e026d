"""A picture of each step, drawn from the curves of its outcome."""

import io
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from krism.calibration.outcome import Outcome
from krism.calibration.recording import CAMERA_LABELS
from krism.calibration.response import Paths
from krism.calibration.transmission import Transmission

Curves = Mapping[str, Any]


def draw(outcome: Outcome) -> Figure | None:
    """The step's picture. One that could not be fitted shows the last frame that it took."""
    if not outcome.curves:
        return None
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    painter = _last_frame if "last frame" in outcome.curves else _PAINTERS[outcome.step]
    painter(figure, outcome.curves)
    return figure


def picture_bytes(outcome: Outcome) -> bytes | None:
    """The step's picture as a PNG file, which its run stores so that a page needs no new fit."""
    if (figure := draw(outcome)) is None:
        return None
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _show(axes: Axes, image: np.ndarray, title: str, **options: Any) -> Any:
    axes.set(title=title, xticks=[], yticks=[])
    return axes.imshow(image, cmap="gray", **options)


def _last_frame(figure: Figure, curves: Curves) -> None:
    last = curves["last frame"]
    title = f"The last frame: {CAMERA_LABELS[last.shot.camera]}, {1000 * last.exposure_s:.4g} ms"
    axes = figure.subplots()
    shown = _show(axes, last.counts, title, vmin=0, vmax=np.percentile(last.counts, 99.9))
    figure.colorbar(shown, ax=axes, label="counts")


def _sensor(figure: Figure, curves: Curves) -> None:
    for axes, (camera, curve) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        levels, variances, sensor = curve
        line = np.array([0, levels.max()])
        axes.plot(line, sensor.read_noise_counts**2 + line / sensor.electrons_per_count, "C1")
        axes.plot(levels, variances, "C0o")
        axes.set(title=f"Photon transfer, {CAMERA_LABELS[camera]}", xlabel="counts")
        axes.set_ylabel("variance (counts²)")


def _polarisation(figure: Figure, curves: Curves) -> None:
    panels = figure.subplots(1, len(curves), sharey=True)
    for axes, (label, (values, light)) in zip(panels, curves.items(), strict=True):
        axes.semilogy(values, np.maximum(light, 1e-5), "o-")
        axes.axvline(values[light.argmin()], color="C1")
        axes.set_xlabel(label.replace(", ", ",\n"))
    panels[0].set_ylabel("share that leaks")


def _panel(figure: Figure, curves: Curves) -> None:
    grey, *panels = figure.subplots(1, 3)
    grey.plot(curves["grey"], "C1")
    grey.plot(*curves["measured"], "C0o")
    grey.set(title="Grey response", xlabel="level", ylabel="transmission")
    for axes, (part, curve) in zip(panels, curves["settling"].items(), strict=True):
        ages_s, errors, tolerance = curve
        axes.semilogy(1000 * ages_s, np.maximum(errors, 1e-5), "o")
        axes.axhline(tolerance, color="C1", label="settled")
        axes.set(
            title=f"Settling of the {part}", xlabel="wait (ms)", ylabel="share of the move left"
        )
        axes.legend()


def _alignment(figure: Figure, curves: Curves) -> None:
    camera, aux, shown = (
        np.clip(curves[name] / np.percentile(curves[name], 98), 0, 1)
        for name in ("image", "aux", "shown")
    )
    panels = figure.subplots(1, 3)
    _show(panels[0], camera, "Main camera")
    # Any offset shows as coloured fringes.
    _show(panels[1], np.dstack([camera, aux, camera]), "With the auxiliary camera in green")
    _show(panels[2], shown, "Its negative, shown on the panel")


def _rainbow(figure: Figure, curves: Curves) -> None:
    frame, bars, misses = figure.subplots(1, 3, width_ratios=(3, 3, 2))
    _show(frame, curves["frame"], "The filters' lines, together")
    for place, (name, (line, fit)) in enumerate(curves["lines"].items()):
        top, columns = line.profile.max(), line.columns - fit.column
        bars.plot(columns, line.profile / top + 1.5 * place, "C0.", markersize=2)
        bars.plot(columns, fit.model / top + 1.5 * place, "C1", linewidth=0.8)
        bars.text(columns[0], 1.5 * place + 1.1, name)
    bars.set(title="Bars, and their fit", xlabel="columns from the centre", yticks=[])
    bars.margins(y=0.12)
    for label, misses_nm in curves["misses_nm"].items():
        misses.plot(curves["centres_nm"], misses_nm, "o", label=label)
    misses.set(title="Residual (nm)", xlabel="wavelength (nm)")
    misses.legend()


def _response(figure: Figure, curves: Curves) -> None:
    rows = 2 if "panel" in curves else 1
    figure.set_figheight(3.0 * rows)
    lamp, samples, response, shading, *others = figure.subplots(rows, 4 if rows == 1 else 3).flat
    bands_nm, certificate = curves["lamp"]
    lamp.plot(bands_nm, certificate.radiance, label="as used")
    if certificate.points is not None and certificate.points.size:
        lamp.plot(*certificate.points, ".", markersize=4, label="in the file")
    lamp.set(title="The lamp's certificate", xlabel="wavelength (nm)", ylabel="energy per nm")
    lamp.set_ylim(bottom=0)
    lamp.legend()
    samples_nm, measured, expected = curves["samples"]
    samples.plot(samples_nm, measured / measured.max(), ".", markersize=3, label="measured")
    samples.plot(samples_nm, expected / measured.max(), linewidth=0.8, label="fitted")
    samples.set(title="The lamp's rainbow", xlabel="wavelength (nm)")
    samples.legend()
    response.plot(*curves["response"])
    response.set(title="Spectral response", xlabel="wavelength (nm)", ylim=(0, 1.05))
    figure.colorbar(_show(shading, curves["shading"], "Flat field", interpolation="bilinear"))
    if others:
        _panel_colour(others[0], *curves["panel"])
        _paths(others[1], *curves["paths"])


def _panel_colour(axes: Axes, panel: Transmission, white_level: int) -> None:
    count, span = len(panel.nodes_nm), np.arange(panel.levels.min(), panel.levels.max() + 1)
    for node, colour in {0: "C0", count - 1: "C3", count // 2: "C2"}.items():
        label = f"{panel.nodes_nm[node]:.0f} nm" if count > 1 else "every wavelength"
        axes.plot(span, panel.table[span, node], colour, label=label)
        axes.plot(panel.levels, panel.measured[:, node], f"{colour}.")
    axes.axvline(white_level, color="grey", linewidth=0.8, label="white")
    axes.set(title="The panel's transmission", xlabel="level")
    axes.legend(fontsize="small")


def _paths(axes: Axes, bands_nm: np.ndarray, paths: Paths) -> None:
    axes.plot(bands_nm, 100 * (paths.spectrum_colour - 1), label="spectrum over image")
    leaks = {"leak into images": paths.image_leak, "leak into spectra": paths.spectrum_leak}
    for label, leak in leaks.items():
        if leak is not None:
            axes.plot(bands_nm, 1000 * leak, label=f"{label}, × 10")
    axes.set(title="The two paths", xlabel="wavelength (nm)", ylabel="%")
    axes.legend(fontsize="small")


def _verification(figure: Figure, curves: Curves) -> None:
    spectra, errors = figure.subplots(1, 2, width_ratios=(3, 2))
    top = max(values.max() for _, values, _ in curves["masks"].values())
    for index, (name, (nm, values, expected)) in enumerate(curves["masks"].items()):
        spectra.plot(nm, values / top, f"C{index}.", markersize=3, label=name)
        spectra.plot(nm, expected / top, "k", linewidth=0.6, label=None if index else "predicted")
    spectra.set(title="Spectra through new masks", xlabel="wavelength (nm)")
    spectra.legend(fontsize="small")
    errors.barh(list(curves["errors"]), 100 * np.array(list(curves["errors"].values())))
    errors.set(title="Error, beyond the flicker", xlabel="%")
    errors.invert_yaxis()


def _pinhole(figure: Figure, curves: Curves) -> None:
    for axes, (name, spots) in zip(
        figure.subplots(1, len(curves), sharey=True), curves.items(), strict=True
    ):
        measured, fitted = (np.maximum(spot[len(spot) // 2], 1e-4) for spot in spots)
        columns = np.arange(len(fitted)) - len(fitted) // 2
        axes.semilogy(columns, measured, ".", markersize=3)
        axes.semilogy(columns, fitted, linewidth=0.8)
        axes.set(title=f"{name} filter", xlabel="columns")
    figure.supylabel("PSF, and its fit", fontsize="medium")


def _resolution(figure: Figure, curves: Curves) -> None:
    lines, *stars, mtf = figure.subplots(1, 4, width_ratios=(2, 2, 2, 3))
    for name, (offsets_nm, line) in curves["lines"].items():
        near = np.abs(offsets_nm) < 6 * (offsets_nm[1] - offsets_nm[0])
        lines.plot(offsets_nm[near], line[near], ".-", label=name)
    lines.set(title="Narrow lines", xlabel="nm from the filter's centre")
    lines.legend(fontsize="x-small", loc="upper left")
    core = tuple(slice(max(int(at) - 40, 0), int(at) + 42) for at in curves["middle"])
    top = np.percentile(curves["stars"]["after"], 99)
    for axes, (stage, star) in zip(stars, curves["stars"].items(), strict=True):
        _show(axes, star[core], f"The star {stage}", vmin=0, vmax=top)
    for (stage, direction), curve in curves["mtfs"].items():
        style = ("C0" if "across" in direction else "C1") + ("-" if stage == "after" else ":")
        mtf.plot(curves["cycles"], curve, style, label=f"{direction}, {stage}")
    mtf.axhline(0.3, color="grey", linewidth=0.6)
    mtf.set(title="MTF and deconvolution", xlabel="cycles a pixel", ylim=(0, 1.6))
    mtf.legend(fontsize="x-small", loc="upper right")


def _white(figure: Figure, curves: Curves) -> None:
    spectrum, shading = figure.subplots(1, 2)
    spectrum.plot(*curves["spectrum"])
    spectrum.set(title="The scene's light", xlabel="wavelength (nm)", ylabel="relative radiance")
    spectrum.set_ylim(0, 1.05 * curves["spectrum"][1].max())
    figure.colorbar(_show(shading, curves["shading"], "Its shading", interpolation="bilinear"))


def _check(figure: Figure, curves: Curves) -> None:
    axes = figure.subplots()
    axes.barh(
        list(curves),
        list(curves.values()),
        color=["C3" if x > 1 else "C0" for x in curves.values()],
    )
    axes.axvline(1, color="grey")
    axes.set_xlabel("change, over its limit")
    axes.invert_yaxis()


_PAINTERS: dict[str, Callable[[Figure, Curves], None]] = {
    "sensor": _sensor,
    "polarisation": _polarisation,
    "panel": _panel,
    "alignment": _alignment,
    "rainbow": _rainbow,
    "response": _response,
    "pinhole": _pinhole,
    "resolution": _resolution,
    "verification": _verification,
    "white": _white,
    "check": _check,
}
