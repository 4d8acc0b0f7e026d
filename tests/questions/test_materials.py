from dataclasses import replace

import numpy as np
import pytest
import xarray
from PIL import Image

import krism
from benchmarks.questions import bell, chart, patchwork
from krism.array_bench import ArrayBench
from krism.errors import InputError, KrismWarning
from krism.files.spectra import write_spectra
from krism.model.lens import Lens

NAMES = ["dark skin", "light skin", "blue sky", "foliage", "blue flower", "orange", "moderate red"]


@pytest.fixture(scope="module")
def spectra(small_design, optics):
    nm = small_design.optics.wavelengths_nm
    return np.array([np.interp(optics.wavelengths_nm, nm, chart(small_design)[n]) for n in NAMES])


@pytest.fixture(scope="module")
def library(spectra):
    return dict(zip(NAMES[:6], spectra, strict=False))


@pytest.fixture(scope="module")
def six(optics, spectra):
    return patchwork(optics.shape, spectra[:6], np.random.default_rng(1), 15)


@pytest.fixture(scope="module")
def found(optics, bench_on, library, six):
    return krism.classify(bench := bench_on(six[1]), optics, library), bench


def test_four_images_label_six_materials_under_uneven_light(found, six):
    found, bench = found
    right = found.labels == six[0]
    assert (found.names, bench.frames, found.warnings) == (NAMES[:6], 4, ())
    assert right.mean() > 0.98
    assert found.confidence.mean() == pytest.approx(right.mean(), abs=0.02)
    assert found.confidence.min() >= 0 and found.confidence.max() <= 1


def test_a_stranger_and_darkness_are_none_of_the_library(optics, bench_on, spectra, library):
    truth, cube = patchwork(optics.shape, spectra, np.random.default_rng(2), 15)
    cube[:15, :30], truth[:15, :30] = 0, 7
    labels = krism.classify(bench_on(cube), optics, library, max_frames=6).labels
    assert np.mean(labels[truth == 6] == -1) > 0.9
    assert np.mean(labels[truth == 7] == -1) > 0.9
    assert np.mean((labels == truth)[truth < 6]) > 0.95


def test_one_spectrum_is_detected_against_the_scene(optics, bench_on, library, six):
    truth, cube = six
    labels = krism.classify(bench_on(cube), optics, {"sky": library["blue sky"]}).labels
    assert np.mean(labels[truth == 2] == 0) > 0.95
    assert np.mean(labels[truth != 2] == -1) > 0.99


def test_a_small_target_is_detected(optics, bench_on, six):
    cube = six[1].copy()
    cube[20:24, 35:39] = dye = cube.max() / 2 * bell(optics.wavelengths_nm, 520, 60)
    labels = krism.classify(bench_on(cube), optics, {"dye": dye}).labels
    assert np.count_nonzero(labels == 0) == np.count_nonzero(labels[20:24, 35:39] == 0) > 12


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_scenes_unit_does_not_matter(optics, bench_on, library, six, unit):
    labels = krism.classify(bench_on(unit * six[1].astype(float)), optics, library).labels
    assert np.mean(labels == six[0]) > 0.98


def test_the_blur_of_the_lenses_is_undone(optics, library, six):
    soft = replace(optics, lens=Lens.centred(optics.shape, 1.5))
    knowing, unaware = (
        np.mean(krism.classify(ArrayBench(six[1], soft), model, library).labels != six[0])
        for model in (soft, optics)
    )
    assert knowing < 0.7 * unaware


def test_a_dark_scene_gets_no_label(optics, bench_on, library, six):
    assert (krism.classify(bench_on(0 * six[1]), optics, library).labels == -1).all()


def test_a_scene_of_other_things_gets_no_label(optics, bench_on, library, six):
    absent = {"blue": 701 - optics.wavelengths_nm, "green": np.hanning(optics.bands) ** 4}
    assert np.mean(krism.classify(bench_on(six[1]), optics, absent).labels == -1) > 0.99


def test_confidence_falls_where_labels_are_wrong(optics, bench_on, library, six):
    truth, cube = six
    dim = cube * np.where(np.arange(75) < 45, 0.02, 1)[:, None]
    found = krism.classify(bench_on(dim), optics, library)
    right = found.labels == truth
    assert 0.3 < right.mean() < 0.99
    assert found.confidence[~right].mean() < found.confidence[right].mean() - 0.05


def test_unknown_pixels_and_an_exact_bench_do_no_harm(optics, library, six):
    class Hot(ArrayBench):
        def image(self, code):
            values, variance = super().image(code)
            values[::9, ::11], variance[::9, ::11] = 1e9, np.inf
            return values, variance

    for bench in (Hot(six[1], optics), ArrayBench(six[1], optics, camera=None)):
        assert np.mean(krism.classify(bench, optics, library).labels == six[0]) > 0.97


