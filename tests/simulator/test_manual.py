import json
import re
from pathlib import Path

import pytest

from profiles.profile import load_profile
from sim_iocs.builtin_scenes import BUILTIN_SCENES
from sim_iocs.effects import EFFECTS, Effects

PAGE = (Path(__file__).parents[2] / "docs/guides/simulator.md").read_text(encoding="utf-8")


def test_the_page_lists_every_scene_and_effect():
    assert [name for name in (*BUILTIN_SCENES, *EFFECTS) if f"`{name}`" not in PAGE] == []


def test_the_pages_profile_loads(tmp_path):
    (tmp_path / "my.toml").write_text(re.findall(r"(?s)```toml\n(.*?)```", PAGE)[0])
    bench = load_profile(tmp_path / "my.toml").simulation
    assert "lamp_flicker" in Effects.draw(bench.seed, bench.realistic, bench.effect_scales)


@pytest.mark.slow
def test_the_pages_example_runs_and_its_assertion_holds():
    (example,) = re.findall(r"(?s)```python\n(.*?)```", PAGE)
    assert "assert " in example
    exec(example, {})


@pytest.mark.slow
def test_the_pages_command_runs(krism_command, tmp_path):
    (line,) = re.findall(r"(?m)^krism (.*)", PAGE)
    status, printed, _ = krism_command(*line.split(), "--catalog", tmp_path, "--json")
    assert status == 0 and json.loads(printed)["frames"] >= 22
