import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import spectral
from file_twins import write_envi
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

from pdlops import hsi
from pdlops.cli import job, main
from pdlops.hsi.simulate import simulated_scene

SCENE = simulated_scene((14, 12), bands=30, snr_db=50)
NAMES = ["=1+1", "a, {b}", r"$\oops$", "水", "Tile"]
PLACE = "UTM, 1, 1, 500000, 4000000, 30, 30, 13, North, WGS-84"
UNMIX = ["unmix", "scene.hdr", "--endmembers", "ends.csv", "-o", "out"]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = SCENE.cube.data.astype("f4")
    values[3, 4] = -9999
    write_envi(tmp_path, values, {"wavelength": SCENE.cube.wavelengths, "map info": f"{{{PLACE}}}"})
    table = np.c_[SCENE.cube.wavelengths / 1000, SCENE.endmembers.matrix]
    heading = ";".join(["wavelength", *NAMES])
    np.savetxt("ends.csv", table, delimiter=";", header=heading, comments="", encoding="utf-8")


@pytest.fixture
def no_figure(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr(job, "_write_figure", lambda path, *rest: path.write_bytes(b""))


def report_in(folder):
    return json.loads((folder / "report.json").read_text())


def test_unmix_writes_what_it_reports(tmp_path, capsys):
    assert main(UNMIX) == 0
    out, report = tmp_path / "out", report_in(tmp_path / "out")
    assert sorted(path.name for path in out.iterdir()) == sorted(job.OUTPUTS)
    image = spectral.open_image("out/abundances.hdr")
    maps, expected = image.open_memmap(), SCENE.abundances.copy()
    expected[3, 4] = np.nan
    assert_allclose(maps, expected, atol=0.05)
    assert image.metadata["band names"] == ["=1+1", "a; (b)", *NAMES[2:]]
    assert image.metadata["map info"] == PLACE.split(", ")
    misfit = np.linalg.norm(maps @ SCENE.endmembers.matrix.T - SCENE.cube.data, axis=2)
    assert_allclose(spectral.open_image("out/residual.hdr").read_band(0), misfit, rtol=1e-3)
    assert report["residual"] == pytest.approx(np.sqrt(np.nansum(misfit**2)), rel=1e-3)
    assert (report["format_version"], report["converged"], report["names"]) == (1, True, NAMES)
    assert report["cube"]["valid_pixels"] == 14 * 12 - 1
    assert_allclose(hsi.load_endmembers("out/endmembers.csv").matrix, SCENE.endmembers.matrix)
    assert imread(out / "abundances.png").std() > 0.1
    printed = capsys.readouterr()
    assert f"{report['delta']:.7g}" in printed.out
    assert report["message"] in printed.out
    assert not printed.err


def test_demo_in_a_new_process(tmp_path):
    done = subprocess.run([sys.executable, "-m", "pdlops", "demo"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Simulated" in done.stdout
    report = report_in(tmp_path / "out/demo")
    assert report["simulated"]
    assert report["abundance_error"] < 0.1


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--delta floor --no-sum-to-one", {"delta": "floor", "sum_to_one": False}),
        ("--delta 0.2 --prior tv --tol 1e-3", {"delta": 0.2, "prior": "tv", "tol": 1e-3}),
        ("--method entropic --niter 9 --alpha 2", {"method": "entropic", "niter": 9, "alpha": 2}),
    ],
)
def test_flags_reach_the_solver(no_figure, capsys, flags, options):
    assert main([*UNMIX, "--quiet", *flags.split()]) == 0
    direct = hsi.unmix(hsi.load_cube("scene.hdr"), SCENE.endmembers, **options)
    assert_allclose(hsi.load_cube("out/abundances.hdr").data, direct.abundances, atol=1e-6)
    assert capsys.readouterr() == ("", "")


def test_an_unconverged_run_writes_its_files_and_fails(no_figure, tmp_path, capsys):
    assert main([*UNMIX, "--delta", "1", "--niter", "1"]) == 3
    report = report_in(tmp_path / "out")
    assert (report["converged"], report["status"]) == (False, "max_iterations")
    assert "not converged" in capsys.readouterr().err


def test_the_scale_message_names_the_flag_that_mends_it(no_figure, tmp_path, capsys):
    np.save("counts.npy", 1e4 * SCENE.cube.data)
    command = ["unmix", "counts.npy", *UNMIX[2:], "--select", "tile", "#1", "#2"]
    assert main(command) == 1
    assert "--endmember-scale 10000" in capsys.readouterr().err
    assert main([*command, "--endmember-scale", "10000"]) == 0
    assert report_in(tmp_path / "out")["names"] == ["Tile", *NAMES[:2]]


def test_existing_outputs_stop_the_run_before_it_reads(no_figure, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    for name in ("residual.img", "brightness.hdr"):
        (tmp_path / "out" / name).write_text("keep")
    assert main(["unmix", "absent.hdr", *UNMIX[2:]]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "out/residual.img").read_text() == "keep"
    assert main([*UNMIX, "--overwrite"]) == 0
    assert (tmp_path / "out/brightness.hdr").read_text() == "keep"
    assert main([*UNMIX[:3], "out/endmembers.csv", "-o", "out", "--overwrite"]) == 1
    assert "is an input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("failure", "code"), [(OSError(28, "No space"), 1), (KeyboardInterrupt, 130)]
)
def test_a_late_failure_leaves_the_earlier_run(no_figure, tmp_path, monkeypatch, failure, code):
    def fail(*arguments):
        raise failure

    main(UNMIX)
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    monkeypatch.setattr(job, "_write_figure", fail)
    assert main([*UNMIX, "--overwrite", "--delta", "1"]) == code
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


@pytest.mark.parametrize("refused", ["source", "target"])
@pytest.mark.parametrize("name", ["abundances.img", "residual.img", "report.json"])
def test_a_file_that_cannot_be_replaced_leaves_the_earlier_run(
    no_figure, tmp_path, monkeypatch, capsys, name, refused
):
    def replace(source, target):
        if {"source": source, "target": target}[refused] == Path("out", name):
            raise PermissionError(13, "Access is denied")
        os.replace(source, target)  # noqa: PTH105

    main(UNMIX)
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    monkeypatch.setattr(Path, "replace", replace)
    assert main([*UNMIX, "--overwrite", "--delta", "floor", "--fractions"]) == 1
    assert f"{name} cannot be replaced" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ([], 2, "required"),
        (["unmix", "scene.hdr", "-o", "out"], 2, "--endmembers --labels"),
        ([*UNMIX, "--delta", "small"], 2, "not a number"),
        ([*UNMIX, "--delta", "-1"], 1, "delta must be"),
        ([*UNMIX, "--delta", "1e-9"], 1, "floor"),
        ([*UNMIX, "--select", "tiles"], 1, "'Tile'"),
        ([*UNMIX, "--key", "Y"], 1, "only MATLAB"),
        ([*UNMIX, "--labels-key", "gt"], 1, "only with --labels"),
        ([*UNMIX, "--endmember-scale", "0"], 1, "positive"),
        ([*UNMIX[:-1], "ends.csv"], 1, "is a file"),
        (["unmix", "absent.hdr", *UNMIX[2:]], 1, "absent.hdr does not exist"),
        (["unmix", ".", *UNMIX[2:]], 1, "is a folder"),
        (["unmix", "scene.hdr", "--labels", "scene.img", "-o", "out"], 1, "30 bands"),
    ],
)
def test_bad_input_is_one_line(tmp_path, capsys, arguments, code, message):
    assert main(arguments) == code
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert line.startswith("pdlops: error: ")
    assert message in line
    assert not printed.out
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("chosen", [[0, 1, 2, 3, 4, 0], list(range(5)) * 7])
def test_duplicate_endmembers_and_more_than_bands_still_fit(no_figure, chosen):
    np.save("ends.npy", SCENE.endmembers.matrix[:, chosen])
    assert main([*UNMIX[:3], "ends.npy", "-o", "out"]) == 0
    maps = np.asarray(hsi.load_cube("out/abundances.hdr").data)
    merged = maps @ np.eye(5)[chosen]
    assert np.nanmax(np.abs(merged - SCENE.abundances)) < 0.05


