import subprocess
import sys

import pytest

from profiles.cli import COMMANDS, build_parser

HEAVY = ("numpy", "scipy", "pydantic", "ophyd", "bluesky", "caproto", "tiled", "matplotlib")


def test_help_imports_nothing_slow():
    script = (
        "import sys; from profiles.cli import build_parser; build_parser().format_help();"
        f"print([name for name in {HEAVY} if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.slow
def test_a_command_reaches_the_hardware_without_slow_imports():
    script = (
        "import sys, profiles.session, profiles.engine, plans.acquisition;"
        "print([name for name in ('tiled', 'pandas', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(krism_command, command):
    status, text, _ = krism_command(command, "--help")
    assert status == 0
    assert text.startswith(f"usage: krism {command}")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["acquire", "--steps", "six"], "invalid int value"),
        (["acquire", "--profile", "absent.toml"], "no profile 'absent.toml'"),
        (["acquire", "--seed", "-1"], "simulation.seed"),
        (["acquire", "--out", "taken.npz"], "--overwrite"),
        (["acquire", "--out", "absent/cube.npz"], "absent"),
        (["acquire", "--out", "cube.xyz"], "xyz"),
        (["acquire", "--rank", "0"], "--rank must be"),
        (["acquire", "--max-frames", "1000000"], "--max-frames must be a whole number, from 1 to"),
        (["acquire", "--max-frames=1", "--profile", "sim-small"], "set --max-frames to 2"),
        (["acquire", "--max-open", "-1"], "--max-open must be"),
        (["acquire", "--exposure", "50"], "--exposure is 50 s"),
        (["acquire", "--region", "0", "9", "0", "9999"], "--region must lie within"),
        (["acquire", "--max-frame", "10"], "did you mean --max-frames?"),
        (["aquire"], "did you mean acquire?"),
        (["acquire", "--every", "5"], "--every needs --repeat"),
        (["acquire", "--repeat", "0"], "--repeat must be from 1"),
        (["acquire", "--spatial", "sharpen"], "unknown spatial deconvolution"),
        (["acquire", "--estimator", "ritz", "--option", "etta=1"], "etta"),
        (
            ["acquire", "--profile", "sim-small", "--catalog", "taken.npz"],
            "cannot open the catalog",
        ),
        (["acquire", "--profile", "sim-small", "--catalog", "runs", "--scene", "no.npz"], "no.npz"),
        (["replay", "last", "--catalog", "mistyped"], "no catalog in"),
    ],
)
def test_a_failure_is_one_line_and_loses_nothing(
    krism_command, tmp_path, monkeypatch, arguments, cause
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KRISM_CATALOG", str(tmp_path / "runs"))
    (tmp_path / "taken.npz").write_text("mine")
    status, text, errors = krism_command(*arguments)
    assert status != 0
    assert (text, errors.count("\n")) == ("", 1)
    assert cause in errors
    assert (tmp_path / "taken.npz").read_text() == "mine"
    assert not (tmp_path / "mistyped").exists()


@pytest.mark.parametrize(
    ("typed", "stored"),
    [
        *((text, text) for text in ("1.10", "12e3", "007", "NaN", "1_0", "9" * 30, "a=b")),
        *(("7", 7), ("-1.5", -1.5), ("true", True), ("[1, 2.50]", [1, "2.50"]), ('"7"', "7")),
    ],
)
def test_metadata_is_a_number_only_if_it_prints_as_typed(typed, stored):
    args = build_parser("acquire").parse_args(["acquire", "--metadata", f"v={typed}"])
    assert repr(args.metadata) == repr([("v", stored)])
