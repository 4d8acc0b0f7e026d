"""From light to counts: dark current, photon and read noise, black level, saturation, rounding."""

import threading
import zlib

import numpy as np

from krism.instrument.design import CameraDesign
from sim_iocs.effects import Effects
from sim_iocs.hidden import TrueSensor

# Above this variance, in electrons squared, photon and read noise together are Gaussian to
# within a skewness of 0.1. Below it the photons are drawn from Poisson's law, which is slower.
GAUSSIAN_VARIANCE = 60.0
HOT_E_PER_S = (2e3, 3e5)
DARK_SPREAD = 0.2
# The halo's standard deviation, as a share of the frame's shorter side.
HALO_WIDTH = 0.15


class Sensor:
    """One camera.

    Args:
        design: The camera as designed.
        truth: Its true gain, noise and dark current.
        rng: Draws its dark current and its hot pixels.
        effects: The bench's effects, of which some belong to a camera.
        name: Tells its fixed patterns from those of another camera.

    Attributes:
        gain: Each pixel's sensitivity, about a mean of 1.
        offsets_e: Each pixel's fixed offset, in electrons.
        ceiling: The highest count that it gives.
    """

    def __init__(
        self,
        design: CameraDesign,
        truth: TrueSensor,
        rng: np.random.Generator,
        effects: Effects | None = None,
        name: str = "camera",
    ) -> None:
        self.design = design
        self.truth = truth
        self.ceiling = design.max_counts
        self._drawing = threading.Lock()
        self._number = zlib.crc32(name.encode())
        self._drawn: tuple[tuple[int, ...], np.ndarray] | None = None
        self._effects = effects = effects or Effects()

        def fixed_pattern(effect: str) -> np.ndarray:
            if not (size := effects.size(effect)):
                return np.zeros((1, 1), dtype=np.float32)
            return size * effects.stream(effect, name).standard_normal(design.shape, np.float32)

        self.gain, self.offsets_e = 1 + fixed_pattern("pixel_gain"), fixed_pattern("pixel_offsets")
        self._glare = Halo(design.shape, effects.size("glare")) if "glare" in effects else None
        spread = np.exp(DARK_SPREAD * rng.standard_normal(design.shape, dtype=np.float32))
        self.dark_e_per_s = np.float32(truth.dark_e_per_s) * spread
        self.hot_pixels = rng.random(design.shape, dtype=np.float32) < truth.hot_share
        coolest, hottest = np.log(HOT_E_PER_S)
        heat = rng.uniform(coolest, hottest, self.hot_pixels.sum())
        self.dark_e_per_s[self.hot_pixels] = np.exp(heat)

    def snap_exposure(self, seconds: float) -> float:
        """The camera times in whole microseconds, within its limits."""
        return min(max(round(seconds, 6), self.design.min_exposure_s), self.design.max_exposure_s)

    def prepare(self, frame: tuple[int, ...]) -> np.ndarray:
        """Draw a frame's unit noise, which can be done before the frame is exposed."""
        with self._drawing:
            if self._drawn is None or self._drawn[0] != frame:
                rng = np.random.default_rng([*frame, self._number])
                self._drawn = frame, rng.standard_normal(self.design.shape, np.float32)
            return self._drawn[1]

    def read(
        self,
        light_e: np.ndarray,
        exposure_s: float,
        rng: np.random.Generator,
        frame: tuple[int, ...] | None = None,
    ) -> np.ndarray:
        """Turn light into uint16 counts.

        Args:
            light_e: (rows, columns) the mean number of photoelectrons in a pixel of average gain.
            exposure_s: The exposure, for the dark current.
            rng: Draws the frame's noise.
            frame: What `prepare` was given, if anything. `rng` then shifts that noise.
        """
        truth, design = self.truth, self.design
        banding, photons = rng.spawn(2)
        unit = self.prepare(frame or (int(rng.integers(2**63)),))
        noise = np.roll(unit, rng.integers(unit.size))
        if self._glare:
            light_e = self._glare(light_e)
        electrons = self.dark_e_per_s * np.float32(exposure_s)
        electrons += light_e * self.gain if self.gain.size > 1 else light_e
        # The well spills, so a far brighter pixel is no noisier and never reads lower.
        np.clip(electrons, 0, 2 * design.max_counts * truth.electrons_per_count, out=electrons)
        variance = electrons + np.float32(truth.read_noise_e**2)
        if truth.read_noise_e**2 < GAUSSIAN_VARIANCE:
            faint = variance < GAUSSIAN_VARIANCE
            electrons[faint] = photons.poisson(electrons[faint])
            variance[faint] = truth.read_noise_e**2
        noise *= np.sqrt(variance, out=variance)
        electrons += noise
        if bend := self._effects.size("nonlinearity"):
            electrons *= 1 - np.float32(bend / design.full_well_e) * electrons
        if offset_e := self._effects.size("row_column_offsets"):
            for shape in ((design.rows, 1), design.columns):
                electrons += offset_e * banding.standard_normal(shape, np.float32)
        if self.offsets_e.size > 1:
            electrons += self.offsets_e
        counts = np.multiply(electrons, np.float32(1 / truth.electrons_per_count), out=electrons)
        counts += np.float32(truth.black_level_counts + 0.5)
        return np.clip(counts, 0, self.ceiling, out=counts).astype(np.uint16)


class Halo:
    """Moves a share of the light on a sensor into a wide Gaussian halo."""

    def __init__(self, shape: tuple[int, int], share: float) -> None:
        self._share = np.float32(share)
        # Two Gaussians in turn, into a coarse grid and out of it, make one that is √2 wider.
        sigma = HALO_WIDTH * min(shape) / np.sqrt(2)
        self._down, self._across = (_gaussian_nodes(size, sigma) for size in shape)

    def __call__(self, light: np.ndarray) -> np.ndarray:
        """The frame (rows, columns) with its glare."""
        coarse = self._share * (self._down @ light @ self._across.T)
        return (1 - self._share) * light + self._down.T @ coarse @ self._across


def _gaussian_nodes(size: int, sigma: float) -> np.ndarray:
    """(nodes, size), whose product with its own transpose blurs, and keeps the light."""
    nodes = np.arange(-3 * sigma, size + 3 * sigma, sigma)
    weights = np.exp(-0.5 * ((np.arange(size) - nodes[:, None]) / sigma) ** 2)
    return (weights / np.sqrt(2 * np.pi * sigma)).astype(np.float32)
