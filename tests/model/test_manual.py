import re
from pathlib import Path

import pytest


@pytest.mark.parametrize("page", ["model", "methods"])
def test_the_pages_example_runs_and_its_assertion_holds(page):
    text = (Path(__file__).parents[2] / f"docs/explanations/{page}.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"(?s)```python\n(.*?)```", text)
    assert "assert " in example
    exec(example, {})
