"""The camera driver on pylon's emulator. No test may search another transport: that broadcasts."""

import threading
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest
from PIL import Image

from krism.errors import HardwareError
from krism_devices.drivers.basler import BaslerCamera
from krism_devices.drivers.protocols import Region

SERIAL = "0815-0000"

# pylon's emulator times its frames with SIGALRM, which pytest-timeout would take for its own.
pytestmark = pytest.mark.timeout(method="thread")


@pytest.fixture
def open_camera():
    with ExitStack() as stack:
        yield lambda serial=SERIAL, **keys: stack.enter_context(
            closing(BaslerCamera(serial, "emulator", **{"rows": 48, "columns": 64} | keys))
        )


@pytest.fixture
def picture(tmp_path):
    """12-bit counts, and the keys that make the emulator serve them."""
    counts = np.random.default_rng(0).integers(0, 4096, (48, 64), dtype=np.uint16)
    Image.fromarray(counts << 4).save(path := tmp_path / "frame.png")
    features = {"TestImageSelector": "Off", "ImageFileMode": "On", "ImageFilename": str(path)}
    return counts, {"features": features, "left": 0, "top": 0}


def frame_number(counts):
    """The emulator's test picture moves on by 16 counts with each frame since grabbing began."""
    return int(counts[0, 0]) // 16


def test_a_camera_is_chosen_by_serial_number(open_camera):
    assert open_camera("0815-0001").info().serial_number == "0815-0001"
    with pytest.raises(HardwareError, match=r"not found on emulator \(found: 0815-0000, 0815-0001"):
        open_camera("123")


@pytest.mark.parametrize("keys", [{}, {"pixel_format": "Mono16", "left_justified": True}])
def test_twelve_bit_counts_arrive_exactly(open_camera, picture, keys):
    counts, serving = picture
    camera = open_camera(**serving, **keys)
    np.testing.assert_array_equal(camera.grab(), counts)
    assert camera.set_region(Region(5, 3, 20, 10)) == Region(5, 3, 20, 10)
    np.testing.assert_array_equal(camera.grab(), counts[3:13, 5:25])


def test_the_justification_of_mono16_is_never_guessed(open_camera, picture):
    with pytest.raises(HardwareError, match="set left_justified"):
        open_camera(pixel_format="Mono16")
    with pytest.raises(HardwareError, match="counts above 4095"):
        open_camera(**picture[1], pixel_format="Mono16", left_justified=False).grab()


@pytest.mark.parametrize("name", ["Mono12p", "Mono12packed"])
def test_pypylon_unpacks_both_packings_to_the_right(open_camera, name):
    """The emulator sends neither, so this checks the step that the driver leaves to pypylon."""
    pylon = open_camera()._pylon
    first, second = 0xABC, 0x123
    low, nibble = (first & 0xFF, first >> 8) if name == "Mono12p" else (first >> 4, first & 0xF)
    packed = bytes([low, nibble | (second & 0xF) << 4, second >> 4])
    image = pylon.PylonImage()
    image.AttachBytesObject(packed, getattr(pylon, f"PixelType_{name}"), 2, 1, 0)
    assert image.Array.tolist() == [[first, second]]


def test_the_first_region_is_centred_in_binned_pixels(open_camera):
    camera = open_camera(binning=2)
    assert camera.region() == Region(992, 1000, 64, 48, binning=2)
    assert camera.set_region(Region(9000, 0, 100, 9000, 9)) == Region(924, 0, 100, 1024, binning=4)
    with pytest.raises(HardwareError, match="cannot bin by 5"):
        open_camera(binning=5)


def test_one_trigger_gives_one_frame_however_long_the_wait(open_camera):
    camera = open_camera(left=0, top=0)
    numbers = []
    for _ in range(3):
        numbers.append(frame_number(camera.grab()))
        time.sleep(0.05)
    assert numbers == [1, 2, 3]


