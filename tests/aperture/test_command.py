import json
import re
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from PIL import Image

from krism.instrument.design import OpticsDesign
from profiles.cli import INTERRUPTED, main


@pytest.fixture
def aperture(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(flags):
        status = main(["aperture", *flags.split()])
        return status, *capsys.readouterr()

    return run


def test_json_is_alone_on_standard_output(aperture):
    status, out, err = aperture("--bits 16 --bands 256 --json")
    result = json.loads(out)
    assert status == 0
    assert result["min_dft"] == pytest.approx(1.18351, abs=1e-5)
    assert result["proven_optimal"]
    assert tomllib.loads(result["profile"])["optics"]["aperture_code"] == result["code"]
    assert "100%" in err


def test_the_printed_lines_keep_a_profiles_other_values(aperture, small_design):
    out = aperture("--profile sim-small --bits 12 --resolution-nm 10")[1]
    optics = OpticsDesign(**tomllib.loads(out[out.index("[optics]") :])["optics"])
    assert len(optics.aperture_code) == 12
    changed = {"aperture_code": optics.aperture_code, "bit_width_um": 80.0}
    assert optics == small_design.optics.model_copy(update=changed)


def test_a_heuristic_result_says_so_and_how_to_repeat_it(aperture):
    out = aperture("--bits 20 --heuristic --seed 5 --time-budget 0.001")[1]
    assert "not proven optimal" in out
    assert "--seed 5 --rounds 1" in out


def test_sizing_alone_warns_of_vignetting_and_of_the_camera(aperture):
    status, out, err = aperture("--bits 64 --sizing --profile sim")
    assert status == 0
    assert "from 24 to 33 bits" in out
    assert "warning: vignetting" in err
    assert "camera" in err


def test_files_are_kept_unless_overwriting_is_asked_for(aperture, tmp_path):
    mask = tmp_path / "mask.svg"
    mask.write_text("mine")
    status, _, err = aperture("--bits 8 --svg mask.svg")
    assert (status, mask.read_text()) == (1, "mine")
    assert "--overwrite" in err
    assert "Searching" not in err
    assert aperture("--bits 8 --svg mask.svg --overwrite")[0] == 0
    assert mask.read_text(encoding="utf-8").startswith("<svg")


@pytest.mark.slow
def test_the_figure_and_the_table_hold_each_code(aperture, tmp_path):
    status, out, _ = aperture("--code 1101 --bands 32 --against $mine^$=0111 --figure codes.png")
    assert status == 0
    rows = [line.split()[:2] for line in out.split("\n\n")[1].splitlines()[1:-1]]
    assert rows[:2] == [["design", "75%"], ["$mine^$", "75%"]]
    assert [name for name, _ in rows[2:]] == ["M-sequence", "slit", "open"]
    with Image.open(tmp_path / "codes.png") as picture:
        assert picture.convert("L").getextrema() == (0, 255)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--bits 0", "bits"),
        ("--bits 1000000000000", "128"),
        ("--bits 64", "--heuristic"),
        ("--bands 1", "--bands"),
        ("--code 10201", "0 and 1"),
        ("--code 1101 --heuristic", "skip the search"),
        ("--alpha 0.3", "--objective"),
        ("--seed 1", "--heuristic"),
        ("--min-throughput 60", "from 0 to 1"),
        ("--bit-width-um 0.1", "in um"),
        ("--min-nm 800", "below"),
        ("--focal-length-mm nan", "--focal-length-mm"),
        ("--resolution-nm -1", "--resolution-nm"),
        ("--against mine=101", "3 bits"),
        ("--svg mask.png", ".svg"),
        ("--svg missing/mask.svg", "no folder"),
        ("--svg a.svg --figure a.svg", "same file"),
        ("--sizing --svg a.svg", "--sizing"),
    ],
)
def test_mistakes_get_one_line_before_any_search(aperture, tmp_path, flags, cause):
    status, out, err = aperture(flags)
    assert (status, out, len(err.splitlines())) == (1, "", 1)
    assert cause in err
    assert "unexpected" not in err
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.slow
def test_ctrl_c_stops_a_long_search():
    # A suite that runs in the background hands down an ignored SIGINT.
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from profiles.cli import main; raise SystemExit(main())"
    )
    flags = ["aperture", "--bits", "50", "--time-budget", "inf"]
    command = [sys.executable, "-c", script, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            shown = b""
            while shown.count(b"%") < 2 and process.poll() is None:
                shown += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, out) == (INTERRUPTED, b"")
    assert err.endswith(b"krism: interrupted\n")


def test_dim_light_calls_for_a_more_open_code_than_the_papers(aperture):
    def result(flags):
        return json.loads(aperture(f"--profile sim-small --json {flags}")[1])

    papers, chosen = result(""), result("--light 0.05 --rounds 2")
    assert chosen["objective"] == "error"
    assert chosen["throughput"] > papers["throughput"]
    dim, bright = (result(f"--code {papers['code']} --light {light}") for light in (0.05, 1))
    assert dim["expected_psnr_db"] + 0.5 < chosen["expected_psnr_db"] < bright["expected_psnr_db"]


@pytest.mark.parametrize("flags", ["--light 0", "--light nan", "--light 1 --objective compact"])
def test_a_light_level_that_means_nothing_is_refused(aperture, flags):
    status, _, err = aperture(f"--bits 12 {flags}")
    assert status != 0
    assert "light" in err


def test_the_guides_commands_run(tmp_path, monkeypatch):
    guide = (Path(__file__).parents[2] / "docs/guides/aperture.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for command in re.findall(r"(?m)^krism (.*)", guide):
        assert not main(command.split())
    assert (tmp_path / "mask.svg").exists()
