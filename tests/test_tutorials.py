"""The notebooks run, show what their text says, and are stored small and clean."""

import json
import re
from pathlib import Path

import pytest
from optional_extras import import_extra

FOLDER = Path(__file__).parents[1] / "tutorials"
NOTEBOOKS = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
EXTRAS = {"1_deblurring": ["skimage"]}
# Without these files under PDLOPS_DATA a notebook would download them.
DATA = {
    "2_tomography": "field/tooth.h5",
    "3_coloured_noise": "field/mobil.npy",
    "6_unmixing": "pavia/UPavia_Subset.mat",
}
# What each notebook's text claims, in terms of its variables.
CLAIMS = {
    "1_deblurring": [
        "all(r.converged for r in (tuned, known, *results))",
        "abs(tuned.noise_std / noise_std - 1) < 0.1",
        "psnr(tuned.x) > max(scores.max() - 0.6, psnr(known.x), psnr(y) + 6)",
        "max(scores[0], scores[-1]) < psnr(known.x) - 2",
    ],
    "2_tomography": [
        "len(y) == 46 and r.converged and error(r.x) < 0.5 * error(fbp)",
        "r.residual / np.sqrt(y.size) > 1.3 * y[:, -20:].std()",
    ],
    "3_coloured_noise": [
        "tuned.converged and 'coloured' in tuned.message and tuned.delta > 5 * ambient",
        "np.less(*(np.linalg.norm(np.diff(x, axis=0)) / np.linalg.norm(x) "
        "for x in reversed(models.values())))",
        "np.linalg.norm(x - tuned.x.ravel()) < 0.1 * np.linalg.norm(x)",
    ],
    "4_seismic_inversion": [
        "r.converged and loose.converged",
        "error(r.x) < error(tried[weights]) < 1 < error(loose.x)",
    ],
    "5_uncertainty": [
        "covered < 0.7 and b.x.max() < truth.max()",
        "(found.low - 1e-4 <= masks @ truth).all() and (masks @ truth <= found.high).all()",
        "(found.low[[0, 2]] > 0.85 * found.high[[0, 2]]).all()",
        "(found.low[[1, 3]] < 1e-3).all() and found.high[3] > 5 * truth.max()",
    ],
    "6_unmixing": [
        "maps.converged and maps.delta < 1.001 * maps.floor",
        "agreement(maps) > agreement(alone) + 0.02",
    ],
    "7_the_paper": [
        "source.holds and starved.holds is False",
        "errors['equality'][-1] > 3 * errors['equality'].min() > 3 * errors['Morozov'][-1]",
        "all(errors['Morozov'][-1] < error(r.x) < 0.2 for r in stopped.values())",
        "all((D['Condat-Vũ'] <= first).all() and (e['accelerated PDHG'] <= second).all() "
        "for (D, e), (first, second) in studies.values())",
        "all(5 * e['accelerated PDHG'][-1] < e['Condat-Vũ'][-1] for e in studies[10][0])",
        "all(e['accelerated PDHG'][-1] > e['Condat-Vũ'][-1] for e in studies[1][0])",
    ],
}


def check_outputs(cells):
    """Return the printed text of code cells that drew pictures and gave no error or warning."""
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 3
    return "".join("".join(output.get("text", "")) for output in outputs)


def test_every_notebook_is_listed():
    assert list(CLAIMS) == NOTEBOOKS
    assert re.findall(r"\((\w+)\.ipynb\)", (FOLDER / "README.md").read_text("utf-8")) == NOTEBOOKS


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_runs_and_shows_what_it_says(name, request, tmp_path, monkeypatch):
    nbclient, nbformat = import_extra("nbclient"), import_extra("nbformat")
    for module in ["ipykernel", *EXTRAS.get(name, ())]:
        import_extra(module)
    if name in DATA:
        folder = request.getfixturevalue("data_dir")
        if not (folder / DATA[name]).is_file():
            pytest.skip(f"needs {DATA[name]} under PDLOPS_DATA")
        monkeypatch.setenv("PDLOPS_DATA", str(folder))
    monkeypatch.delenv("MPLBACKEND", raising=False)  # it would override the inline pictures
    monkeypatch.setenv("PDLOPS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    notebook.cells += [nbformat.v4.new_code_cell(f"assert {claim}") for claim in CLAIMS[name]]
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    check_outputs(notebook.cells)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_is_stored_with_small_clean_outputs(name):
    path = FOLDER / f"{name}.ipynb"
    notebook = json.loads(path.read_text("utf-8"))
    code = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    printed = check_outputs(code)
    assert not re.search(r"/\w+/\w+|\w:\\", printed), "a path of the machine that ran it"
    assert "\r" not in printed, "a progress bar"
    assert "widgets" not in notebook["metadata"]
    assert not any("execution" in cell["metadata"] for cell in code)
    assert path.stat().st_size < 320_000
