"""Codes side by side on two test scenes: a spectrum with two close lines, and a bar target.

Every code gets the same exposure time, the longest at which none overfills the camera, so a code
that passes less light pays for it in noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from krism.aperture import codes
from krism.array_bench import CAMERAS, PEAK_FILL
from krism.deconvolution import deconvolve_image, deconvolve_spectrum
from krism.diffraction import design_optics, rainbow_samples_nm, spectral_blur
from krism.errors import InputError
from krism.instrument.design import OpticsDesign
from krism.metrics import psnr
from krism.model.blur import Convolution

TARGET_SHAPE = (96, 192)
_BAR_WIDTHS_PX = (8, 6, 4, 3, 2, 1)
_CARD = 0.05
_DRAWS = 8
_MAX_BANDS = 1024
_MAX_SAMPLES = 16_384
_CAMERA = CAMERAS["10ke"]


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """One code's design, and what deconvolution recovers of the two test scenes through it.

    spectra: (draws, bands). One draw of noise would move the PSNR as much as codes differ.
    """

    name: str
    optics: OpticsDesign
    pixel_um: float
    spectra: np.ndarray
    target: np.ndarray

    @property
    def measures(self) -> dict[str, Any]:
        """The code's own measures, and the PSNR of each test scene in dB."""
        truth = np.broadcast_to(two_line_spectrum(self.optics), self.spectra.shape)
        return codes.measures(self.optics.code_bits, self.optics.bands) | {
            "spectrum_psnr_db": psnr(truth, self.spectra),
            "target_psnr_db": psnr(bar_target(), self.target),
        }


def customary_codes(bits: int, bands: int) -> dict[str, str]:
    """By name, the usual codes of this length to compare a design with."""
    return {
        "M-sequence": codes.code_text(codes.m_sequence(bits, bands)),
        "slit": codes.code_text(codes.slit(bits)),
        "open": codes.code_text(codes.open_aperture(bits)),
    }


def check_comparable(optics: OpticsDesign, pixel_um: float, rivals: Mapping[str, str]) -> None:
    """Raise `InputError` unless `compare_codes` can take these arguments."""
    bits = len(optics.aperture_code)
    if optics.bands > _MAX_BANDS or optics.rainbow_width_um / pixel_um > _MAX_SAMPLES:
        raise InputError(
            f"the comparison takes up to {_MAX_BANDS} bands and a rainbow of {_MAX_SAMPLES} "
            "pixels: use fewer bands, or check the units of the bench's sizes"
        )
    for name, code in rivals.items():
        if len(code) != bits:
            raise InputError(f"the code {name} has {len(code)} bits, not {bits}: pad it with 0")
        if name in ("design", "M-sequence", "slit", "open"):
            raise InputError(f"the comparison has a code called {name}: choose another name")


def compare_codes(optics: OpticsDesign, pixel_um: float, rivals: Mapping[str, str]) -> list[Trial]:
    """The design's own code, the named rivals of the same length, and the customary codes."""
    customary = customary_codes(len(optics.aperture_code), optics.bands)
    designs = {
        name: optics.model_copy(update={"aperture_code": code})
        for name, code in {"design": optics.aperture_code, **rivals, **customary}.items()
    }
    spectra = _recovered_spectra(list(designs.values()), pixel_um)
    return [
        Trial(name, design, pixel_um, draws, _recovered_target(design, pixel_um))
        for (name, design), draws in zip(designs.items(), spectra, strict=True)
    ]


def two_line_spectrum(optics: OpticsDesign) -> np.ndarray:
    """Two lines as wide as a bit and three bits apart, beside a broad peak."""
    span_nm = optics.max_nm - optics.min_nm
    bit_nm = optics.bit_width_um / optics.dispersion_um_per_nm
    line_nm = min(max(bit_nm, span_nm / (optics.bands - 1)), span_nm / 6)

    def peak(offset_nm: float, fwhm_nm: float) -> np.ndarray:
        return 0.5 ** ((2 * (optics.wavelengths_nm - optics.min_nm - offset_nm) / fwhm_nm) ** 2)

    lines = peak(0.3 * span_nm, line_nm) + 0.8 * peak(0.3 * span_nm + 3 * line_nm, line_nm)
    return lines + 0.5 * peak(0.7 * span_nm, span_nm / 5)


def bar_target() -> np.ndarray:
    """Groups of three bright bars, upright and lying, from 8 pixels wide down to 1."""
    target = np.full(TARGET_SHAPE, _CARD)
    left, middle = 9, TARGET_SHAPE[0] // 2
    for width in _BAR_WIDTHS_PX:
        side = 5 * width
        bars = np.where(np.arange(side) // width % 2, _CARD, 1.0)
        target[middle - 4 - side : middle - 4, left : left + side] = bars
        target[middle + 4 : middle + 4 + side, left : left + side] = bars[:, None]
        left += side + 11
    return target


def _recovered_spectra(designs: list[OpticsDesign], pixel_um: float) -> list[np.ndarray]:
    """From one row of the camera's pixels."""
    optics = designs[0]
    truth, bands_nm = two_line_spectrum(optics), optics.wavelengths_nm
    samples_nm = rainbow_samples_nm(optics, pixel_um, bands_nm)
    bit_nm = optics.bit_width_um / optics.dispersion_um_per_nm
    blurs = [
        design.code_bits.mean() * spectral_blur(design.code_bits, bit_nm, bands_nm, samples_nm)
        for design in designs
    ]
    exposure = PEAK_FILL * _CAMERA.full_well_e / max((blur @ truth).max() for blur in blurs)

    def recover(blur: np.ndarray, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        values, variance, _ = _CAMERA.expose(blur @ truth, rng, longest=exposure)
        return deconvolve_spectrum(values, blur, "wiener", variance=variance)

    return [np.array([recover(blur, seed) for seed in range(_DRAWS)]) for blur in blurs]


def _recovered_target(design: OpticsDesign, pixel_um: float) -> np.ndarray:
    middle_nm = [(design.min_nm + design.max_nm) / 2]
    psf = design.code_bits.mean() * design_optics(design, pixel_um, TARGET_SHAPE, middle_nm).psfs[0]
    light = np.maximum(Convolution(psf, TARGET_SHAPE)(bar_target()), 0)
    exposure = PEAK_FILL * _CAMERA.full_well_e
    values, variance, _ = _CAMERA.expose(light, np.random.default_rng(0), longest=exposure)
    return deconvolve_image(values, psf, "tv", variance=variance)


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
    um_per_frequency = (optics.min_nm + optics.max_nm) / 2000 * optics.focal_length_mm
    return lags * optics.bit_width_um / um_per_frequency, codes.mtf_at(code, lags)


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
