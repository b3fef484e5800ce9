"""Progress bars show on terminals and in notebooks, and nowhere else."""

import contextlib
import io
import os
import subprocess
import sys
import types

import numpy as np
import pytest
from optional_extras import import_extra

import pdlops
from pdlops._runtime.progress import progress_bar

SOLVE = "pdlops.condat_vu(np.eye(2), [1.0, 2.0], pdlops.L1(), niter=50, show={})"
BAR = "0/50"


def solve(show=True):
    return pdlops.condat_vu(np.eye(2), [1.0, 2.0], pdlops.L1(), niter=50, show=show)


def visible(text):
    """Return the lines that remain once carriage returns have done their overwriting."""
    lines = []
    for line in text.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return "\n".join(lines)


@pytest.mark.parametrize("show", [True, False])
def test_a_terminal_gets_a_bar_that_erases_itself(show):
    termios = pytest.importorskip("termios", reason="needs a pseudo-terminal")
    screen, device = os.openpty()
    termios.tcsetwinsize(device, (24, 80))
    with os.fdopen(device, "w", encoding="utf-8") as terminal, os.fdopen(screen, "rb", 0) as reader:
        with contextlib.redirect_stderr(terminal):
            solve(show)
        print("end", file=terminal, flush=True)
        drawn = b""
        while not drawn.endswith(b"\n"):
            drawn += reader.read(4096)
    assert (BAR in drawn.decode()) == show
    assert visible(drawn.decode()) == "end\n"


def test_a_log_gets_the_summary_and_no_bar_even_with_ipykernel_imported(capsys):
    import_extra("ipykernel.iostream")
    solve()
    out, err = capsys.readouterr()
    assert "Took all 50 steps" in out
    assert "\r" not in out
    assert err == ""


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [None, closed(), types.SimpleNamespace(write=len, flush=int)])
def test_a_run_needs_no_working_stderr(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    assert solve().niter == 50


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("delay", [0.0, 1e6])
def test_a_delayed_bar_leaves_no_trace_of_a_short_run(delay):
    with contextlib.redirect_stderr(Terminal()) as screen, progress_bar(9, "x", delay=delay) as bar:
        bar.set_postfix_str("gap", refresh=False)
        bar.update(3)
    assert bool(screen.getvalue()) == (not delay)


def test_a_bar_starts_no_thread_and_leaves_the_start_method_open():
    code = (
        "import multiprocessing, sys, threading\n"
        "from pdlops._runtime.progress import progress_bar\n"
        "sys.stderr.isatty = lambda: True\n"
        "before = threading.active_count()\n"
        "for enabled in (False, True):\n"
        "    with progress_bar(7, 'x', enabled=enabled) as bar: bar.update()\n"
        "assert threading.active_count() == before\n"
        "multiprocessing.set_start_method('spawn')"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "0/7" in done.stderr, done.stderr


def test_a_notebook_gets_a_text_bar_with_or_without_ipywidgets(tmp_path):
    nbclient, nbformat = import_extra("nbclient"), import_extra("nbformat")
    import_extra("ipykernel")
    sources = [
        "import contextlib, io, sys, numpy as np, pdlops",
        f"r = {SOLVE.format(True)}\nassert 'tqdm.notebook' not in sys.modules",
        f"sys.modules['ipywidgets'] = None\nr = {SOLVE.format(True)}",
        f"r = {SOLVE.format(False)}",
        f"with contextlib.redirect_stdout(io.StringIO()) as log:\n    {SOLVE.format(True)}\n"
        "assert 'Took all' in log.getvalue() and '\\r' not in log.getvalue()",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=120)
    for cell in notebook.cells[1:3]:
        assert {output.get("name") for output in cell.outputs} == {"stdout"}
        text = "".join(output.text for output in cell.outputs)
        assert BAR in text
        assert BAR not in visible(text)
        assert "\nTook all 50 steps." in visible(text)
    assert [cell.outputs for cell in notebook.cells[3:]] == [[], []]
