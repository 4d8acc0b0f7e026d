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


@pytest.mark.slow
def test_the_tutorial_runs(krism_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    blocks = re.findall(
        r"```(\w+)\n(.*?)```", text_of(ROOT / "docs/tutorials/tutorial.md"), re.DOTALL
    )
    for language, block in blocks:
        if language == "python":
            exec(block, names)
            continue
        for line in block.splitlines():
            status, _, errors = krism_command(*shlex.split(line)[1:])
            assert status == 0, (line, errors)
    assert krism.read_cube("paper.hdr").data.shape == np.load("checker.npz")["cube"].shape
    assert "colour checker" in text_of(Path("report.html"))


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