def test_pavia(data_dir, no_figure, tmp_path):
    crop = str(data_dir / "pavia/UPavia_Subset.mat")
    assert main(["unmix", crop, "--labels", crop, "-o", "out"]) == 0
    report = report_in(tmp_path / "out")
    assert report["floor"] / 8000 == pytest.approx(34.3, abs=0.05)
    assert_array_equal(report["names"][:3], ["Asphalt", "Meadows", "Trees"])


def test_a_second_demo_leaves_the_first_alone(tmp_path):
    assert [main(["demo", "-q", "--seed", seed]) for seed in "12"] == [0, 0]
    seeds = [report_in(tmp_path / "out" / name)["inputs"]["seed"] for name in ("demo", "demo-2")]
    assert seeds == [1, 2]


def test_fractions_for_a_scene_whose_brightness_varies(no_figure, tmp_path, capsys):
    light = np.linspace(0.3, 1.2, 14)[:, None] * np.ones(12)
    np.save("shaded.npy", light[:, :, None] * SCENE.cube.data)
    command = ["unmix", "shaded.npy", *UNMIX[2:], "--delta", "floor", "--overwrite"]
    assert main([*command, "--fractions"]) == 0
    assert_allclose(hsi.load_cube("out/abundances.hdr").data, SCENE.abundances, atol=0.1)
    assert_allclose(spectral.open_image("out/brightness.hdr").read_band(0), light, rtol=0.1)
    report = report_in(tmp_path / "out")
    assert report["mean_brightness"] == pytest.approx(0.75, rel=0.02)
    assert not report["warnings"]
    assert main(command) == 0
    (warning,) = report_in(tmp_path / "out")["warnings"]
    assert "--fractions" in warning
    assert f"warning   {warning}" in capsys.readouterr().out
    assert not list((tmp_path / "out").glob("brightness*"))


