"""The manual's notebook, in a real kernel."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
CHECKS = """
at_centres = [unmixed.abundances[centre] for centre in centres.values()]
assert np.allclose(at_centres, np.eye(3), atol=0.15), at_centres
assert spectra[:, cube.wavelengths_nm.searchsorted([450, 530, 650])].argmax(0).tolist() == [0, 1, 2]
assert np.allclose(readings["photodiode"], np.exp(-0.5))
assert len(readings["stage"]) >= cube.provenance["frames"]
assert series.stage.values.tolist() == [0, 1]
assert not cube.warnings, cube.warnings

# The session is calibrated, so this is the place to try a white reference, after and before.
RE(white_reference(instrument))
late, live = replay(uids[0], reflectance=True), session.acquire(reflectance=True)
assert (late.units, live.units) == ("reflectance", "reflectance")
red = [one.spectrum(*centres["red"], 2) for one in (late, live)]
red = [np.interp([500, 650], cube.wavelengths_nm, spectrum) for spectrum in red]
# The chart's red patch reflects 5% and 64% there.
assert np.allclose(red, [0.05, 0.64], atol=0.1), red
"""


@pytest.mark.slow
def test_the_notebook_goes_from_start_up_to_an_unmixed_map(
    after_calibrating, tmp_path, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "docs/tutorials/experiment.ipynb", as_version=4)
    # The tutorial has calibrated the same bench, so only the last step is taken again.
    (calibration,) = (cell for cell in notebook.cells if "RE(calibrate(" in cell.source)
    calibration.source = calibration.source.replace("))", ', start="verification"))')
    checks = nbformat.v4.new_code_cell(CHECKS)
    notebook.cells.insert(-1, checks)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    drawing = [cell for cell in notebook.cells if re.search(r"show\(|plot\(", cell.source)]
    drawing = [cell for cell in drawing if cell.cell_type == "code"]
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in cell.outputs[-1].get("data", ()) for cell in drawing) == 4
    assert "White reference: passed" in "".join(output.get("text", "") for output in checks.outputs)
    assert not [output for output in outputs if "Traceback" in output.get("text", "")]
