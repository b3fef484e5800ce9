"""Memory, threads, processes and the cache of compiled code."""

import gc
import json
import multiprocessing
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from unmixing_cases import scene

from pdlops import hsi
from pdlops._runtime import threads
from pdlops.hsi.inputs import as_cube
from pdlops.hsi.unmixing.scene import reduce_cube

RUNS = [
    {"delta": 5.0, "tol": 1e-2},
    {"delta": 5.0, "prior": "tv", "tol": 1e-1},
    {"delta": 5.0, "method": "entropic", "niter": 20},
]


def solve(options):
    cube, ends, _ = scene((95, 84), masked=0.1)
    return hsi.unmix(cube, ends, **options).abundances


@pytest.mark.parametrize("options", RUNS)
def test_results_do_not_depend_on_how_rows_are_shared(options, monkeypatch):
    results = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        results.append(solve(options))
    assert_array_equal(*results)


def test_calls_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, 2 * RUNS[::2]))
    # The number of BLAS threads, and so its rounding, may change during a call.
    for options, result in zip(2 * RUNS[::2], together, strict=True):
        assert_allclose(result, solve(options), atol=1e-12)


def test_any_thread_can_limit_blas_and_restores_it():
    code = """
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pdlops._runtime import threads
def most(limited):
    with threads.one_blas_thread() if limited else nullcontext():
        return max((library["num_threads"] for library in threads._blas().info()), default=1)
with ThreadPoolExecutor(4) as pool:
    print(most(False), most(True), pool.submit(most, True).result())
    list(pool.map(most, [True] * 200))
print(most(False))
"""
    # CI starts BLAS with one thread, where a limit that did nothing would pass.
    two = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "2")
    counts = python(code, env=os.environ | two).split()
    if counts[0] == "1":
        pytest.skip("this BLAS has no threads to limit")
    assert counts == ["2", "1", "1", "2"]


@pytest.mark.parametrize("options", [{}, {"fractions": True, "prior": "tv", "tol": 0.1}, *RUNS])
def test_no_work_array_waits_for_the_garbage_collector(options):
    solve(options)
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        size = solve(options).nbytes
        left = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert left < size / 5


@pytest.mark.skipif(sys.platform != "linux", reason="forking is only safe on Linux")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_can_unmix_after_its_parent():
    expected = [solve(options) for options in RUNS[::2]]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        cube, ends, _ = scene((95, 84), masked=0.1)
        for options, wanted in zip(RUNS[::2], expected, strict=True):
            result = pool.apply_async(hsi.unmix, (cube, ends), options).get(timeout=60)
            assert_array_equal(result.abundances, wanted)


def test_blocks_of_rows_reduce_apart():
    cube, ends, _ = scene(masked=0.2)
    cube = as_cube(cube)
    whole, top, bottom = (
        reduce_cube(part, ends, moments=True) for part in (cube, cube.rows(0, 4), cube.rows(4, 9))
    )
    assert_allclose(np.concatenate([top.coords, bottom.coords]), whole.coords, atol=1e-13)
    assert_allclose(top.moments.products + bottom.moments.products, whole.moments.products)
    assert top.moments.count + bottom.moments.count == whole.moments.count


def test_heap_does_not_follow_the_bands(tmp_path):
    small, ends, _ = scene((20, 100), bands=400, n=3)
    stored = np.lib.format.open_memmap(tmp_path / "cube.npy", "w+", np.uint16, (500, 100, 400))
    stored.reshape(25, *small.shape)[:] = 1000 * small
    hsi.unmix(small, ends)
    tracemalloc.start()
    result = hsi.unmix(stored, 1000 * ends)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < 0.7 * stored.nbytes


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


# Large enough for two threads.
UNMIX = """
def unmix_all(shape=(100, 90)):
    import numpy as np
    from pdlops import hsi
    cube = np.random.default_rng(0).dirichlet([1, 1, 1], shape)
    delta = 0.05 * (cube.size / 3) ** 0.5
    runs = dict(tol=0.1), dict(prior="tv", tol=0.1), dict(method="entropic", niter=5)
    found = [hsi.unmix(cube, np.eye(3), delta=delta, **more).abundances for more in runs]
    return [round(float(maps.std()), 9) for maps in found]
"""
TWO_THREADS = {"env": {**os.environ, "NUMBA_NUM_THREADS": "2"}, "timeout": 200}


@pytest.mark.skipif(sys.platform != "linux", reason="forking is only safe on Linux")
def test_the_user_can_still_choose_to_fork_and_run_parallel_code():
    code = """
import multiprocessing, numba
from concurrent.futures import ProcessPoolExecutor
@numba.njit(parallel=True)
def add(n):
    total = 0
    for i in numba.prange(n):
        total += i
    return total
def work():
    return add(10)
unmix_all()
multiprocessing.set_start_method("fork")
with ProcessPoolExecutor(1) as pool:
    print(pool.submit(work).result())
"""
    assert python(UNMIX + code, **TWO_THREADS) == "45\n"


@pytest.mark.skipif(sys.platform != "linux", reason="forking is only safe on Linux")
def test_a_child_can_import_pdlops_after_its_parent_ran_parallel_code():
    code = """
import multiprocessing, numba, numpy
from concurrent.futures import ProcessPoolExecutor
numba.njit(parallel=True)(lambda x: x.sum())(numpy.ones(1000))
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(pool.submit(unmix_all).result() == unmix_all())
"""
    assert python(UNMIX + code, **TWO_THREADS) == "True\n"


@pytest.mark.parametrize("before", ["from pdlops import hsi", "unmix_all()"])
def test_a_thread_that_outlives_the_main_one(before):
    code = f"""
import threading
{before}
def late():
    threading.main_thread().join()
    print(len(unmix_all()))
threading.Thread(target=late).start()
"""
    assert python(UNMIX + code, **TWO_THREADS) == "3\n"


def test_the_kernels_give_the_same_when_they_are_not_compiled():
    names = {}
    exec(UNMIX, names)
    plain = python(UNMIX + "print(unmix_all((5, 4)))", env={**os.environ, "NUMBA_DISABLE_JIT": "1"})
    assert_allclose(json.loads(plain), names["unmix_all"]((5, 4)), atol=1e-8)


def test_the_number_of_threads_follows_numba():
    code = (
        "import numba; from pdlops._runtime.threads import thread_count\n"
        "print(thread_count()); numba.set_num_threads(1); print(thread_count())"
    )
    assert python(code, **TWO_THREADS).split() == ["2", "1"]


def test_a_second_process_compiles_nothing():
    work = (
        "import numpy as np; from pdlops import hsi\n"
        "cube = np.random.default_rng(0).dirichlet([1, 1, 1], (60, 50))\n"
        "for more in (dict(tol=0.1), dict(prior='tv', tol=0.1), dict(method='entropic')):\n"
        "    hsi.unmix(cube, np.eye(3), delta=15, **more)\n"
    )
    exec(work)
    log = python(work, env={**os.environ, "NUMBA_DEBUG_CACHE": "1"})
    assert "data loaded from" in log and "saved to" not in log


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    # Files stand where the cache folders would go, which stops the superuser too.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "frozen.py").write_text(
        "from pdlops._runtime.jit import kernel\ntwice = kernel(lambda x: 2 * x)"
    )
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    env |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    assert python("import frozen; print(frozen.twice(4))", cwd=tmp_path, env=env) == "8\n"
    assert not list(tmp_path.rglob("*.nbi"))