def test_flags_that_describe_the_input(no_figure, tmp_path):
    pixels = SCENE.cube.data.reshape(-1, 30).copy()
    pixels[:, [0, 1, 15]] *= 3
    np.save("pixels.npy", pixels)
    np.savetxt("nm.txt", SCENE.cube.wavelengths)
    lines = [["type", "kind", *SCENE.cube.wavelengths]]
    lines += [["any", f"k{i}", *row] for i, row in enumerate(SCENE.endmembers.matrix.T)]
    np.savetxt("rows.csv", lines, "%s", ",")
    command = (
        "unmix pixels.npy --shape 14 12 --wavelengths nm.txt --drop-bands 1-2 1400-1450nm "
        "--endmembers rows.csv --names-column kind -o out"
    )
    assert main(command.split()) == 0
    report = report_in(tmp_path / "out")
    assert (report["cube"]["unused_bands"], report["names"][0]) == ([1, 2, 16], "k0")
    assert_allclose(hsi.load_cube("out/abundances.hdr").data, SCENE.abundances, atol=0.05)


@pytest.mark.parametrize(
    "words",
    [
        "turned.npy --endmembers 0.npy 1.npy 2.npy",
        "--endmembers 0.npy 1.npy 2.npy turned.npy",
        "--endmembers 0.npy --endmembers 1.npy --endmembers 2.npy turned.npy",
        "turned.npy --endmembers 0.npy short.npy 1.npy 2.npy --select #1 #3 #4",
    ],
)
def test_endmember_files_as_the_shell_lists_them(tmp_path, no_figure, words):
    np.save("turned.npy", SCENE.cube.data.transpose(2, 0, 1))
    np.save("short.npy", np.ones(7))
    for i in range(3):
        np.save(f"{i}.npy", SCENE.endmembers.matrix[:, i])
    assert main(["unmix", *words.split(), "--band-axis", "0", "--delta", "floor", "-o", "out"]) == 0
    assert report_in(tmp_path / "out")["inputs"]["cube"] == "turned.npy"
    used = hsi.load_endmembers("out/endmembers.csv")
    assert_allclose(used.matrix, SCENE.endmembers.matrix[:, :3])


def test_a_lone_endmember_file_is_not_the_cube(capsys):
    assert main(["unmix", "--endmembers", "ends.csv", "-o", "out"]) == 2
    assert "required: CUBE" in capsys.readouterr().err


def test_prune_reports_what_it_kept(tmp_path, capsys, no_figure):
    ends = SCENE.endmembers.matrix
    others = np.random.default_rng(0).uniform(0.1, 0.4, (len(ends), 3))
    np.save("library.npy", np.c_[others, ends, ends[:, 0]])
    assert main([*UNMIX[:3], "library.npy", "-o", "out", "--prune"]) == 0
    report = report_in(tmp_path / "out")
    pruning = report["pruning"]
    assert [each["name"] for each in pruning["kept"]] == report["names"]
    assert {each["position"] for each in pruning["kept"]} in ({4, 5, 6, 7, 8}, {5, 6, 7, 8, 9})
    (call,) = pruning["close_calls"]
    assert {call["kept"]["position"], call["rival"]["position"]} == {4, 9}
    assert (pruning["library_size"], report["inputs"]["prune"]) == (9, True)
    assert capsys.readouterr().out.count("Close calls") == 1
    assert "Close calls" in report["warnings"][0]
