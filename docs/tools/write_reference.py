"""Write the pages on commands and profile keys from the code. `make docs` runs this."""

import json
from argparse import SUPPRESS, Action, ArgumentParser, BooleanOptionalAction, _SubParsersAction
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from profiles.cli import build_parser
from profiles.profile import Profile

FOLDER = Path(__file__).parents[1]
NOTICE = "<!-- `make docs` writes this page from the code. Change the code, not the page. -->"

COMMANDS_INTRODUCTION = """\
Each command's own arguments stand under its name, and [those that several share](#shared-flags) at
the end. `krism COMMAND --help` prints both. Progress and warnings go to standard error, so `--json`
prints nothing but its one object. A failure is one line on standard error and a non-zero exit
status. Set `KRISM_DEBUG=1` to see its traceback.

The JSON of `acquire`, `resume` and `replay` has `uid`, `method`, `estimator`, `calibration`,
`shape`, `rank`, `above_noise`, `singular_values`, `warnings`, `frames`, `exposure_seconds`, and
`out` if that was given. `frames` counts the coded frames, without retakes and
repeats. A live run also has `seconds` and [`floor_seconds`](../explanations/pace.md#the-floor)."""

PROFILE_INTRODUCTION = """\
A profile is a TOML file that describes one instrument. `krism init` writes one to start from. The
defaults are those of `sim`, the paper's bench. An unknown key or a wrong value is refused by name,
and a relative path starts from the profile's folder. Each driver has
[keys of its own](../guides/drivers.md#driver-keys)."""


def pages() -> dict[Path, str]:
    return {
        FOLDER / "reference/commands.md": _commands_page(),
        FOLDER / "reference/profile.md": _profile_page(),
    }


def _commands_page() -> str:
    (commands,) = (a for a in build_parser()._actions if isinstance(a, _SubParsersAction))
    takers: dict[tuple[str, str], list[str]] = {}
    for name, parser in commands.choices.items():
        for row in _arguments(parser):
            takers.setdefault(row, []).append(name)
    tables: dict[tuple[str, ...], list[tuple[str, str]]] = {}
    for row, names in takers.items():
        tables.setdefault(tuple(names), []).append(row)

    parts = ["# Commands", NOTICE, COMMANDS_INTRODUCTION]
    for name, parser in commands.choices.items():
        parts += [f"## krism {name}", parser.description.strip()]
        if rows := tables.pop((name,), None):
            parts.append(_table(("Argument", "Meaning"), rows))
    parts.append("## Shared flags")
    for names, rows in tables.items():
        parts.append(_table((f"For {', '.join(f'`{name}`' for name in names)}", "Meaning"), rows))
    return "\n\n".join(parts) + "\n"


def _arguments(parser: ArgumentParser) -> list[tuple[str, str]]:
    shown = (a for a in parser._actions if a.dest != "help" and a.help != SUPPRESS)
    return [(f"`{_usage(action)}`", action.help % vars(action)) for action in shown]


def _usage(action: Action) -> str:
    if isinstance(action, BooleanOptionalAction):
        return action.option_strings[0].replace("--", "--[no-]")
    value = action.metavar or action.dest.upper()
    words = [value] if isinstance(value, str) else list(value)
    if action.nargs == "?" or (action.nargs == "*" and not action.option_strings):
        words = [f"[{word}]" for word in words]
    return " ".join([*action.option_strings[-1:], *(words if action.nargs != 0 else [])])


def _profile_page() -> str:
    parts = ["# Profile keys", NOTICE, PROFILE_INTRODUCTION, "## Top level", _keys(Profile, None)]
    first_of: dict[tuple[type[BaseModel], str], str] = {}
    for name, field, model in _tables(Profile):
        parts += [f"## {name}", field.description]
        keys = _keys(model, field.default)
        twin = first_of.setdefault((model, keys), name)
        parts.append(keys if twin == name else f"Its keys are those of `{twin}`.")
    return "\n\n".join(parts) + "\n"


def _tables(
    model: type[BaseModel], prefix: str = ""
) -> Iterator[tuple[str, FieldInfo, type[BaseModel]]]:
    for name, field in model.model_fields.items():
        if inner := _model_in(field.annotation):
            yield prefix + name, field, inner
            yield from _tables(inner, f"{prefix}{name}.")


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _keys(model: type[BaseModel], defaults: Any) -> str:
    rows = []
    for name, field in model.model_fields.items():
        if _model_in(field.annotation):
            continue
        if field.is_required():
            default = "required"
        else:
            value = getattr(defaults, name, field.get_default(call_default_factory=True))
            default = "" if value in (None, {}) else f"`{json.dumps(value)}`"
        rows.append((f"`{name}`", default, field.description))
    return _table(("Key", "Default", "Meaning"), rows)


def _table(heading: tuple[str, ...], rows: list[Any]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