def test_files_columns_and_reflectance_give_the_same_map(optics, bench_on, library, six, tmp_path):
    nm, (first, *rest) = optics.wavelengths_nm, NAMES[:6]
    lamp = (nm / 500) ** 4
    one = write_spectra(tmp_path / f"{first}.csv", nm, {"counts": library[first]})
    columns = {name: library[name] / lamp for name in rest}
    stds = {"foliage": np.ones(len(nm))}
    many = write_spectra(tmp_path / "rest.csv", nm, columns, stds=stds, units="reflectance")
    found = krism.classify(bench_on(six[1]), optics, [one, many], white=lamp)
    assert found.names == NAMES[:6]
    assert np.mean(found.labels == six[0]) > 0.98
    with pytest.raises(InputError, match=r"'light skin'.*white reference"):
        krism.classify(bench_on(six[1]), optics, [one, many])


def test_regions_of_an_earlier_cube_are_a_library(optics, bench_on, spectra, six):
    truth, cube = six
    images = [(truth == label) * cube.sum(2) / one.sum() for label, one in enumerate(spectra[:6])]
    earlier = krism.LowRankCube.from_factors(np.array(images), spectra[:6], optics.wavelengths_nm)
    library = {name: (earlier, truth == label) for label, name in enumerate(NAMES[:6])}
    assert np.mean(krism.classify(bench_on(cube), optics, library).labels == truth) > 0.98


def test_a_pair_that_cannot_be_told_apart_is_named_before_any_frame(optics, bench_on, library, six):
    bench, leaf = bench_on(six[1]), library["foliage"]
    with pytest.raises(InputError, match="'foliage' and 'twin' cannot be told apart"):
        krism.classify(bench, optics, library | {"twin": 3 * leaf})
    assert bench.frames == 0
    near = leaf * np.linspace(0.99, 1.01, len(leaf))
    with pytest.warns(KrismWarning, match="'foliage' and 'near' can hardly"):
        assert krism.classify(bench, optics, library | {"near": near}).warnings


@pytest.mark.parametrize(
    ("library", "options", "cause"),
    [
        ({}, {}, "1 to 64 materials"),
        (np.ones((2, 31)), {}, "a library is"),
        ({"a": np.ones(30)}, {}, "31 bands"),
        ({"a": np.zeros(31)}, {}, "no light"),
        ({"a": np.full(31, np.nan)}, {}, "NaN"),
        ({"a": object()}, {}, "give numbers"),
        ({"a": "missing.csv"}, {}, "missing.csv"),
        ({"a": np.ones(31)}, {"reflectance": True}, "white reference"),
        ({"a": np.ones(31)}, {"max_frames": 0}, "max_frames"),
        ({"a": np.ones(31)}, {"max_frames": 1}, "take two"),
        ({"a": np.ones(31)}, {"max_frames": 65}, "at most 64"),
        ({"a": np.ones(31), "b": np.arange(31)}, {"max_frames": 1}, "'a' and 'b' cannot"),
    ],
)
def test_a_bad_library_is_refused_before_any_frame(optics, bench_on, six, library, options, cause):
    with pytest.raises(InputError, match=cause):
        krism.classify(bench := bench_on(six[1]), optics, library, **options)
    assert bench.frames == 0


def test_a_map_is_saved_as_arrays_and_as_a_picture(found, tmp_path):
    names = ["_a $\\frac$", "<b>", "µ", "x" * 300, "", "=1+1"]
    found = replace(found[0], names=names)
    with np.load(found.save(tmp_path / "map.npz")) as saved:
        assert saved["names"].tolist() == names
        np.testing.assert_array_equal(saved["labels"], found.labels)
        np.testing.assert_array_equal(saved["confidence"], found.confidence)
    np.testing.assert_array_equal(np.load(found.save(tmp_path / "map.npy")), found.labels)
    with xarray.open_dataset(found.save(tmp_path / "map.nc")) as saved:
        assert saved["names"].values.tolist() == names
    drawn = np.asarray(Image.open(found.save(tmp_path / "map.png")))[..., :3].reshape(-1, 3)
    for colour in np.unique(found.picture().reshape(-1, 3), axis=0):
        assert (drawn == colour).all(axis=1).any()
    assert len(found.figure().axes[0].get_legend().get_texts()) == 7
    for name, cause in (("map.npz", "exists"), ("map.csv", "end its name in")):
        with pytest.raises(InputError, match=cause):
            found.save(tmp_path / name)
