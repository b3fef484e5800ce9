"""``mpiexec -n N pdlops unmix`` against the command in one process."""

import json

import numpy as np
import pytest
from ecosystem import mpi_commands
from ecosystem.launch import mpiexec
from matplotlib.image import imread

from pdlops.cli import job, main
from pdlops.hsi.simulate import simulated_scene

ROWS, COLS = 23, 18
SPECTRA = "cube.npy --endmembers ends.npy"
RUNS = {
    "labels": "cube.npy --labels labels.npy",
    "given": f"{SPECTRA} --delta {{delta}} -q",
    "floor": f"{SPECTRA} --delta floor --no-sum-to-one -q",
    "fractions": f"{SPECTRA} --fractions --drop-bands 2 --delta floor -q",
    "flat": f"{SPECTRA} --delta 1e4 -q",
    "tv": f"{SPECTRA} --prior tv --delta {{delta}} --tol 1e-3 -q",
    "entropic": f"{SPECTRA} --method entropic --niter 30 --delta {{delta}} -q",
    "unfinished": f"{SPECTRA} --delta {{delta}} --niter 3 -q",
    "tiles": "large.npy --endmembers ends.npy -q",
    "tuned": "wide.npy --endmembers lacking.npy --delta tuned -q",
    "pruned": "half.npy --endmembers library.npy --prune --delta floor -q",
    "half": "half.npy --labels labels.npy -q",
}
REFUSED = {
    "below the floor": f"{SPECTRA} --delta 1e-6 -o none",
    "already exists": f"{SPECTRA} -o labels",
    "different arguments": f"{SPECTRA} -o none{{rank}}",
    "all 414 pixels are fill": "empty.npy --endmembers ends.npy -o none",
}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The input files, and beside them the results of one process."""
    folder = tmp_path_factory.mktemp("scene")
    scene = simulated_scene((ROWS, COLS), bands=12)
    clean = scene.abundances @ scene.endmembers.matrix.T
    cube = np.array(scene.cube.data, float)
    delta = 1.2 * np.linalg.norm(cube - clean)
    # A wall cuts off a region that spans all ranks; a U is joined only on the last rank.
    cube[:, 3], cube[:20, 10], cube[11, 5:8], cube[:, :, 4] = np.nan, np.nan, np.nan, np.nan
    cube[:, :, 7] = -0.01  # a band of fill
    large = np.array(simulated_scene((ROWS, 760), bands=12).cube.data)
    half = np.where(np.arange(ROWS)[:, None, None] < 13, np.nan, cube)
    arrays = {"cube": cube, "unreadable": cube, "half": half, "large": large}
    arrays |= {"empty": np.full_like(cube, np.nan), "ends": scene.endmembers.matrix}
    arrays["library"] = np.c_[scene.endmembers.matrix, np.random.default_rng(0).random((12, 3))]
    wide = simulated_scene((ROWS, COLS), bands=32)
    speckle = np.random.default_rng(0).uniform(0.9, 1.1, (ROWS, COLS, 1))
    arrays |= {"wide": speckle * np.array(wide.cube.data), "lacking": wide.endmembers.matrix[:, 1:]}
    for name, values in (arrays | {"labels": 1 + scene.abundances.argmax(axis=2)}).items():
        np.save(folder / name, values)
    runs = {name: f"unmix {line.format(delta=delta)} -o {name}" for name, line in RUNS.items()}
    codes = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name, line in runs.items():
            codes[name] = main(line.split())
            patch.setattr(job, "_write_figure", mpi_commands.no_figure)
    assert codes == dict.fromkeys(RUNS, 0) | {"unfinished": 3}
    return folder, runs, codes


def assert_same_files(found, expected):
    assert sorted(path.name for path in found.iterdir()) == sorted(
        path.name for path in expected.iterdir()
    )
    for name in (path.stem for path in expected.glob("*.img")):
        ours, theirs = (np.fromfile(f / f"{name}.img", np.float32) for f in (found, expected))
        np.testing.assert_allclose(ours, theirs, atol=1e-5, err_msg=f"{found.name}: {name}")
        assert (found / f"{name}.hdr").read_text() == (expected / f"{name}.hdr").read_text()
    ours, theirs = (json.loads((f / "report.json").read_text()) for f in (found, expected))
    for key in ("status", "niter", "names", "notes", "cube"):
        assert ours[key] == theirs[key], (found.name, key)
    for key in ("delta", "floor", "residual", "noise", "mean_abundances"):
        np.testing.assert_allclose(ours[key] or 0, theirs[key] or 0, 1e-6, err_msg=found.name)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_write_what_one_process_does(ranks, reference, tmp_path, monkeypatch):
    expected, runs, codes = reference
    for source in expected.glob("*.npy"):
        (tmp_path / source.name).symlink_to(source)
    monkeypatch.chdir(tmp_path)
    lines = runs | {words: f"unmix {line}" for words, line in REFUSED.items()}
    if ranks == 2:
        lines["crash"] = "unmix unreadable.npy --endmembers ends.npy -o none"
    commands = json.dumps({name: line.split() for name, line in lines.items()})
    finished = mpiexec(ranks, mpi_commands.__file__, tmp_path, commands)

    for rank in range(ranks):
        own_codes, rows_read = json.loads((tmp_path / f"{rank}.json").read_text())
        assert own_codes == codes | dict.fromkeys(REFUSED, 1), finished.stderr
        assert rows_read == list(range(rank * ROWS // ranks, (rank + 1) * ROWS // ranks))
    for name in RUNS:
        assert_same_files(tmp_path / name, expected / name)
    pictures = [imread(folder / "labels" / "abundances.png") for folder in (tmp_path, expected)]
    np.testing.assert_allclose(*pictures, atol=0.02)

    assert finished.stdout.count("wrote ") == 1
    assert [finished.stderr.count(words) for words in REFUSED] == [1] * len(REFUSED)
    assert not list(tmp_path.glob("none*"))
    assert (finished.returncode != 0) == (ranks == 2)
    assert ("pdlops: error: the disk of one rank is gone" in finished.stderr) == (ranks == 2)
