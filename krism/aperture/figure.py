"""The figure that compares codes: their two frequency responses, and the two test scenes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from krism.aperture.comparison import Trial, two_line_spectrum


def comparison_figure(trials: list[Trial]) -> Figure:
    """Each trial's code, its two responses and its recovered test scenes, side by side."""
    figure = Figure(figsize=(max(10, 2.2 * len(trials)), 7.6), dpi=100, layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=(4, 5), squeeze=False)[:, 0]
    spectral, spatial = above.subplots(1, 2)
    columns = below.subplots(3, len(trials), height_ratios=(1, 5, 4), squeeze=False).T
    for index, (trial, column) in enumerate(zip(trials, columns, strict=True)):
        style = {"color": f"C{index}", "linewidth": 1 if index else 2, "zorder": 2 if index else 3}
        spectral.semilogy(*spectral_response(trial), **style)
        spatial.semilogy(*mtf(trial), **style)
        _draw_trial(trial, f"C{index}", *column)
    _label_responses(trials[0], spectral, spatial)
    below.suptitle("After deconvolution, at equal exposure time")
    return figure


def spectral_response(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Cycles per nm up to one in two bits, and the gain there against the open aperture's light."""
    optics, bits = trial.optics, len(trial.optics.aperture_code)
    per_bit = np.fft.rfftfreq(32 * bits)
    gain = np.abs(np.fft.rfft(optics.code_bits, 32 * bits)) * np.sinc(per_bit) / bits
    return per_bit * optics.dispersion_um_per_nm / optics.bit_width_um, gain


def mtf(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Cycles per mm across the slits, and the MTF in mid-waveband: the pupil's autocorrelation."""
    optics, code = trial.optics, trial.optics.code_bits
    lags = np.linspace(0, len(code), 16 * len(code) + 1)
    overlaps = np.append(np.correlate(code, code, "full")[len(code) - 1 :], 0)
    um_per_frequency = (optics.min_nm + optics.max_nm) / 2000 * optics.focal_length_mm
    return (
        lags * optics.bit_width_um / um_per_frequency,
        np.interp(lags, np.arange(len(overlaps)), overlaps / code.sum()),
    )


def _label_responses(trial: Trial, spectral: Axes, spatial: Axes) -> None:
    middle_nm = (trial.optics.min_nm + trial.optics.max_nm) / 2
    spectral.set(title="Spectral response", xlabel="cycles/nm", ylim=(2e-3, 1.2))
    spectral.set_ylabel("gain (the open aperture's light is 1)")
    spatial.set(title=f"MTF across the slits at {middle_nm:g} nm", xlabel="cycles/mm")
    spatial.set_ylim(1e-2, 1.2)
    spatial.axvline(500 / trial.pixel_um, color="grey", linestyle=":", label="the pixels' limit")
    spatial.legend(loc="upper right")
    for axes in (spectral, spatial):
        axes.margins(x=0)


def _draw_trial(trial: Trial, colour: str, mask: Axes, spectrum: Axes, target: Axes) -> None:
    measures, optics = trial.measures, trial.optics
    mask.imshow(optics.code_bits[None], cmap="gray", vmin=0, vmax=1, aspect="auto")
    title = f"{trial.name}\nthroughput {measures['throughput']:.0%}"
    mask.set_title(title, color=colour, fontweight="bold", fontsize=10, parse_math=False)
    spectrum.fill_between(optics.wavelengths_nm, two_line_spectrum(optics), color="0.8")
    spectrum.plot(optics.wavelengths_nm, trial.spectra[0], color=colour, linewidth=0.8)
    spectrum.set(ylim=(-0.15, 1.15), yticks=[], xlabel="nm")
    spectrum.set_title(f"PSNR {measures['spectrum_psnr_db']:.1f} dB", fontsize=10)
    target.imshow(trial.target, cmap="gray", vmin=0, vmax=1)
    target.set_title(f"PSNR {measures['target_psnr_db']:.1f} dB", fontsize=10)
    for axes in (mask, target):
        axes.set(xticks=[], yticks=[])
