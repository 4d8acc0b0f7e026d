import numpy as np
import pytest

from krism.instrument.design import Design
from krism.instrument.shots import Shot
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig
from sim_iocs.truth import true_calibration


@pytest.fixture(scope="session")
def quiet_design(small_design):
    """sim-small with cameras so deep that a frame shows the optics, not the noise."""
    tables = small_design.model_dump()
    for camera in ("camera", "aux_camera"):
        tables[camera] |= {"bits": 16, "full_well_e": 1e10, "read_noise_e": 1e4}
    return Design(**tables)


@pytest.fixture(scope="session")
def blocks():
    """Radiance (112, 120, 7): coloured squares of 8 pixels, with no symmetry."""
    colours = np.random.default_rng(0).random((14, 15, 7)) ** 2
    return colours.repeat(8, axis=0).repeat(8, axis=1)


class Lab:
    """A bench, driven with its true settings."""

    def __init__(self, *arguments, **options):
        self.bench = OpticalBench(*arguments, **options)
        self.design = self.bench.design
        self.rig = DirectRig(self.bench)
        self.truth = true_calibration(self.bench)
        self.white = np.full(self.design.panel.shape, self.truth.grey.argmax(), dtype=np.uint8)

    def take(self, path, levels=None, exposure_s=0.001, **state):
        shot = Shot(path, self.white if levels is None else levels, exposure_s, **state)
        return self.rig.take(shot, self.truth.drive)

    def light(self, *arguments, **state):
        """A frame's counts above black, which must not clip."""
        capture = self.take(*arguments, **state)
        sensor = self.bench.sensors[capture.shot.camera]
        assert capture.counts[~sensor.hot_pixels].max() < sensor.design.max_counts
        return capture.counts - sensor.truth.black_level_counts


@pytest.fixture(scope="session")
def lab():
    return Lab
