"""Redraw the manual's pictures, but for the benchmarks': ``python docs/tools/draw_pictures.py``.

It runs the demo once, and needs Chromium and chromedriver for the explorer's picture.
"""

import argparse
import json
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

from plans.calibration_records import report_steps
from plans.documents import documents_of
from profiles.catalog.runs import open_runs
from profiles.views import LiveView

TOOLS = Path(__file__).resolve().parent
IMAGES = TOOLS.parent / "images"
# Patches of the colour checker, each with its centre as shares of the picture's width and height.
PATCHES = {"blue": (0.11, 0.585), "red": (0.425, 0.585), "green": (0.265, 0.585)}
OFFLINE = (
    *("--headless", "--disable-gpu", "--disable-quic", "--disable-dev-shm-usage"),
    *("--no-first-run", "--disable-background-networking", "--disable-component-update"),
    *("--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND", "--window-size=1400,1300"),
)


def krism(*arguments: object) -> dict:
    command = [sys.executable, "-m", "profiles", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def draw_explorer(page: Path) -> None:
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or shutil.which("chromium-browser")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in (*OFFLINE, *as_root, f"--user-data-dir={page.parent / 'chromium'}"):
        options.add_argument(flag)
    with webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    ) as browser:
        browser.get(page.as_uri())
        WebDriverWait(browser, 60).until(lambda _: browser.find_element("id", "value").text)
        picture = browser.find_element("id", "colour")
        for name, (across, down) in PATCHES.items():
            x, y = (across - 0.5) * picture.size["width"], (down - 0.5) * picture.size["height"]
            pointer = ActionChains(browser, 0).move_to_element_with_offset(picture, x - 10, y - 10)
            pointer.click_and_hold().move_by_offset(20, 20).release().perform()
            browser.find_element("id", "keep").click()
            field = browser.find_elements("css selector", "#legend input")[-1]
            field.send_keys(Keys.CONTROL, "a", Keys.NULL, name)
        browser.find_element("id", "show-similar").click()
        section = browser.find_element("css selector", "[aria-labelledby=explore]")
        section.screenshot(str(IMAGES / "explorer.png"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", default="sim", help="sim-small gives a quick trial")
    profile = ("--profile", parser.parse_args().profile)
    for name in ("draw_bench.py", "draw_method.py"):
        runpy.run_path(str(TOOLS / name), run_name="__main__")
    with tempfile.TemporaryDirectory() as scratch:
        catalog = Path(scratch) / "catalog"
        demo = krism("demo", *profile, "--out", scratch, "--catalog", catalog)
        shutil.copyfile(demo["picture"], IMAGES / "result.png")
        draw_explorer(Path(demo["report"]))
        with open_runs(catalog) as runs:
            steps = report_steps(runs.find(demo["calibration"]), runs)
            (resolution,) = (step for step in steps if "resolution" in step.title.lower())
            (IMAGES / "calibration-resolution.png").write_bytes(resolution.picture)
            with LiveView(IMAGES / "live-view.png", low_priority=False) as view:
                for name, document in documents_of(runs.find(demo["uid"])):
                    view(name, document)
                    # The pace of a live run, so that the singular values get a history.
                    if name == "event" and document["data"].get("shot", 0) % 8 == 7:
                        view.wait()
        bench = (*profile, "--seed", 3, "--catalog", catalog)
        bars = ("--target", "white", "--path", "spectrum", "--filter", "532", "--frames", 12)
        krism("align", *bench, *bars, "--out", IMAGES / "alignment-view.png", "--overwrite")


if __name__ == "__main__":
    main()
