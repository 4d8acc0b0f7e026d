"""The drivers on Micro-Manager and slmsuite, against those libraries' own simulated devices."""

import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from krism.errors import HardwareError
from krism_devices.conformance import assert_conforms
from krism_devices.drivers.protocols import Region
from krism_devices.drivers.registry import opener, openers

SIMULATED_SLM = {"driver": "slmsuite", "slm": "SimulatedSLM", "options": {"resolution": [480, 270]}}


@pytest.fixture
def demo():
    pytest.importorskip("pymmcore", reason="it needs the extra micromanager")
    folder = pytest.importorskip("mm_test_adapters").device_adapter_path()
    return {
        "driver": "micromanager",
        "adapter_path": folder,
        "adapter": "DemoCamera",
        "device": "DCam",
    }


@pytest.fixture
def slmsuite():
    pytest.importorskip("slmsuite", reason="it needs the extra slmsuite")


@pytest.mark.slow
def test_micro_managers_camera_conforms(demo, small_design):
    assert_conforms("camera", openers({"camera": demo}, small_design)["camera"], small_design)


def test_a_micro_manager_camera_takes_the_profiles_region_depth_and_exposure(demo):
    keys = {"rows": 100, "columns": 120, "binning": 2, "bits": 10, "properties": {"Gain": 2}}
    with closing(opener("camera", demo | keys)()) as camera:
        assert camera.region() == Region(68, 78, 120, 100, 2)
        assert (camera.info().sensor_width, camera.read_gain()) == (512, 2)
        assert camera.set_exposure(0.02) == 0.02
        counts = camera.grab()
    assert (counts.shape, counts.dtype) == ((100, 120), np.uint16)
    assert 255 < counts.max() < 1024


def test_a_camera_whose_binning_is_a_video_mode_opens(demo, monkeypatch):
    import pymmcore

    class Spinnaker(pymmcore.CMMCore):
        """The demo camera, with that adapter's words for its binning."""

        def getProperty(self, label, name):
            value = super().getProperty(label, name)
            return f"Mode{int(value) - 1}" if name == "Binning" else value

        def getAllowedPropertyValues(self, label, name):
            values = super().getAllowedPropertyValues(label, name)
            return ("Mode0", "Mode1") if name == "Binning" else values

        def setProperty(self, label, name, value):
            super().setProperty(label, name, {"Mode0": "1", "Mode1": "2"}.get(value, value))

    monkeypatch.setattr(pymmcore, "CMMCore", Spinnaker)
    with closing(opener("camera", demo | {"properties": {"Binning": "Mode1"}})()) as camera:
        assert camera.region() == Region(0, 0, 512, 512, 1)


@pytest.mark.slow
def test_a_micro_manager_camera_opens_from_a_configuration_file(demo):
    config = str(Path(demo["adapter_path"]) / "MMConfig_demo.cfg")
    table = {"driver": "micromanager", "adapter_path": demo["adapter_path"], "config": config}
    with closing(opener("camera", table)()) as camera:
        assert camera.grab().shape == (512, 512)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"properties": {"PixelType": "32bitRGB"}}, "not monochrome"),
        ({"properties": {"PixelType": "8bit"}}, "at 8 bits"),
        ({"properties": {"Colour": "red"}}, "Colour"),
        ({"binning": 3}, "cannot bin by 3"),
        ({"adapter": "Nobody"}, "Nobody"),
        ({"adapter_path": "nowhere"}, "correct adapter_path"),
    ],
)
def test_a_micro_manager_camera_says_what_is_wrong(demo, keys, cause):
    with pytest.raises(HardwareError, match=cause):
        opener("camera", demo | keys)()


@pytest.mark.slow
def test_slmsuites_panel_conforms(slmsuite, small_design):
    assert_conforms("panel", opener("panel", SIMULATED_SLM), small_design)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bits", "stretch", "factor"), [(8, False, 1), (10, False, 1), (10, True, 4)]
)
def test_levels_reach_slmsuites_panel_with_no_phase_correction(slmsuite, bits, stretch, factor):
    options = SIMULATED_SLM["options"] | {"bitdepth": bits, "wav_um": 0.5, "wav_design_um": 0.8}
    random = np.random.default_rng(0)
    levels = random.integers(0, 256, (270, 480), dtype=np.uint8)
    with closing(
        opener("panel", SIMULATED_SLM | {"options": options, "stretch": stretch})()
    ) as panel:
        panel.slm.source["phase"] = random.uniform(0, 6, levels.shape)
        panel.show(levels)
        np.testing.assert_array_equal(panel.slm.display, factor * levels.astype(int))


@pytest.mark.slow
def test_an_unknown_slmsuite_class_lists_the_known_ones(slmsuite):
    with pytest.raises(HardwareError, match=r"no such class.*Meadowlark"):
        opener("panel", SIMULATED_SLM | {"slm": "Meadow"})()


@pytest.mark.parametrize(
    ("part", "table", "module", "extra"),
    [
        ("panel", SIMULATED_SLM, "slmsuite.hardware.slms.slm", "slmsuite"),
        (
            "camera",
            {"driver": "micromanager", "adapter_path": ".", "config": "a"},
            "pymmcore",
            "micromanager",
        ),
        (
            "camera",
            {"driver": "pylon", "transport": "emulator", "serial_number": 1},
            "pypylon.pylon",
            "basler",
        ),
    ],
)
def test_a_missing_extra_gives_the_command_that_installs_it(
    monkeypatch, part, table, module, extra
):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(HardwareError, match=r"is not installed: run .*pip install") as refusal:
        opener(part, table)()
    assert str(refusal.value).endswith(f'"{Path(__file__).resolve().parents[2]}[{extra}]"')
