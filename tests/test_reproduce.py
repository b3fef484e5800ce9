"""``pdlops reproduce`` on shortened protocols, against plain transcriptions of the paper."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import pdlops
from pdlops import datasets, hsi
from pdlops.cli import main
from pdlops.experiments import accelerated, sparse, unmixing
from pdlops.experiments.problem import SparseProblem, finish
from pdlops.experiments.report import Report, select

SHORT = {
    sparse: {
        "niter": 400,
        "source_niter": 2000,
        "table_deltas": (4.5, 6.0),
        "curve_deltas": (8.0,),
    },
    accelerated: {
        "gamma": 0.3,
        "niter": 150,
        "source_niter": 2000,
        "levels_spared": 0,
        "basic_deltas": (1.0, 0.1),
        "accelerated_deltas": (1.0, 0.1),
    },
    unmixing: {"truth_niter": 20, "niter": 12, "records": 5},
}
NAMES = {1: "Asphalt", 2: "Meadows", 3: "Gravel", 4: "Trees"}


def stand_in(rows, cols, *, is_crop):
    """A scene like Pavia's, but generated."""
    rng = np.random.default_rng(0)
    labels = rng.integers(1, 5, (rows, cols))
    counts = rng.integers(500, 4000, (5, 56), np.uint16)[labels]
    counts += rng.integers(0, 200, counts.shape, np.uint16)
    labelled = hsi.Labels(labels, names=NAMES)
    return datasets.Scene(hsi.Cube(counts), labelled, is_crop, "a stand-in", "Generated")


def shorten(patch):
    for module, changes in SHORT.items():
        patch.setattr(module, "PAPER", replace(module.PAPER, **changes))


def read(folder, name):
    table = np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True, dtype=None)
    return {key: table[key] for key in table.dtype.names}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The output of one run of everything."""
    folder = tmp_path_factory.mktemp("reproduce")
    with pytest.MonkeyPatch.context() as patch:
        shorten(patch)
        patch.setattr(datasets, "pavia_university", lambda download: stand_in(9, 7, is_crop=True))
        assert main(["reproduce", "--seeds", "3", "-o", str(folder), "-q"]) == 0
    return folder


@pytest.fixture
def quick(monkeypatch):
    """Replace the two sparse experiments by ones that only write a summary."""
    for module in (sparse, accelerated):
        name = module.__name__.rpartition(".")[2]
        report = Report(name, [f"{name} is done"], {}, {})
        monkeypatch.setattr(module, "run", lambda *_, report=report, **__: report)
        monkeypatch.setattr(module, "OUTPUTS", (f"{name}_summary.txt",))


def test_every_picture_has_its_numbers(folder):
    assert {path.name for path in folder.iterdir()} == {
        name for module in SHORT for name in module.OUTPUTS
    }
    pictures = list(folder.glob("*.png"))
    assert len(pictures) == 12
    for picture in pictures:
        assert imread(picture)[:, :, :3].std() > 0.05
        assert len(picture.with_suffix(".csv").read_text().splitlines()) > 2


def test_the_problem_is_the_papers():
    problem = SparseProblem.draw(5)
    assert problem.matrix.shape == (100, 100) and np.count_nonzero(problem.solution) == 15
    assert np.linalg.norm([problem.solution, problem.noise], axis=1) == pytest.approx([20, 1])


def transcribed(K, y, radius, niter):
    """The paper's iteration for the l1 norm: the averaged primal iterates, and the last dual."""
    step, u, v, iterates = 0.9 / np.linalg.norm(K, 2), np.zeros(100), np.zeros(100), []
    for _ in range(niter):
        old, z = u, u - step * K.T @ v
        u = np.sign(z) * np.maximum(abs(z) - step, 0)
        z = v + step * (K @ (2 * u - old) - y)
        v = max(1 - step * radius / np.linalg.norm(z), 0) * z
        iterates.append(u)
    return np.cumsum(iterates, axis=0) / np.arange(1, niter + 1)[:, None], v


