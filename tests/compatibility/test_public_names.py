"""A program that was written against a release keeps working.

Each file in `releases` is what `list_names.py` printed for that release, and is never edited.
"""

import inspect
from pathlib import Path

import pytest

from tests.compatibility.list_names import flags, members, profile_keys, resolve

RELEASES = sorted((Path(__file__).parent / "releases").glob("*.txt"))


def broken_call(released, function):
    """Why a call that fitted the released arguments, such as "(a, *, b=...)", would now fail."""
    old = inspect.signature(eval(f"lambda {released[1:-1]}: None")).parameters.values()
    new = inspect.signature(function)
    in_order = [one.name for one in old if one.kind <= one.POSITIONAL_OR_KEYWORD]
    named = [one for one in old if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    unnamed = [None for one in old if one.kind == one.POSITIONAL_ONLY]
    needed = {one.name: None for one in named if one.default is one.empty}
    try:
        new.bind(*unnamed, **needed)
        new.bind(*unnamed, **{one.name: None for one in named})
        bound = new.bind(*in_order, **{name: name for name in needed if name not in in_order})
    except TypeError as error:
        return str(error)
    for name, given in bound.arguments.items():
        if isinstance(given, str) and given != name and name in in_order:
            return f"{name!r} has taken the place of {given!r}"
    if any(one.kind == one.VAR_KEYWORD for one in old):
        kinds = {one.kind for one in new.parameters.values()}
        return None if inspect.Parameter.VAR_KEYWORD in kinds else "it takes no further keywords"
    return None


def broken_name(line):
    name, bracket, rest = line.partition("(")
    try:
        found = resolve(name)
    except AttributeError:
        parent, _, last = name.rpartition(".")
        try:
            return None if not bracket and last in members(resolve(parent)) else "is gone"
        except AttributeError:
            return "is gone"
    return broken_call(bracket + rest, found) if bracket else None


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_name_argument_flag_and_key_of_a_release_remains(release):
    today, broken = {*flags(), *profile_keys()}, []
    for line in release.read_text().splitlines():
        if line.startswith(("krism ", "profile ")):
            broken += [f"{line}: is gone"] * (line not in today)
        elif why := broken_name(line):
            broken.append(f"{line.partition('(')[0]}: {why}")
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("today", "is_broken"),
    [
        (lambda shots, drive=None, more=0, *, seed=0: None, False),
        (lambda shots, setpoints=None, *, seed=0, drive=None: None, False),
        (lambda shots, setpoints=None, *, seed=0: None, True),
        (lambda drive=None, shots=None, *, seed=0: None, True),
        (lambda shots, *, drive=None, seed=0: None, True),
        (lambda shots, drive, *, seed=0: None, True),
    ],
)
def test_a_changed_argument_is_noticed(today, is_broken):
    assert bool(broken_call("(shots, drive=..., *, seed=...)", today)) == is_broken
