from dataclasses import replace

import pytest

import krism
from krism.array_bench import ArrayBench
from krism.instrument.design import PanelDesign
from krism.instrument.liquid_crystal import PanelResponse


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("lanczos", {}),
        ("rowcol", {}),
        ("scan", {}),
        ("hadamard", {}),
        ("multiplexed", {"steps": 96}),
    ],
)
@pytest.mark.slow
def test_colour_in_the_panel_and_the_paths_costs_a_rival_little(patches, method, arguments):
    cube, ideal = patches
    nm = ideal.wavelengths_nm
    panel = PanelResponse.nominal(PanelDesign(half_waves=1.0), nm).colour(0, 255)
    real = replace(ideal, panel=panel, spectrum_gain=1 - 0.4 * ((nm - 550) / 150) ** 2)

    def psnr(bench_optics, optics):
        frames = krism.acquire(ArrayBench(cube, bench_optics), ideal, method=method, **arguments)
        estimator = "ritz" if method == "lanczos" else None
        return krism.psnr(cube, krism.reconstruct(frames, optics, estimator=estimator))

    assert psnr(real, real) > psnr(ideal, ideal) - 1
    if method != "hadamard":  # its codes are nearly all black or white
        assert psnr(real, ideal) < psnr(real, real) - 0.3


@pytest.mark.parametrize("flicker", [1e-4, 0.02])
def test_multiplexed_spectra_warn_of_a_flicker_that_drowns_them(patches, flicker):
    cube, optics = patches[0], replace(patches[1], flicker=flicker)
    frames = krism.acquire(ArrayBench(cube, optics), optics, method="multiplexed", steps=64)
    found = krism.reconstruct(frames, optics)
    assert any("flicker" in warning for warning in found.warnings) == (flicker > 0.01)
