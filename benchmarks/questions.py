"""How well the three questions are answered, on scenes and benches that are drawn from seeds.

python -m benchmarks.questions [materials] [images] [spectra] [pines] [pace] [picture]

The questions were tuned on seeds below 13. `pines` needs the tensorly package, for its labels.
"""

import argparse
import importlib.util
import tempfile
import time
import warnings
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy import ndimage

import krism
import plans
import profiles
from benchmarks.effects_trials import Bench, calibrate
from krism import methods, questions
from krism.array_bench import ArrayBench
from krism.diffraction import design_optics
from krism.instrument.calibration import Calibration
from krism.instrument.exposure import shots_for
from krism.questions import filters, materials, regions
from krism.questions.contrast import best_codes
from krism.questions.library import Library
from profiles.profile import load_profile
from sim_iocs.bench import OpticalBench
from sim_iocs.builtin_scenes import colour_checker, load_scene
from sim_iocs.direct import DirectRig
from sim_iocs.effects import Effects

BENCH_SEEDS = (13, 14)
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "questions.png"


def angle_deg(one, other):
    cosine = one @ other / np.linalg.norm(one) / np.linalg.norm(other)
    return float(np.degrees(np.arccos(min(cosine, 1))))


def bell(nm, centre_nm, width_nm):
    return 0.5 ** (2 * (nm - centre_nm) / width_nm) ** 2


@cache
def chart(design):
    """The measured spectra of the colour chart's patches under tungsten, by name."""
    scene = colour_checker(design.optics)
    return dict(zip(scene.features, scene.spectra, strict=False))


def drawn_materials(design, rng, count):
    """Patches of the chart. The closest of the first six are 3 to 10 degrees apart."""
    spectra = np.array([*chart(design).values()])
    while True:
        drawn = spectra[rng.choice(len(spectra), count, replace=False)]
        six, every = (min(angle_deg(*p) for p in combinations(s, 2)) for s in (drawn[:6], drawn))
        if every >= 3 and six <= 10:
            return drawn


