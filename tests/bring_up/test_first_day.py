"""A bench as a lab may really have it, from the doctor to a cube."""

import time
import warnings

import numpy as np
import pytest

import krism
import plans
from krism.metrics import fit_gain
from profiles.doctor.examination import examine_instrument
from profiles.profile import load_profile
from profiles.session import Session
from sim_iocs.bench import OpticalBench

MODEST = {"without": ["shutter", "polarizer"], "panel_settle_s": 0.25, "camera_ceiling": 4000}


def first_day(folder, **bench):
    """The cube's PSNR, and what the operator was asked during calibration and afterwards."""
    profile, prompts = load_profile("sim-small", seed=2, realistic=True, **bench), []

    def ask(prompt):
        prompts.append(prompt)
        while "Turn" in prompt and session.operator.reading is None:
            time.sleep(0.01)

    with Session(profile, folder, ask=ask) as session, warnings.catch_warnings():
        warnings.simplefilter("ignore", krism.KrismWarning)
        findings = list(examine_instrument(session.instrument, "here"))
        assert not [found for found in findings if found.status in ("fail", "warn")]
        session.run(plans.calibrate(session.instrument))
        asked = len(prompts)
        cube = session.acquire()
    kept = (cube.wavelengths_nm >= 420) & (cube.wavelengths_nm <= 680)
    truth = OpticalBench(profile.design).scene.cube()[..., kept]
    found = np.asarray(cube)[..., kept]
    return krism.psnr(truth, found, gain=fit_gain(truth, found)), prompts[:asked], prompts[asked:]


@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_a_bench_with_fewer_motors_ends_within_1_db_of_the_motorised_one(tmp_path):
    modest_db, calibrating, acquiring = first_day(tmp_path / "modest", **MODEST)
    motorised_db, *_ = first_day(tmp_path / "motorised")
    assert modest_db > motorised_db - 1
    assert motorised_db > 28
    assert sum("cap the lens" in prompt for prompt in calibrating) == 2
    assert not acquiring
