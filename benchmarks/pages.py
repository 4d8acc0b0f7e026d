"""How a benchmark publishes: a summary in a marked place of the manual, and every row as CSV."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from krism.errors import InputError

DOCS = Path(__file__).parents[1] / "docs"
ACCURACY_PAGE = DOCS / "explanations/accuracy.md"


def fill(name: str, text: str, page: Path = ACCURACY_PAGE) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- end of name -->`."""
    opening, closing = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(opening)
    if closing not in rest:
        raise InputError(f"{page} has no place marked {opening.strip()}")
    page.write_text(f"{before}{opening}\n{text}\n\n{rest[rest.index(closing) :]}", encoding="utf-8")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """In Markdown, with all but the first column set to the right."""
    rule = ["---", *["--:"] * (len(header) - 1)]
    lines = ([cell.replace("|", "\\|") for cell in line] for line in (header, rule, *rows))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """A row leaves empty the columns that it lacks."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        columns = dict.fromkeys(name for row in rows for name in row)
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
