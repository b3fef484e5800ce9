"""Saves that fail or are killed, and compiled code that is out of date."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
from pylops.optimization.callback import Callbacks

import pdlops

A = np.random.default_rng(0).standard_normal((10, 30))


def run(path, niter):
    options = {"niter": niter, "checkpoint": path, "checkpoint_every": 0}
    return pdlops.condat_vu(A, A[:, 0], pdlops.L1(), callbacks=[Callbacks()], **options)


def test_failed_saves_warn_once_and_a_later_one_succeeds(tmp_path, monkeypatch):
    replace, calls = Path.replace, []

    def held_for_a_while(draft, target):
        calls.append(target)
        if len(calls) in (2, 3):
            raise PermissionError(13, "Access is denied")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", held_for_a_while)
    with pytest.warns(UserWarning, match="could not be saved at step 2.*denied") as caught:
        run(tmp_path / "run.npz", 6)
    assert len(caught) == 1 and [each.name for each in tmp_path.iterdir()] == ["run.npz"]
    assert run(tmp_path / "run.npz", 0).niter == 6


def test_a_run_removes_the_drafts_of_its_own_file_only(tmp_path):
    others = [".other.0123abcd.npz", ".run[1].notes.npz", ".run[1].b.0123abcd.npz"]
    for name in [*others, ".run[1].0123abcd.npz"]:
        (tmp_path / name).touch()
    run(tmp_path / "run[1].npz", 1)
    assert {each.name for each in tmp_path.iterdir()} == {*others, "run[1].npz"}


def test_a_cached_kernel_follows_a_change_in_a_file_that_it_calls(tmp_path, monkeypatch):
    source = "from pdlops._runtime.jit import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"
    (tmp_path / "caller.py").write_text(source.format("from callee import g", "f", "g()"))
    monkeypatch.syspath_prepend(tmp_path)
    found = []
    for number in 1, 1, 22:
        (tmp_path / "callee.py").write_text(source.format("", "g", number))
        importlib.invalidate_caches()
        f = importlib.import_module("caller").f
        found.append((f(), bool(f.stats.cache_hits)))
        del sys.modules["caller"], sys.modules["callee"]
    assert found == [(1, False), (1, True), (22, False)]
