"""From light to counts: dark current, photon and read noise, black level, saturation, rounding."""

import numpy as np

from krism.instrument.design import CameraDesign
from sim_iocs.hidden import TrueSensor

# Above this variance, in electrons squared, photon and read noise together are Gaussian to
# within a skewness of 0.1. Below it the photons are drawn from Poisson's law, which is slower.
GAUSSIAN_VARIANCE = 60.0
HOT_E_PER_S = (2e3, 3e5)
DARK_SPREAD = 0.2


class Sensor:
    def __init__(self, design: CameraDesign, truth: TrueSensor, rng: np.random.Generator) -> None:
        self.design = design
        self.truth = truth
        self._rng = rng
        spread = np.exp(DARK_SPREAD * rng.standard_normal(design.shape, dtype=np.float32))
        self.dark_e_per_s = np.float32(truth.dark_e_per_s) * spread
        self.hot_pixels = rng.random(design.shape, dtype=np.float32) < truth.hot_share
        coolest, hottest = np.log(HOT_E_PER_S)
        heat = rng.uniform(coolest, hottest, self.hot_pixels.sum())
        self.dark_e_per_s[self.hot_pixels] = np.exp(heat)

    def snap_exposure(self, seconds: float) -> float:
        """The camera times in whole microseconds, within its limits."""
        return min(max(round(seconds, 6), self.design.min_exposure_s), self.design.max_exposure_s)

    def read(self, light_e: np.ndarray, exposure_s: float) -> np.ndarray:
        """uint16 counts, from the mean number of photoelectrons in each pixel."""
        truth = self.truth
        # The well spills, so a far brighter pixel is no noisier and never reads lower.
        spill_e = 2 * self.design.max_counts * truth.electrons_per_count
        electrons = np.clip(light_e + self.dark_e_per_s * np.float32(exposure_s), 0, spill_e)
        variance = electrons + np.float32(truth.read_noise_e**2)
        if truth.read_noise_e**2 < GAUSSIAN_VARIANCE:
            faint = variance < GAUSSIAN_VARIANCE
            electrons[faint] = self._rng.poisson(electrons[faint])
            variance[faint] = truth.read_noise_e**2
        electrons += np.sqrt(variance) * self._rng.standard_normal(variance.shape, np.float32)
        counts = electrons / np.float32(truth.electrons_per_count)
        counts += np.float32(truth.black_level_counts + 0.5)
        return np.clip(counts, 0, self.design.max_counts, out=counts).astype(np.uint16)