def test_the_table(folder):
    medians, seeds = read(folder, "equality_vs_morozov"), read(folder, "equality_vs_morozov_seeds")
    assert list(medians) == ["delta", "equality_n", "equality_error", "morozov_n", "morozov_error"]
    for key, column in medians.items():
        np.testing.assert_allclose(column, np.median(seeds[key].reshape(3, 2), axis=0))
    for seed in range(3):
        problem = SparseProblem.draw(seed)
        K, exact = problem.matrix, problem.matrix @ problem.solution
        slope, row = K.T @ transcribed(K, exact, 0, 2000)[1], select(seeds, seed=seed, delta=6.0)
        for name, radius in (("equality", 0), ("morozov", 6.0)):
            means = transcribed(K, exact + 6 * problem.noise, radius, 400)[0]
            errors = (abs(means).sum(axis=1) + means @ slope)[20:]
            assert row[f"{name}_n"] == errors.argmin() + 21
            assert row[f"{name}_error"] == pytest.approx(errors.min(), rel=1e-5)


def test_the_source_condition_is_shown_to_hold(folder):
    table = read(folder, "sparse_source_condition")
    on = table["sign"] != 0
    np.testing.assert_allclose(table["minus_adjoint_source"][on], table["sign"][on], atol=1e-6)
    assert abs(table["minus_adjoint_source"]).max() <= 1 + 1e-6


def test_acceleration_and_rates(folder):
    table, problem = read(folder, "accelerated_bounds"), SparseProblem.draw(0)
    assert (table["basic_bregman"] < table["basic_bound"]).all()
    assert (table["accelerated_squared_error"] < table["accelerated_bound"]).all()
    K, step = problem.matrix, problem.step_size
    y = K @ problem.solution + 0.1 * problem.noise
    x = pdlops.accelerated_pdhg(K, y, pdlops.ElasticNet(0.3), tau=step, sigma=step, niter=150).x
    signal = read(folder, "accelerated_reconstruction")["reconstruction"]
    np.testing.assert_allclose(signal, x, rtol=1e-6)
    squared = np.sum((x - problem.solution) ** 2)
    assert table["accelerated_squared_error"][-1] == pytest.approx(squared)

    rates, slopes = read(folder, "accelerated_rates"), read(folder, "accelerated_slopes")
    assert (rates["error"] < rates["bound"]).all()
    np.testing.assert_allclose(
        slopes["slope"], np.log10(rates["error"][::2] / rates["error"][1::2])
    )
    assert (slopes["slope"] > 0.95).all()


@pytest.mark.parametrize("constraint", ["equality", "morozov"])
@pytest.mark.parametrize("alpha", [0, 1])
def test_unmixing_agrees_with_the_general_solver(folder, constraint, alpha):
    protocol = replace(unmixing.PAPER, **SHORT[unmixing])
    data = unmixing.simulate(stand_in(9, 7, is_crop=True), protocol)
    Op, truth = pdlops.Endmember(data.matrix, (9, 7)), data.truth.transpose(2, 0, 1)
    G = pdlops.SquaredGradient(Op.dims, alpha=alpha, axes=(1, 2))
    case = {"constraint": constraint, "alpha": alpha, "iterate": "averaged"}
    best = select(read(folder, "unmixing_best"), **case)
    result = pdlops.condat_vu(
        Op,
        data.noisy.transpose(2, 0, 1),
        pdlops.Simplex(),
        smooth=G,
        geometry=pdlops.Entropy(),
        delta=data.delta * (constraint == "morozov"),
        sigma=0.5,
        niter=best["step"][0],
    )
    error = result.x_avg - truth
    assert best["relative_error"] == pytest.approx(np.linalg.norm(error) / np.linalg.norm(truth))
    assert best["bregman"] == pytest.approx(G(error))
    assert best["residual"] == pytest.approx(result.history["residual_avg"][-1])
    criterion = "bregman" if alpha else "relative_error"
    assert best[criterion] == select(read(folder, "unmixing_convergence"), **case)[criterion].min()
    trees = read(folder, "unmixing_maps_averaged")[f"trees_{constraint}_alpha{alpha}"]
    np.testing.assert_allclose(trees, result.x_avg[3].ravel(), rtol=1e-6)


