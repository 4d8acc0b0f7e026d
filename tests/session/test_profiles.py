import json

import pytest

from krism.errors import InputError
from krism.instrument.design import Design
from profiles.commands.options import SIMULATION_FLAGS
from profiles.locations import catalog_location
from profiles.profile import BUILTIN_FOLDER, load_profile

SIMULATED = 'name = "Bänk"\n[simulation]\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8", **overrides):
        (tmp_path / "lab.toml").write_bytes(text.encode(encoding))
        return load_profile(tmp_path / "lab.toml", **overrides)

    return write_and_load


def test_sim_is_the_papers_bench():
    profile = load_profile("sim")
    assert profile.optics == Design().optics
    assert (profile.optics.rows, profile.optics.columns, profile.optics.bands) == (550, 560, 256)
    assert profile.optics.dispersion_um_per_nm == 30


def test_each_seed_is_another_instrument():
    assert [load_profile("sim", seed=seed).label for seed in (0, 3)] == ["sim", "sim seed 3"]


def test_each_set_of_effects_is_another_instrument_and_its_record_opens_it_again():
    asked = (False, True, ["glare"], ["glare", "flicker"])
    benches = [load_profile("sim", seed=3, realistic=effects) for effects in asked]
    assert len({bench.label for bench in benches}) == len(asked)
    assert load_profile("sim", seed=3, realistic=["flicker", "glare"]) == benches[-1]
    for bench in benches:
        origin = json.loads(json.dumps(bench.origin))
        assert (
            load_profile(origin["source"], **{k: origin.get(k) for k in SIMULATION_FLAGS}) == bench
        )


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (
            SIMULATED + "[camera]\nread_nois_e = 3",
            r"read_nois_e \(did you mean read_noise_e",
        ),
        (SIMULATED + "[camra]\nrows = 3", r"unknown key camra \(did you mean camera"),
        (SIMULATED + "[camera]\nrows = -3", "camera.rows = -3"),
        (SIMULATED + '[panel]\nsettle_s = "fast"', "panel.settle_s = 'fast'"),
        (SIMULATED + "[panel]\nsettle_s = nan", "panel.settle_s"),
        (SIMULATED + "[input_rotator]\nimage_volts = 20", "input_rotator: image_volts must lie"),
        (SIMULATED + '[optics]\naperture_code = "102"', "optics.aperture_code"),
        (SIMULATED + "[optics]\ngrooves_per_mm = 600", "rainbow is 21.20 mm wide"),
        (SIMULATED + "[[calibration.filters]]\nname = 'a'\ncentr_nm = 1", "centre_nm"),
        (SIMULATED + "[area_detectors.camera]\nprot = 1", "did you mean port"),
        (SIMULATED + "[drivers.shutter]\ndriver = 'sc10'", "remove one or the other"),
        (SIMULATED + 'scene = "C:\\Users\\me\\a.npz"', "single quotes"),
        (SIMULATED + "realistic = 'yes'", "realistic: give true, false or a list"),
        ('channel_access_addresses = ["a b"]\n' + SIMULATED, "channel_access_addresses.0"),
        ("name = “lab”", "curly quotes"),
        ("[simulation]", "name is missing"),
        ('name = "lab"', r"needs a \[drivers.camera\] table"),
        ('name = "lab"\n[drivers.shutter]\ndriver = "sc11"', "did you mean 'sc10'"),
    ],
)
def test_a_mistake_is_named_in_one_line(load, text, named):
    with pytest.raises(InputError, match=named) as refusal:
        load(text)
    assert "\n" not in str(refusal.value)


@pytest.mark.filterwarnings("ignore::krism.KrismWarning")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_profile_saved_on_windows_loads(load, encoding):
    profile = load((SIMULATED + "[camera]\npixel_um = 16 # µm\n").replace("\n", "\r\n"), encoding)
    assert (profile.name, profile.camera.pixel_um) == ("Bänk", 16)


def test_pasted_spaces_and_decomposed_accents_change_nothing(load):
    assert load('name\xa0=\xa0"Ba\u0308nk"\n[simulation]').name == "Bänk"


def test_paths_start_from_the_profile_and_flags_from_here(load, tmp_path, monkeypatch):
    monkeypatch.chdir(BUILTIN_FOLDER)
    text = 'catalog = "runs"\n' + SIMULATED + 'scene = "a.npz"'
    assert load(text).catalog == str(tmp_path / "runs")
    assert load(text).simulation.scene == str(tmp_path / "a.npz")
    assert load(text, scene="b.npz").simulation.scene == str(BUILTIN_FOLDER / "b.npz")


def test_a_real_bench_takes_no_seed():
    with pytest.raises(InputError, match="seed is for a simulated profile"):
        load_profile(BUILTIN_FOLDER / "lab-example.toml", seed=1)


def test_the_catalog_is_the_most_specific_one_named(load, tmp_path, monkeypatch):
    load('catalog = "runs"\n' + SIMULATED)
    monkeypatch.setenv("KRISM_PROFILE", str(tmp_path / "lab.toml"))
    assert catalog_location() == str(tmp_path / "runs")
    monkeypatch.setenv("KRISM_CATALOG", "from the environment")
    assert catalog_location() == "from the environment"
    assert catalog_location("given") == "given"


def test_the_simulator_and_the_model_are_told_of_diffraction_apart(load):
    assert load(SIMULATED).simulation.pattern_diffraction
    assert load_profile(BUILTIN_FOLDER / "lab-example.toml").allow_for_diffraction
    assert load(SIMULATED, pattern_diffraction=False).allow_for_diffraction
    told = load(SIMULATED, allow_for_diffraction=False)
    assert told.simulation.pattern_diffraction
    assert not told.allow_for_diffraction
