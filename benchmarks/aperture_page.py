"""The measured tables of docs/guides/aperture.md, each between a pair of comments that name it."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs/guides/aperture.md"


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def publish(name: str, text: str, write: bool) -> None:
    print(text)
    if write:
        block = re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", re.DOTALL)
        page = block.sub(lambda _: f"\n{text}\n", PAGE.read_text(encoding="utf-8"))
        PAGE.write_text(page, encoding="utf-8")