def test_the_whole_scene_gives_a_patch(monkeypatch):
    scene = stand_in(610, 340, is_crop=False)
    protocol = replace(unmixing.PAPER, truth_niter=30, niter=2)
    data = unmixing.simulate(scene, protocol)
    assert (data.truth.argmax(axis=2) + 1 == scene.labels.values[235:363, 65:193]).all()
    assert data.truth.min() >= 0.05 / 1.2 and data.truth.sum(axis=2) == pytest.approx(1)
    noise = np.linalg.norm(data.noisy - data.truth @ data.matrix.T)
    assert noise == pytest.approx(data.delta) == 0.01 * np.linalg.norm(data.clean)
    monkeypatch.setattr(unmixing.draw, "maps", lambda *_: Figure())
    report = unmixing.run(protocol, scene)
    assert "rows 235:363, columns 65:193 of a stand-in" in report.summary[0]
    assert report.tables["unmixing_maps_current"]["trees_truth"].size == 128 * 128


def test_the_real_crop(data_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("PDLOPS_CACHE", str(tmp_path))
    scene = datasets.pavia_university()
    data = unmixing.simulate(scene, replace(unmixing.PAPER, truth_niter=1))
    assert ("crop" in data.origin) == scene.is_crop
    assert np.linalg.cond(data.matrix) == pytest.approx(675 if scene.is_crop else 1812, rel=0.01)


def test_missing_data_costs_no_other_output(quick, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PDLOPS_DATA", str(tmp_path / "none"))
    monkeypatch.setenv("PDLOPS_CACHE", str(tmp_path / "none"))
    assert main(["reproduce", "-o", str(tmp_path / "out")]) == 1
    output = capsys.readouterr()
    assert "sparse is done" in output.out
    assert "pdlops reproduce unmixing --download" in output.err and "PDLOPS_DATA" in output.err
    written = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert written == ["accelerated_summary.txt", "sparse_summary.txt"]


def test_a_file_in_the_way_stops_all_work_unless_overwritten(quick, tmp_path, capsys):
    old = tmp_path / "accelerated_summary.txt"
    old.write_text("old")
    assert main(["reproduce", "-o", str(tmp_path)]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [old] and old.read_text() == "old"
    assert main(["reproduce", "accelerated", "-o", str(tmp_path), "--overwrite", "-q"]) == 0
    assert list(tmp_path.iterdir()) == [old] and old.read_text() == "accelerated is done\n"
    assert not capsys.readouterr().out


def test_ctrl_c_inside_a_solver_writes_no_partial_experiment(quick, tmp_path, monkeypatch):
    def interrupt(x):
        raise KeyboardInterrupt

    def run(*_, **__):
        solver = SparseProblem.draw(0).solver(pdlops.CondatVu, pdlops.L1(), 1.0, "equality")
        solver.callback = interrupt
        finish(solver)

    monkeypatch.setattr(accelerated, "run", run)
    assert main(["reproduce", "-o", str(tmp_path)]) == 130
    assert [path.name for path in tmp_path.iterdir()] == ["sparse_summary.txt"]


@pytest.mark.parametrize("option", [["--seeds", "0"], ["--noise", "0"], ["--noise", "nan"]])
def test_bad_options(tmp_path, capsys, option):
    assert main(["reproduce", "-o", str(tmp_path / "out"), *option]) == 1
    assert option[0] in capsys.readouterr().err and not (tmp_path / "out").exists()