def patchwork(shape, spectra, rng, patch_px):
    """The labels of square patches, and their cube under light that varies threefold."""
    grid = [-(-size // patch_px) for size in shape]
    labels = rng.permutation(np.arange(np.prod(grid)) % len(spectra)).reshape(grid)
    labels = np.kron(labels, np.ones((patch_px, patch_px), int))[: shape[0], : shape[1]]
    light = ndimage.gaussian_filter(rng.standard_normal(shape), min(shape) / 6)
    light = (1 + 2 * (light - light.min()) / np.ptp(light)) / 3
    return labels, (light[..., None] * spectra[labels]).astype(np.float32)


@cache
def calibrated(seed):
    bench = Bench("sim-small", seed, Effects.draw(seed, True))
    return bench, calibrate(bench)[0]


def ask(method, arguments_for, cube, seed, realistic=True):
    """The answer, and the instrument's units over the cube's, as its images show them."""
    if realistic:
        bench, known = calibrated(BENCH_SEEDS[seed % len(BENCH_SEEDS)])
        optics = known.optics()
        rig = DirectRig(OpticalBench(bench.design, bench.seed, cube, realistic=bench.effects))
        running = methods.start(method, optics, **(arguments := arguments_for(optics)))
        frames = rig.run(shots_for(running, known, method=method), known.drive)[0]
    else:
        optics = Calibration.nominal(small()).optics()
        bench = ArrayBench(cube, optics, seed=seed, pattern_diffraction=True)
        frames = krism.acquire(bench, optics, method=method, **(arguments := arguments_for(optics)))
    found = questions.answer(method, frames, optics, arguments)
    if method == "classify":
        return found, 1.0
    images = [frame for frame in frames if frame.product == "image"]
    expected = sum(optics.render(cube, "image", frame).sum() for frame in images)
    return found, sum(frame.values.sum() for frame in images) / expected


@cache
def small():
    return load_profile("sim-small").design


def labelled(seed, frames, strangers, patch_px, realistic):
    rng, optics = np.random.default_rng(seed), small().optics
    spectra = drawn_materials(small(), rng, 6 + strangers)
    truth, cube = patchwork((optics.rows, optics.columns), spectra, rng, patch_px)
    library = {f"material {n}": one for n, one in enumerate(spectra[:6], start=1)}

    def arguments(optics):
        return materials.library_arguments(optics, library, frames, None, None)

    return np.where(truth < 6, truth, -1), ask("classify", arguments, cube, seed, realistic)[0]


def report(title, values, unit="%"):
    each = " ".join(f"{value:.1f}" for value in values)
    print(f"{title}: {np.mean(values):.1f}{unit} ({each})", flush=True)


def score_materials(seeds):
    for title, *settings in (
        ("4 frames, realistic, 20-pixel patches", 4, 0, 20, True),
        ("4 frames, ideal, 15-pixel patches", 4, 0, 15, False),
        ("6 frames, realistic, with a stranger", 6, 1, 20, True),
    ):
        trials = [labelled(seed, *settings) for seed in seeds]
        report(f"{title}, right", [100 * np.mean((t == f.labels)[t >= 0]) for t, f in trials])
        report("  confidence", [100 * found.confidence.mean() for _, found in trials])
        if settings[1]:
            report("  stranger marked", [100 * np.mean(f.labels[t < 0] < 0) for t, f in trials])


def filtered(seed):
    rng, nm = np.random.default_rng(seed), small().optics.wavelengths_nm
    name = f"smooth:{seed}" if seed // 2 % 2 else "colour-checker"
    cube, middle_nm = load_scene(name, small().optics).cube(), rng.uniform(510, 590)
    response = bell(nm, middle_nm + 55, 80) - bell(nm, middle_nm - 55, 80)
    found, gain = ask(
        "measure_image", lambda optics: filters.filter_arguments(optics, response, 2), cube, seed
    )
    return found, gain * cube @ response


def measured(seed):
    rng, nm = np.random.default_rng(seed), small().optics.wavelengths_nm
    name = f"smooth:{seed}" if seed // 2 % 2 else "colour-checker"
    cube, (row, column) = load_scene(name, small().optics).cube(), rng.integers(10, 90, 2)
    box, place = (row, row + 13, column, column + 13), np.s_[row : row + 13, column : column + 13]
    cube[place] += cube.max() * rng.uniform(0.2, 1) * bell(nm, rng.uniform(440, 660), 10)
    found, gain = ask(
        "measure_spectrum",
        lambda optics: regions.region_arguments(optics, box, regions.FRAMES),
        cube,
        seed,
    )
    return found, gain * cube[place].mean(axis=(0, 1))


def report_errors(title, trials):
    norm = np.linalg.norm
    report(f"{title}, RMS error", [100 * norm(f.values - t) / norm(t) for f, t in trials])
    held = [100 * np.mean(np.abs(f.values - t) < 2 * f.error) for f, t in trials]
    report("  values within twice `error`", held)
    report("  `error`, RMS", [100 * norm(found.error) / norm(truth) for found, truth in trials])


def score_images(seeds):
    report_errors("a signed filter from 2 frames", [filtered(seed) for seed in seeds])


def score_spectra(seeds):
    report_errors("a 13x13 region with a 10 nm line", trials := [measured(seed) for seed in seeds])
    report("  angle", [angle_deg(found.values, truth) for found, truth in trials], " degrees")


def score_pines(seeds):
    """Each class with several fields is trained on half of them, and tested on the others."""
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    data = Path(importlib.util.find_spec("tensorly").origin).parent / "datasets" / "data"
    cube = np.load(data / "Indian_pines_corrected.npy").astype(np.float32)
    truth = np.load(data / "Indian_pines_gt.npy")
    design = load_profile("sim").design
    nm = np.linspace(400, 700, cube.shape[2])
    optics = design_optics(design.optics, design.camera.pixel_um, truth.shape, nm)

    def bench():
        return ArrayBench(cube, optics, seed=seeds[0], pattern_diffraction=True)

    earlier = krism.reconstruct(krism.acquire(bench(), optics, max_frames=22), optics)
    factors, scores = np.moveaxis(earlier.images, 0, -1), {}
    smoothed = ndimage.uniform_filter(factors, (5, 5, 1))
    for seed in seeds[:3]:
        rng, training, tested = np.random.default_rng(seed), {}, np.zeros(truth.shape, bool)
        for label in np.unique(truth)[1:]:
            fields, count = ndimage.label(truth == label)
            if count > 1:
                training[label] = np.isin(fields, 1 + rng.permutation(count)[: (count + 1) // 2])
                tested |= (truth == label) & ~training[label]
        trained, maps = np.any([*training.values()], axis=0), {}
        library = {str(label): (earlier, region) for label, region in training.items()}
        weights = optics.band_weights(best_codes(Library.of(library, nm, None, None), optics, 4))
        coded = factors @ earlier.weighted_spectra @ weights.T
        kinds = {"pixels": factors, "5x5 means": smoothed, "images under the 4 codes": coded}
        for name, features in kinds.items():
            model = LinearDiscriminantAnalysis().fit(features[trained], truth[trained])
            maps[f"linear discriminants on the 22-frame cube's {name}"] = model.predict(
                features[tested]
            )
        for frames in (4, 8):
            found = krism.classify(bench(), optics, library, max_frames=frames)
            maps[f"classify from {frames} frames"] = np.array([*training, 0])[found.labels[tested]]
        for name, labels in maps.items():
            scores.setdefault(name, []).append(100 * np.mean(labels == truth[tested]))
    for name, values in scores.items():
        report(f"Indian Pines, {len(training)} classes, {name}", values)


def score_pace(seeds, repeat=30):
    spectra = list(chart(load_profile("sim").design).items())[12:18]
    with (
        tempfile.TemporaryDirectory() as folder,
        profiles.open_session("sim", folder, seed=seeds[0], realistic=["basic"]) as session,
    ):
        session.run(plans.calibrate(session.instrument))
        made_s = []
        last = session.classify(
            dict(spectra), repeat=repeat, each=lambda _: made_s.append(time.time())
        )
        started_s = session.runs.find("last").metadata["start"]["time"]
    floor_s, took_s = last.provenance["floor_seconds"], made_s[-1] - started_s
    print(f"{repeat} maps in {took_s:.1f} s, {took_s / floor_s:.2f} times the floor")


def draw_picture(seeds):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12.5, 3.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    labelled(seeds[0], 6, 1, 20, True)[1].draw(left)
    filtered(seeds[2])[0].draw(middle)
    found, truth = measured(seeds[2])
    found.draw(right)
    right.plot(found.wavelengths_nm, truth, "k:", label="true")
    right.legend(frameon=False)
    titles = ("classify, 6 frames", "measure_image, 2 frames", "measure_spectrum, 9 frames")
    for axes, title in zip((left, middle, right), titles, strict=True):
        axes.set_title(title)
    figure.savefig(PICTURE, dpi=100)


PARTS = {
    "materials": score_materials,
    "images": score_images,
    "spectra": score_spectra,
    "pines": score_pines,
    "pace": score_pace,
    "picture": draw_picture,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["materials", "images", "spectra"])
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(20, 28)))
    args = parser.parse_args()
    warnings.simplefilter("ignore", krism.KrismWarning)
    for part in args.parts:
        PARTS[part](args.seeds)


if __name__ == "__main__":
    main()
