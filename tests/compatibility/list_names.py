"""List what a release made public: `python tests/compatibility/list_names.py CHECKOUT > FILE`.

That is what its packages export, every name that its manual shows, the methods and the
documented attributes of those, each command's flags, and the profile's keys.
"""

import argparse
import inspect
import pkgutil
import re
import sys
from importlib import import_module
from pathlib import Path

PACKAGES = ("krism", "krism_devices", "plans", "profiles", "sim_iocs")
MODULE = rf"\b(?:{'|'.join(PACKAGES)})\b(?:\.[A-Za-z]\w*)*"
DEFAULT = type("Default", (), {"__repr__": lambda _: "..."})()


def resolve(name):
    """The object of a dotted name, which may pass through a module that is imported lazily."""
    try:
        return import_module(name)
    except ModuleNotFoundError:
        parent, _, last = name.rpartition(".")
        return getattr(resolve(parent), last)


def members(cls):
    """What a class has from KRISM's own classes, fields without a default included."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.partition(".")[0] in PACKAGES:
            found |= dict.fromkeys(inspect.get_annotations(base)) | vars(base)
    return {name: member for name, member in found.items() if not name.startswith("_")}


def arguments(function):
    """Its signature without types and values, or nothing if it has none."""
    if not callable(function) or not (inspect.isroutine(function) or inspect.isclass(function)):
        return ""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return ""
    bare = [
        one.replace(
            annotation=one.empty, default=one.empty if one.default is one.empty else DEFAULT
        )
        for one in parameters
    ]
    return str(inspect.Signature(bare))


def names(manual):
    shown = {*re.findall(MODULE, manual)}
    for module, imported in re.findall(rf"from ({MODULE}) import ([\w, ]+)", manual):
        shown |= {f"{module}.{name}" for name in re.findall(r"\w+", imported)}
    for package in PACKAGES:
        shown |= {f"{package}.{name}" for name in getattr(resolve(package), "__all__", ())}
    words = {*re.findall(r"[.`](\w+)", manual)}
    for name in shown:
        try:
            found = resolve(name)
        except AttributeError:  # A file's name, such as plans.md.
            continue
        yield name + arguments(found)
        for member, value in members(found).items() if inspect.isclass(found) else ():
            is_code = inspect.isroutine(value) or isinstance(value, property)
            # The reference leaves out what a device inherits.
            is_listed = member in vars(found) or not name.startswith("krism_devices")
            if f".{member}(" in manual or (is_listed and (is_code or member in words)):
                yield f"{name}.{member}{arguments(getattr(found, member, None))}"


def flags(parser=None):
    parser = parser or pkgutil.resolve_name("profiles.cli:build_parser")()
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
        else:
            yield from (f"{parser.prog} {flag}" for flag in action.option_strings if flag != "-h")


def profile_keys(model=None, table=""):
    model = model or pkgutil.resolve_name("profiles.profile:Profile")
    for name, field in model.model_fields.items():
        yield f"profile {table}{field.alias or name}"
        for kind in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if hasattr(kind, "model_fields"):
                yield from profile_keys(kind, f"{table}{name}.")


if __name__ == "__main__":
    checkout = Path(sys.argv[1]).resolve()
    sys.path.insert(0, str(checkout))
    pages = [checkout / "README.md", *checkout.glob("docs/**/*.md"), *checkout.rglob("*.ipynb")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    print(*sorted({*names(text), *flags(), *profile_keys()}), sep="\n")
