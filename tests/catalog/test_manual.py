"""The examples of docs/guides/catalog.md. Its two YAML files run with the servers that use them."""

import re
import shlex
from pathlib import Path

from tests.catalog.acquisitions import acquisition, add

PAGE = (Path(__file__).parents[2] / "docs/guides/catalog.md").read_text(encoding="utf-8")


def test_the_examples_run_in_order(tmp_path, monkeypatch, krism_command):
    folder = tmp_path / "runs"
    uids = [add(folder, acquisition(n, sample=name)) for n, name in ((1, "leaf"), (2, "petal"))]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KRISM_CATALOG", str(folder))

    (code,), found = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), {}
    exec(code.replace("/data/runs", str(folder)), found)
    assert found["run"].start["uid"] == uids[0] and len(found["table"]) == 6
    assert (found["stream"]["camera_image"][3] == found["frame"]).all()

    commands = re.findall(r"^\$ krism (.*)", PAGE, re.MULTILINE)
    assert [krism_command(*shlex.split(words))[0] for words in commands] == [0] * 7
    assert (tmp_path / "leaf.hdr").exists()
    assert [len(list(Path(name, "arrays").iterdir())) for name in (folder, "other-runs")] == [1, 2]