@pytest.mark.slow
def test_a_frame_that_came_late_or_unasked_is_dropped(open_camera):
    camera = open_camera(left=0, top=0, attempts=1, timeout_s=0.5)
    device = camera._camera
    camera.grab()
    device.ExposureTimeAbs.Value = 800_000  # behind the driver's back
    with pytest.raises(HardwareError, match="nothing came"):
        camera.grab()
    time.sleep(0.5)
    camera.set_exposure(0.001)
    assert frame_number(camera.grab()) == 1  # and not the late frame, which is number 2
    device.WaitForFrameTriggerReady(5000)
    device.ExecuteSoftwareTrigger()
    assert device.GetGrabResultWaitObject().Wait(5000)
    assert frame_number(camera.grab()) == 1


def test_a_failed_grab_is_retried_a_bounded_number_of_times(open_camera, picture):
    counts, serving = picture
    camera = open_camera(**serving)
    device, failures_left = camera._camera, [2]

    class Spoiler(camera._pylon.ConfigurationEventHandler):
        def OnGrabStarted(self, _):
            failures_left[0] -= 1
            if failures_left[0] >= 0:
                device.ForceFailedBufferCount.Value = 1
                device.ForceFailedBuffer.Execute()

    spoiler = Spoiler()
    device.RegisterConfiguration(
        spoiler, camera._pylon.RegistrationMode_Append, camera._pylon.Cleanup_None
    )
    np.testing.assert_array_equal(camera.grab(), counts)
    assert failures_left == [-1]
    assert camera.count_lost_frames() == 2
    camera.set_region(camera.region())
    failures_left[0] = 10
    with pytest.raises(HardwareError, match=r"3 attempts .*incompletely grabbed"):
        camera.grab()
    assert failures_left == [7]
    device.DeregisterConfiguration(spoiler)


def test_an_unplugged_camera_says_so_and_opens_again(open_camera):
    camera = open_camera()
    camera._camera.FirePnPCallback.Execute()
    with pytest.raises(HardwareError, match=f"{SERIAL}: it was unplugged"):
        for _ in range(1000):  # pylon learns of it on another thread
            camera.grab()
    camera.close()
    assert open_camera().grab().shape == (48, 64)


def test_a_hung_call_ends_in_a_message_and_the_camera_opens_again(open_camera, monkeypatch):
    camera, release = open_camera(timeout_s=0.1), threading.Event()

    def hang(*_):
        release.wait()
        raise camera._pylon.RuntimeException("The device has been removed.")

    monkeypatch.setattr(camera._pylon.InstantCamera, "StartGrabbing", hang)
    for call in (camera.grab, lambda: camera.set_exposure(0.1)):
        with pytest.raises(HardwareError, match="stopped answering"):
            call()
    camera.close()
    monkeypatch.undo()
    assert open_camera().grab().shape == (48, 64)
    release.set()
    while camera._camera.IsPylonDeviceAttached():  # the abandoned driver lets go in the end
        time.sleep(0.01)


def test_a_busy_camera_names_the_usual_culprit(open_camera, monkeypatch):
    """The emulator lets any number of programs in, where a camera raises."""
    pylon = open_camera()._pylon

    def refuse(_):
        raise pylon.RuntimeException("Device is exclusively opened by another client. : thrown in")

    monkeypatch.setattr(pylon.InstantCamera, "Open", refuse)
    with pytest.raises(HardwareError, match=r"\(Device is .* client\): close pylon Viewer"):
        open_camera()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"features": {"Gian": 1}}, "no writable feature Gian"),
        ({"features": {"Gain": 100}}, "refuses Gain = 100"),
        ({"bits": 12, "pixel_format": "Mono8"}, "cannot send 12-bit data as Mono8"),
    ],
)
def test_a_wrong_setting_is_named(open_camera, keys, message):
    with pytest.raises(HardwareError, match=message):
        open_camera(**keys)
