"""A missing optional library is an error that names the command to install it."""

import importlib
import re
import sys
import tomllib
from pathlib import Path

import pytest

from pdlops.cli import main

EXTRAS = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"][
    "optional-dependencies"
]


@pytest.mark.parametrize(
    ("adapter", "library", "extra"),
    [
        ("pdlops.functionals.pyproximal", "pyproximal", "pyproximal"),
        ("pdlops.operators.odl", "odl", "odl"),
        ("pdlops.operators.layout", "pylops_mpi", "mpi"),
    ],
)
def test_an_adapter_without_its_library(adapter, library, extra, monkeypatch):
    assert EXTRAS[extra][0].startswith(library.replace("_", "-"))
    monkeypatch.delitem(sys.modules, adapter, raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=re.escape(f'pip install ".[{extra}]"')):
        importlib.import_module(adapter)


def test_mpiexec_without_mpi4py(monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    command = ["unmix", "cube.npy", "--labels", "labels.npy", "-o", str(tmp_path)]
    assert main(command) == 1
    assert 'pip install ".[mpi]"' in capsys.readouterr().err
    monkeypatch.setenv("PDLOPS_MPI", "0")
    assert main(command) == 1
    assert "cube.npy does not exist" in capsys.readouterr().err


def test_a_geotiff_without_rasterio(monkeypatch, capsys, tmp_path):
    (tmp_path / "cube.tif").write_bytes(b"II*\0" + bytes(100))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert main(["unmix", str(tmp_path / "cube.tif"), "--labels", "x", "-o", str(tmp_path)]) == 1
    assert 'pip install ".[geotiff]"' in capsys.readouterr().err
