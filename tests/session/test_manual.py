"""The manual against the product."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from pydantic import BaseModel

import krism
from krism.instrument.design import Filter
from profiles.cli import COMMANDS
from profiles.profile import Profile, Simulation

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def test_the_tutorial_runs(krism_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    blocks = re.findall(r"```(\w+)\n(.*?)```", text_of(ROOT / "docs" / "tutorial.md"), re.DOTALL)
    for language, block in blocks:
        if language == "python":
            exec(block, names)
            continue
        for line in block.splitlines():
            status, _, errors = krism_command(*shlex.split(line)[1:])
            assert status == 0, (line, errors)
    assert krism.read_cube("paper.hdr").data.shape == np.load("checker.npz")["cube"].shape
    assert "colour checker" in text_of(Path("report.html"))


def test_the_reference_has_every_command_and_profile_key():
    reference = text_of(ROOT / "docs" / "reference.md")
    tables = [field.default for field in Profile.model_fields.values()]
    models = [Profile, Simulation, Filter, *(type(t) for t in tables if isinstance(t, BaseModel))]
    wanted = [f"krism {command}" for command in COMMANDS]
    wanted += [key for model in models for key in model.model_fields]
    assert [name for name in wanted if f"`{name}" not in reference] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        destination = page.parent / target if target else page
        assert destination.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(destination), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]
            assert anchor in slugs, f"{target}#{anchor}"
