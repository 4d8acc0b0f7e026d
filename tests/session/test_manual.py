"""The manual against the product."""

import doctest
import re
import runpy
import shlex
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import krism
from krism.array_bench import ArrayBench
from krism.diffraction import design_optics
from krism.instrument.design import OpticsDesign
from krism_devices import conformance
from profiles.cli import build_parser

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for package in ("krism", "krism_devices", "plans", "profiles", "sim_iocs")
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks_of(page):
    """Each fenced block's language and text."""
    return re.findall(r"^ *```(\w*)\n(.*?)^ *```", text_of(ROOT / page), re.DOTALL | re.MULTILINE)


def without_figures(printed):
    """What stays the same from run to run."""
    printed = re.sub(r" \(\d+ above the noise\)", "", printed)
    return re.sub(r" +", " ", re.sub(r"\b[0-9a-f]{8}\b|\d[\d.]*(e[-+]\d+)?", "#", printed))


class AnyFigures(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return super().check_output(without_figures(want), without_figures(got), doctest.ELLIPSIS)


@pytest.fixture
def follow(krism_command, tmp_path, monkeypatch):
    """follow(language, block) does as a reader would, in an empty folder, and checks the output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {}

    def follow(language, block):
        if language == "python":
            exec(block, names)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(block, names, "page", None, 0)
            report = []
            doctest.DocTestRunner(AnyFigures()).run(test, out=report.append, clear_globs=False)
            assert not report, "".join(report)
            names.update(test.globs)
        else:
            commands = re.findall(r"^(?:\$ )?krism (.*)\n((?:(?!\$ |krism ).*\n)*)", block, re.M)
            for line, shown in commands:
                status, printed, errors = krism_command(*shlex.split(line, comments=True))
                assert status == 0, (line, errors)
                if language == "console" and shown:
                    assert AnyFigures().check_output(shown, printed, 0), printed

    follow.names = names
    return follow


def test_the_tutorial_prints_what_it_shows(follow, after_calibrating):
    (_, calibration), *rest = blocks_of("docs/tutorials/tutorial.md")
    assert AnyFigures().check_output(calibration.partition("\n")[2], after_calibrating, 0)
    for language, block in rest:
        follow(language, block)
    assert krism.read_cube("four.hdr").data.shape == np.load("checker.npz")["cube"].shape
    assert "colour checker" in text_of(Path("report.html"))


def test_the_page_on_extending_gives_a_method_an_estimator_and_a_camera(follow, capsys):
    method, estimator, trial, commands, camera, profile, check, (_, shown) = blocks_of(
        "docs/guides/extending.md"
    )
    files = {"lab_methods.py": method, "lab_estimators.py": estimator, "labcam.py": camera}
    for name, (_, text) in (files | {"lab.toml": profile}).items():
        Path(name).write_text(text, encoding="utf-8")
    follow(*trial)
    assert krism.psnr(follow.names["scene"], follow.names["cube"]) > 30
    follow(*commands)
    made = krism.read_result("mine.npz").provenance
    assert made["method"] == "lab_methods:filter_bank"
    assert made["estimator"] == "lab_estimators:subspace"
    assert conformance.main(check[1].split()[3:]) == 0
    assert capsys.readouterr().out == shown


def test_the_readme_goes_from_a_cubes_file_to_a_map(follow, monkeypatch):
    monkeypatch.setenv("KRISM_PROFILE", "sim-small")
    monkeypatch.setenv("KRISM_CATALOG", "runs")
    left = np.broadcast_to(np.arange(120) < 60, (112, 120))
    rising = np.linspace(0.1, 1, 31)
    halves = np.array([left, ~left], float), np.array([rising, rising[::-1]])
    krism.LowRankCube.from_factors(*halves, np.linspace(900, 1700, 31)).save("my_cube.hdr")
    _, cube, question = blocks_of("README.md")
    follow(*cube)
    krism.read_result("result.npz").save("spectra.csv", points={"a": (56, 30), "b": (56, 90)})
    follow(*question)
    assert Path("report.html").exists() and Path("map.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_that_a_page_shows_is_understood(page):
    """Also those that no test can run, since they need a real bench or a user's own runs."""
    for _, block in blocks_of(page):
        for line in re.findall(r"^ *(?:\$ )?krism (?!\w+ \[)(.*?)(?: &&.*)?$", block, re.M):
            words = shlex.split(line, comments=True)
            assert build_parser(words[0]).parse_args(words).handler


def test_the_examples_of_the_page_on_the_estimator_run(follow):
    optics = design_optics(OpticsDesign(), 15, (40, 48), np.linspace(400, 700, 16))
    scene = np.linspace(0.2, 1, 48)[:, None] * np.ones((40, 1, 16))
    follow.names.update(krism=krism, np=np, optics=optics, bench=ArrayBench(scene, optics))
    for language, block in blocks_of("docs/explanations/estimator.md"):
        follow(language, block)


def test_the_reference_is_what_the_code_gives():
    pages = runpy.run_path(str(ROOT / "docs" / "tools" / "write_reference.py"))["pages"]()
    stale = [path.name for path, text in pages.items() if text_of(path) != text]
    assert stale == [], "run `make docs`"


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(import_module(module), optionflags=doctest.ELLIPSIS)
    assert attempted > 0 and failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        destination = page.parent / target if target else page
        assert destination.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(destination), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]
            assert anchor in slugs, f"{target}#{anchor}"
