import base64
import io
import os
import sys
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
from matplotlib.figure import Figure
from PIL import Image

from krism.errors import InputError, KrismWarning
from krism.instrument.calibration import Calibration
from krism.instrument.focus import Scores
from krism.instrument.shots import Capture
from krism.questions.answers import MaterialMap
from plans.acquisition import acquire
from profiles.views import AlignmentView, LiveView, MapView, on_show
from profiles.views.painters import RunPainter
from tests.results.examples import run_python_in
from tests.servers import children_running

PATIENCE_S = 240
SCORES = Scores(9.0, 0.5, 0, 0.0, 4095, 0.0, 1.0, "white", "image", "camera", True)


def pixels(png):
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGB")).astype(int)


def picture_panel(png):
    whole = pixels(png)
    return whole[len(whole) // 2 :, whole.shape[1] // 2 :]


def test_it_ends_on_the_runs_own_picture_live_and_replayed(session, tmp_path, monkeypatch):
    # At the lowest priority, other tests would leave the manual's view no time to draw.
    monkeypatch.setattr(os, "setpriority", lambda *_: None, raising=False)
    with LiveView(tmp_path / "view.png") as view:
        token = session.RE.subscribe(view)
        cube = session.acquire(nominal=True, max_frames=12, sample=r"$\bad{$")
        session.RE.unsubscribe(token)
        assert view.wait(PATIENCE_S)
        live = picture_panel((tmp_path / "view.png").read_bytes())
    monkeypatch.chdir(tmp_path)
    run_python_in("exploring.md", catalog=session.catalog)
    np.testing.assert_array_equal(picture_panel((tmp_path / "live.png").read_bytes()), live)

    rows, columns = np.nonzero(np.ptp(live, axis=2) > 30)
    drawn = live[rows.min() : rows.max(), columns.min() : columns.max()].reshape(-1, 3)
    expected = 255 * cube.rgb().reshape(-1, 3)
    brightest = [np.percentile(colours, 90, axis=0) for colours in (drawn, expected)]
    np.testing.assert_allclose(*brightest, atol=20)


def test_the_cube_gets_its_panels_when_the_calibration_follows_a_drawing(small_design):
    painter, figure = RunPainter(), Figure()
    painter.paint(figure)
    assert len(figure.axes) == 2
    painter.calibrate(Calibration.nominal(small_design).to_bytes(), {"method": "lanczos"})
    painter.paint(figure)
    assert len(figure.axes) == 4


def test_a_stuck_or_dead_view_does_not_hold_up_a_run(instrument, engine, tmp_path):
    def plan():
        return acquire(instrument, nominal=True, steps=2)

    with LiveView(tmp_path / "view.png", max_backlog=3) as view:
        (child,) = children_running("profiles.views.drawing")
        assert child.nice() == (psutil.IDLE_PRIORITY_CLASS if sys.platform == "win32" else 19)
        child.suspend()
        assert engine(plan(), view).exit_status == "success"
        assert not view.wait(0)
        with pytest.warns(KrismWarning, match="the view has stopped"):
            child.kill()
            assert not view.wait(PATIENCE_S)
        assert engine(plan(), view).exit_status == "success"


def test_without_a_screen_it_asks_for_a_file():
    with pytest.raises(InputError, match="png="):
        LiveView()
    with pytest.warns(KrismWarning, match="no screen"), on_show(LiveView) as view:
        assert view is None


def test_a_map_is_drawn_with_its_legend(tmp_path):
    labels = np.zeros((4, 5), int)
    found = MaterialMap([r"$\bad{$", "_soil"], labels - 1, labels)
    with on_show(MapView, tmp_path / "map.png") as view:
        view.show(found)
        assert view.wait(PATIENCE_S)
        view.show(replace(found, labels=labels), r"$\bad{$")
    drawn = pixels((tmp_path / "map.png").read_bytes())
    assert np.all(drawn == (31, 119, 180), axis=2).mean() > 0.4
    assert np.all(drawn == (255, 127, 14), axis=2).any()


def test_a_window_opens_and_its_keys_and_closing_it_are_noticed(desktop, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    with AlignmentView() as view:
        assert view.wait(PATIENCE_S)
        desktop.run("xdotool", "search", "--sync", "--onlyvisible", "--name", "^KRISM$")
        assert not view.window_is_closed
        while "s" not in view.keys:
            # A key is lost if it comes before the window has the focus.
            desktop.run("xdotool", "key", "x", "s")
            time.sleep(0.2)
        assert view(Capture(None, np.zeros((9, 9)), 0.1, 0, 0), SCORES) == {"path": "spectrum"}
        while not view.window_is_closed:
            desktop.run("xdotool", "key", "alt+F4")
            time.sleep(0.2)
        assert view(Capture(None, np.zeros((9, 9)), 0.1, 0, 0), SCORES) is False


@pytest.mark.skipif(os.name != "posix", reason="the kernel listens on a Unix socket")
def test_a_notebooks_cell_gets_the_picture(tmp_path):
    jupyter = pytest.importorskip("jupyter_client")
    pytest.importorskip("ipykernel")
    kernel = jupyter.KernelManager(
        transport="ipc", ip=str(tmp_path / "k"), connection_file=str(tmp_path / "kernel.json")
    )
    kernel.start_kernel(env=os.environ | {"IPYTHONDIR": str(tmp_path)})
    client, messages = kernel.client(), []
    try:
        client.wait_for_ready(PATIENCE_S)
        cell = "from profiles.views import AlignmentView; AlignmentView().wait()"
        client.execute_interactive(cell, output_hook=messages.append, timeout=PATIENCE_S)
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    shown, updated = (m["content"] for m in messages if m["msg_type"].endswith("display_data"))
    assert shown["transient"] == updated["transient"]
    assert pixels(base64.b64decode(updated["data"]["image/png"])).shape == (612, 900, 3)
