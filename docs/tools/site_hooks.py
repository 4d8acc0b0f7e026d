"""MkDocs hooks. They let the pages stay plain Markdown, and the site work with no network."""

import html
import json
import re
from pathlib import Path
from typing import Any

from griffe import Extension, Object
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class DoctestExamples(Extension):
    """Show a docstring's example as code. Under the singular heading it would run on as prose."""

    def on_instance(self, *, obj: Object, **_: Any) -> None:
        """Rename the section, before the docstring is parsed."""
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_files(files: Files, config: Any) -> Files:
    """Add a page for each notebook, and one for CONTRIBUTING.md."""
    for notebook in [file for file in files if file.src_uri.endswith(".ipynb")]:
        name = notebook.src_uri.removesuffix("ipynb") + "md"
        files.append(File.generated(config, name, content=_notebook_page(notebook)))
    guide = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "contributing.md", content=guide))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links at those pages."""
    markdown = re.sub(r"\]\(([^)]+)\.ipynb\)", r"](\1.md)", markdown)
    return markdown.replace("../CONTRIBUTING.md", "contributing.md")


def on_page_content(page_html: str, **_: Any) -> str:
    """Turn formulas into MathML, which browsers draw with no script."""

    def draw(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]).strip(), display=display)

    return _FORMULA.sub(draw, page_html)


def _notebook_page(notebook: File) -> str:
    parts = []
    for cell in json.loads(notebook.content_string)["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
    name = Path(notebook.src_uri).name
    return "\n\n".join([*parts, f'This page is <a href="{name}" download>a notebook</a>.'])
