import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdlops
from pdlops.solvers.methods.pdhg import dispatch


def regularizers(dims):
    return {
        "tv": {"reg": pdlops.TV(dims)},
        "one axis": {"reg": pdlops.TV(dims, axes=-1) + pdlops.Box(0, 1)},
        "anisotropic": {"reg": pdlops.TV(dims, isotropic=False)},
        "huber": {"reg": pdlops.HuberTV(dims, 0.1)},
        "smooth": {"reg": pdlops.L1(), "smooth": pdlops.SquaredGradient(dims)},
    }


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("dims", [(1100,), (23, 31), (5, 1, 7)])
@pytest.mark.parametrize("name", regularizers((2,)))
def test_kernels_take_the_steps_of_the_plain_code(monkeypatch, name, dims, dtype):
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 1, dims).astype(dtype)
    Op = pdlops.MatrixFree(weights.__mul__, weights.__mul__, dims, dtype=dtype)
    y = np.asfortranarray(0.5 * rng.random(dims).astype(dtype))

    def run(smallest):
        monkeypatch.setattr(dispatch, "_LARGE_ARRAY", smallest)
        solver = pdlops.RestartedPDHG(Op)
        x = solver.setup(y, **regularizers(dims)[name], delta=0.05 * y.size**0.5, tol=1e-12)
        solver.run(x, 40)
        return solver.result()

    compiled, plain = run(1), run(np.inf)
    rounding = 1e4 * np.finfo(dtype).eps
    assert compiled.x.dtype == dtype
    assert_allclose(compiled.history["residual"], plain.history["residual"], rtol=rounding)
    assert_allclose(compiled.x, plain.x, atol=rounding)


@pytest.mark.parametrize("pause", [1, 2, 37, 38, 39])
def test_steps_in_place_resume_bit_for_bit_and_spare_earlier_results(tmp_path, pause):
    y = np.random.default_rng(0).random((70, 70))

    def started(**options):
        solver = pdlops.RestartedPDHG(pylops.Identity(y.shape))
        return solver, solver.setup(y, pdlops.TV(y.shape), delta=15.0, **options)

    solver, x = started(checkpoint=tmp_path / "run.npz")
    x = solver.run(x, pause)
    early, (resumed, start) = solver.result(), started(checkpoint=tmp_path / "run.npz")
    assert_array_equal(resumed.run(start, 80), solver.run(x, 80))
    assert early.residual == pytest.approx(np.linalg.norm(early.x - y))
