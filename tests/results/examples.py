"""The examples on a page of the manual."""

import re
import shlex
from pathlib import Path


def text_of(guide):
    return (Path(__file__).parents[2] / "docs" / "guides" / guide).read_text(encoding="utf-8")


def commands_in(guide):
    return [shlex.split(line) for line in re.findall(r"^krism (.*)", text_of(guide), re.MULTILINE)]


def run_python_in(guide, **names):
    (block,) = re.findall(r"```python\n(.*?)```", text_of(guide), re.DOTALL)
    exec(block, names)
    return names
