import os
import shutil

import numpy as np
import pytest

from krism import LowRankCube
from krism.cube import HeldOut
from tests.programs import require


@pytest.fixture(scope="session")
def cube():
    """Rank 3, with three different sizes, so that a swap of axes cannot pass."""
    random = np.random.default_rng(0)
    nm = np.linspace(400, 700, 31) + 1 / 3
    spectra = np.exp(-(((nm - np.array([[450], [540], [630]])) / 45) ** 2))
    return LowRankCube.from_factors(
        random.random((3, 15, 23)),
        spectra,
        nm,
        units="W/m²/sr/nm",
        component_snr_db=np.array([40.0, 30.0, 20.0]),
        estimated_rmse=0.01,
        error_images=(0.5 + random.random((2, 15, 23))).astype(np.float32),
        error_spectra=1e-4 * (0.2 + spectra[:2]),
        unexplained=np.arange(15 * 23).reshape(15, 23) == 100,
        error_measured=True,
        held_out=HeldOut(*random.random((4, 2, 40))),
        warnings=("the lamp drifted",),
        provenance={"sample": "Blätter }\nbands = 1", "steps": np.int64(6)},
    )


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require("chromedriver", *([] if chromium else ["chromium"]))
    chromedriver = shutil.which("chromedriver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in (
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--disable-dev-shm-usage",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--window-size=1400,1100",
        f"--user-data-dir={tmp_path_factory.mktemp('chromium')}",
    ):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(chromedriver)) as driver:
        yield driver
