"""The panel's transmission against level and wavelength, from rainbows under uniform levels."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from krism.calibration.outcome import UNFIT, StepFailed
from krism.calibration.recording import Recording
from krism.calibration.standard import Separation, fit_spline, polynomials, with_model_error
from krism.instrument.calibration import Calibration
from krism.instrument.liquid_crystal import PanelResponse
from krism.instrument.shots import Shots

# Of the way from black to the grey curve's peak. They are closer together near black, where a
# small error is a large share of the light.
_STOPS = np.array([0, 4, 12, 26, 44, 66, 90, 114, 138, 162, 186, 210, 233, 255]) / 255
_MOST_LENGTHENING = 20.0
_NODES = 31
_DEGREE = 5
# Of white. A panel whose wavelengths differ by less than this is taken to have no colour.
_LEAST_COLOUR = 0.005
# White stops where some wavelength has this much of its peak, since beyond it that one falls.
_WHITE_SHARE = 0.98


def measure(recording: Recording) -> Shots[None]:
    known = recording.calibration
    levels = _stops(known.grey)[::-1]
    top = recording.shot("sweep", path="spectrum", levels=recording.uniform(int(levels[0])))
    top = yield from recording.expose(top)
    yield from recording.take_black(top)
    for level in levels:
        # An even fill keeps the noise low, and the camera's bend out of the curve.
        factor = np.clip(0.85 * known.grey[levels[0]] / known.grey[level], 1, _MOST_LENGTHENING)
        shot = replace(top, levels=recording.uniform(level), exposure_s=factor * top.exposure_s)
        for number in range(recording.repeats_against_flicker):
            yield from recording.take_unclipped(shot, f"level {level}", number)
    yield from recording.take_dark(shot)


def _stops(grey: np.ndarray) -> np.ndarray:
    span = swept_levels(grey)
    return span[np.unique(np.rint(_STOPS * (len(span) - 1)).astype(int))]


def swept_levels(grey: np.ndarray) -> np.ndarray:
    """The levels from the darkest to the first peak of a grey curve (256,), in that order."""
    black, brightest = int(grey.argmin()), int(grey.argmax())
    step = 1 if brightest >= black else -1
    levels = np.arange(black, brightest + step, step)
    highest = np.maximum.accumulate(grey[levels])
    fallen = np.cumsum((grey[levels] < 0.8 * highest) & (highest > 0.6)) > 0
    return levels[: np.where(fallen, 0, grey[levels]).argmax() + 1]


@dataclass(frozen=True, eq=False)
class Transmission:
    """What the sweep found.

    Attributes:
        levels: The levels (n,) that were shown, from black.
        nodes_nm: The wavelengths (m,) of the table.
        measured: The transmission (n, m). 1 is a whole half wave of retardance.
        colour: The most by which two wavelengths' grey curves differ, as a share of the brightest.
        residual: The worst RMS misfit of a rainbow, as a share of the brightest one's mean.
    """

    levels: np.ndarray
    nodes_nm: np.ndarray
    measured: np.ndarray
    colour: float
    residual: float

    @classmethod
    def of(cls, recording: Recording, parts: Separation) -> Self:
        known = recording.calibration
        levels = _stops(known.grey)
        recording.lit("sweep")
        read = [parts.spectrum(recording.repeats(f"level {level}")) for level in levels]
        spectra, variances = np.transpose(read, (1, 0, 2))

        # Each level is a smooth multiple of the mean, whose own fine structure then cancels.
        mean, bands_nm = spectra.mean(axis=0), recording.design.optics.wavelengths_nm
        blur = known.spectral_blur()
        light = np.full(len(bands_nm), mean.sum() / len(bands_nm))
        light *= fit_spline(blur * light, mean, with_model_error(mean, variances.mean(axis=0)))
        light = np.maximum(light, 1e-3 * light.max())
        expected = blur @ light
        floor = 0.02 * expected.max()
        model = ((mean + floor) / (expected + floor))[:, None] * (blur * light)
        # An error in the dark level would pass for light at the faint ends of a dark rainbow.
        pedestal = parts.reducer.sum_along_tilt(np.ones(recording.design.camera.shape))
        model = np.column_stack([model @ polynomials(bands_nm, _DEGREE), pedestal])
        nodes_nm = np.linspace(bands_nm[0], bands_nm[-1], _NODES)
        table, misfits = [], []
        for spectrum, variance in zip(spectra, variances, strict=True):
            weights = with_model_error(spectrum, variance) ** -0.5
            fitted = np.linalg.lstsq(weights[:, None] * model, weights * spectrum)[0]
            table.append(polynomials(nodes_nm, _DEGREE) @ fitted[:-1])
            misfits.append(np.std((model @ fitted - spectrum)[np.isfinite(variance)]))

        doubt = known.flicker / np.sqrt(len(recording.repeats(f"level {levels[0]}")))
        gains = _lamp_gains(levels, spectra.sum(axis=1), doubt)
        measured = np.maximum(table, 1e-6) / gains[:, None]
        relative = measured / measured.max(axis=0)
        bright = np.interp(nodes_nm, bands_nm, light) > 0.1 * light.max()
        if not (bright.any() and np.isfinite(relative).all() and measured.min() > 0):
            raise StepFailed(UNFIT)
        colour = float(np.ptp(relative[:, bright], axis=1).max())
        if colour > 2 * (_LEAST_COLOUR + known.flicker / 2):
            measured /= _peaks(nodes_nm, measured)
        else:
            grey = measured @ np.interp(nodes_nm, bands_nm, light)
            nodes_nm, measured = nodes_nm[:1], (grey / grey.max())[:, None]
        return cls(levels, nodes_nm, measured, colour, float(max(misfits) / spectra[-1].mean()))

    @property
    def table(self) -> np.ndarray:
        """(256, m). Patterns use no level outside the sweep, so there it stays level."""
        order = np.argsort(self.levels)
        spline = CubicSpline(self.levels[order], self.measured[order])
        table = spline(np.clip(np.arange(256), self.levels.min(), self.levels.max()))
        return np.maximum(table, self.measured.min(axis=0))

    @property
    def white_level(self) -> int:
        """The brightest level up to which every wavelength still brightens."""
        step = 1 if self.levels[-1] > self.levels[0] else -1
        span = np.arange(self.levels[0], self.levels[-1] + step, step)
        table = self.table[span]
        share = _WHITE_SHARE if len(self.nodes_nm) > 1 else 1
        return int(span[np.any(table >= share * table.max(axis=0), axis=1).argmax()])

    def applied_to(self, known: Calibration, white_level: int) -> Calibration:
        """A calibration with this panel, and with the phase that it had, if any."""
        table, strength = self.table, phase_strength(known)
        found = replace(known, black_level=int(self.levels[0]), white_level=white_level, panel=None)
        if len(self.nodes_nm) > 1:
            found = replace(found, panel=PanelResponse(self.nodes_nm, table))
        else:
            swept = np.abs(np.arange(256) - self.levels[[0, -1]].mean()) <= np.ptp(self.levels) / 2
            grey = np.where(swept, table[:, 0], known.grey)
            found = replace(found, grey=grey / grey.max())
        return with_phase(found, strength)


def with_phase(known: Calibration, strength: float) -> Calibration:
    """A calibration whose panel shifts the phase by `strength` times half of its retardance.

    Between crossed polarizers the strength is 1 or -1, depending on how the bench is folded.
    """
    ends_nm = known.design.optics.wavelengths_nm[[0, -1]]
    panel = known.panel or PanelResponse(ends_nm, np.column_stack([known.grey, known.grey]))
    if not strength:
        plain = replace(panel, phase_rad=None) if len(panel.wavelengths_nm) > 2 else None
        return replace(known, panel=plain)
    phase_rad = strength * _half_retardance(panel.transmission, known.level_range[0])
    return replace(known, panel=replace(panel, phase_rad=phase_rad))


def phase_strength(known: Calibration) -> float:
    """The strength that `with_phase` gave a calibration, or 0."""
    if known.panel is None or known.panel.phase_rad is None:
        return 0.0
    black, white = known.level_range
    unit = _half_retardance(known.panel.transmission, black)[white]
    return float(np.median(known.panel.phase_rad[white] / np.maximum(unit, 1e-6)))


def _half_retardance(transmission: np.ndarray, black_level: int) -> np.ndarray:
    """(256, m) in radians, from a transmission that is its sine squared."""
    rising = np.arcsin(np.sqrt(np.clip(transmission, 0, 1)))
    steps = np.abs(np.arange(256) - black_level)
    past = (steps[:, None] > steps[transmission.argmax(axis=0)]) & (transmission.max(axis=0) > 0.97)
    return np.where(past, np.pi - rising, rising)


def _lamp_gains(levels: np.ndarray, light: np.ndarray, doubt: float) -> np.ndarray:
    """How bright the lamp was at each level, given that the grey curve is smooth.

    The curve is a Gaussian process in the roots of level and of light, where it is nearly straight.
    """
    place = np.sqrt(np.abs(levels - levels[0]) / np.ptp(levels))
    root = np.sqrt(np.maximum(light - light[0], 0) / light.max())
    kernel = np.exp(-0.5 * ((place[:, None] - place) / 0.45) ** 2) + 0.001**2 * np.eye(len(place))
    noise = (doubt * root / 2) ** 2
    excess = noise * np.linalg.solve(kernel + np.diag(noise), root)
    return 1 + np.clip(2 * excess / np.maximum(root, 1e-3), -2.5 * doubt, 2.5 * doubt)


def _peaks(nodes_nm: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """(m,) what each wavelength would pass at a half wave, which red light may never reach."""
    light = (measured - measured[0]) / measured.max(axis=0)
    place = np.log(nodes_nm / nodes_nm.mean())

    def curves(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dispersion = np.exp(parameters[0] * place + parameters[1] * place**2)
        shape = np.sin(np.outer(parameters[2:], dispersion)) ** 2
        return shape, np.sum(shape * light, axis=0) / (np.sum(shape**2, axis=0) + 1e-30)

    def misfit(parameters: np.ndarray) -> np.ndarray:
        shape, peaks = curves(parameters)
        # Liquid crystal's usual dispersion decides what the frames leave open.
        return np.append(shape * peaks - light, 0.01 * (parameters[:2] - (-1.2, 0.2)))

    start = np.arcsin(np.sqrt(0.95 * np.clip(light[:, len(place) // 2], 0, 1)))
    fitted = least_squares(misfit, np.r_[-1.2, 0.2, start], max_nfev=40).x
    return measured.max(axis=0) * np.maximum(curves(fitted)[1], 1)
