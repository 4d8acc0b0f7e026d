import json
import shutil
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

from krism.instrument.design import Design
from krism_devices.messages import PART_SUFFIXES
from krism_devices.network import free_port
from profiles.doctor import examination
from profiles.doctor.examination import check_catalog, check_disk
from profiles.profile import BUILTIN_FOLDER, load_profile

EXAMPLE = BUILTIN_FOLDER / "lab-example.toml"


def test_the_example_profile_loads_and_states_the_default_design():
    profile = load_profile(EXAMPLE)
    assert profile.design == Design(panel={"masks_scatter": True})
    assert profile.fitted == set(PART_SUFFIXES) - {"target_holder"}


def test_an_uncalibrated_bench_passes_and_nothing_is_stored(krism_command, tmp_path):
    catalog = tmp_path / "catalog"
    np.save(scene := tmp_path / "scene.npy", np.ones((40, 40, 8)))
    bench = ("--profile", "sim-small", "--seed", 3, "--scene", scene, "--stretch")
    status, out, err = krism_command("doctor", *bench, "--catalog", catalog, "--json")
    assert (status, err) == (0, "")
    statuses = {found["check"]: found["status"] for found in json.loads(out)["checks"]}
    assert statuses.pop("calibration") == "warn"
    assert set(statuses.values()) == {"ok"}
    assert {*PART_SUFFIXES, "image path", "spectrum path", "disk", "catalog"} < statuses.keys()
    assert not catalog.exists()


def doctor(krism_command, folder, simulation, camera=""):
    text = (BUILTIN_FOLDER / "sim-small.toml").read_text()
    text = text.replace("[simulation]", f"[simulation]\n{simulation}")
    (profile := folder / "lab.toml").write_text(text.replace("[camera]", f"[camera]\n{camera}"))
    _, out, err = krism_command(
        "doctor", "--profile", profile, "--catalog", folder / "runs", "--json"
    )
    assert out, err
    return {found["check"]: found for found in json.loads(out)["checks"]}


@pytest.mark.slow
def test_a_realistic_bench_with_a_slow_panel_and_fewer_motors_passes(krism_command, tmp_path):
    bench = """seed = 2
        realistic = true
        panel_settle_s = 0.3
        camera_ceiling = 4000
        without = ["shutter", "polarizer"]"""
    checks = doctor(krism_command, tmp_path, bench)
    others = {check: found["status"] for check, found in checks.items() if found["status"] != "ok"}
    assert others == {"calibration": "warn", "shutter": "skip", "polarizer": "skip"}
    assert " nm" in checks["lamp certificate"]["message"]


@pytest.mark.slow
def test_darks_that_clip_at_zero_are_noticed(krism_command, tmp_path):
    found = doctor(krism_command, tmp_path, "", "black_level_counts = 4.0")["camera"]
    assert found["status"] == "fail" and "clips at zero" in found["message"]


def test_with_no_ioc_every_part_is_listed_and_the_rest_is_checked(
    krism_command, tmp_path, monkeypatch
):
    monkeypatch.setattr(examination, "CONNECT_DEADLINE_S", 0.2)
    text = EXAMPLE.read_text().replace("5064", str(free_port()))
    (profile := tmp_path / "lab.toml").write_text(text.replace("# lamp_cert", "lamp_cert"))
    (tmp_path / "catalog").write_text("a file, where a folder should be")
    status, out, err = krism_command("doctor", "--profile", profile)
    lines = {line[6:24].strip(): line for line in out.splitlines()}
    assert lines["ioc"].startswith("FAIL") and "start `krism ioc`" in lines["ioc"]
    assert lines["lamp certificate"].startswith("FAIL")
    assert all(lines[part].startswith("skip") for part in load_profile(profile).fitted)
    assert status == 1
    assert err.startswith("krism: catalog: cannot write") and err.count("\n") == 1


def test_a_catalog_in_use_is_counted_and_a_damaged_index_is_named(session, tmp_path):
    (tmp_path / "catalog.db").write_text("no database")
    with ExitStack() as undo:
        sound, _ = check_catalog(session.location, undo)
        damaged, _ = check_catalog(str(tmp_path), undo)
    count = len(session.runs)
    assert sound.message.endswith("holds 1 run" if count == 1 else f"holds {count} runs")
    assert damaged.status == "warn" and "krism verify --repair" in damaged.message


def test_a_lamp_that_is_off_is_found_and_the_bench_is_parked(instrument, inject, monkeypatch):
    monkeypatch.setattr(examination, "PANEL_WAITS_S", (0.01,))
    inject(instrument, "lamp_level=0")
    design = instrument.design
    quick = design.camera.model_copy(update={"max_exposure_s": 0.02})
    instrument.design = design.model_copy(update={"camera": quick})
    try:
        findings = {
            found.check: found for found in examination.examine_instrument(instrument, "here")
        }
    finally:
        instrument.design = design
        inject(instrument, "lamp_level=1")
    assert "switch the lamp on" in findings["image path"].message
    assert instrument.shutter.position == 0
    assert not instrument.holder.get()


@pytest.mark.parametrize(("free", "status"), [(5e7, "fail"), (5e8, "warn"), (5e10, "ok")])
def test_the_free_disk_is_weighed_against_the_profiles_frames(monkeypatch, tmp_path, free, status):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=int(free)))
    assert check_disk(load_profile("sim"), str(tmp_path / "new" / "catalog")).status == status
