"""Time limits, the bar, and what a finished run leaves in memory. The clock is a stand-in."""

import gc
import io
import sys
import weakref
from types import SimpleNamespace

import numpy as np
import oracle
import pytest
from pylops.optimization.callback import Callbacks
from scipy.ndimage import gaussian_filter

import pdlops
from pdlops.solvers.driver import waiting

A, Y, DELTA = oracle.noisy_problem(18)
REG = pdlops.TV(oracle.DIMS) + 1e-3 * pdlops.SquaredL2()


@pytest.fixture
def slow(monkeypatch):
    """An operator whose products each take ``seconds`` on the clock that the solvers read."""
    clock = SimpleNamespace(now=0.0, seconds=0.01)
    monkeypatch.setattr(waiting, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def forward(x):
        clock.now += clock.seconds
        return A @ x

    clock.Op = pdlops.MatrixFree(forward, A.T.dot, oracle.SIZE)
    return clock


@pytest.mark.parametrize("kind", [pdlops.RestartedPDHG, pdlops.CondatVu, pdlops.AcceleratedPDHG])
def test_max_time_ends_a_run_like_the_step_limit(kind, slow):
    options = {"tol": 1e-13} if kind is pdlops.RestartedPDHG else {}
    with pytest.warns(pdlops.ConvergenceWarning, match="Reached max_time=2 s") as caught:
        r = kind(slow.Op).solve(Y, REG, delta=DELTA, max_time=2, **options)
    assert r.status == "max_iterations" and r.niter > 0
    assert "niter" not in str(caught[0].message)
    assert r.residual == pytest.approx(np.linalg.norm(A @ r.x - Y))


def test_steps_that_turn_slow_do_not_overrun_max_time(slow):
    slow.seconds, solver = 0.0, pdlops.RestartedPDHG(slow.Op)
    x = solver.run(solver.setup(Y, REG, delta=DELTA, max_time=5, tol=1e-13), niter=60)
    slow.seconds = 2.0
    solver.run(x)
    assert solver.iiter <= 63 and "max_time" in solver.result().message


@pytest.mark.parametrize("value", [0, -1, np.nan, "60"])
def test_a_bad_max_time(value):
    with pytest.raises((TypeError, ValueError), match="max_time"):
        pdlops.solve(A, Y, REG, max_time=value)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "seconds", "show", "drawn"),
    [
        (Terminal, 0.05, None, True),
        (Terminal, 1e-5, None, False),
        (Terminal, 0.05, False, False),
        (io.StringIO, 0.05, None, False),
    ],
)
def test_the_bar_appears_in_a_long_run_in_a_terminal(
    stream, seconds, show, drawn, slow, monkeypatch, capsys
):
    slow.seconds = seconds
    monkeypatch.setattr(sys, "stderr", stream())
    pdlops.RestartedPDHG(slow.Op).solve(Y, REG, delta=DELTA, show=show)
    text = sys.stderr.getvalue()
    assert bool(text) == drawn and not capsys.readouterr().out
    assert ("for tol 1e-06" in text and " left" in text) == drawn


def test_the_time_left_follows_the_rate_of_convergence():
    forecast = waiting.Forecast()
    for second in range(1, 21):
        forecast.note(second, 10 * second, 10 ** (-second / 10))
    assert forecast.seconds_left(10**6, 1e-6) == pytest.approx(40)
    assert forecast.seconds_left(250, 1e-6) == pytest.approx(5)


@pytest.mark.parametrize(
    ("run", "reg", "options"),
    [
        (pdlops.solve, REG, {}),
        (pdlops.solve, pdlops.L1(), {"callbacks": [Callbacks()]}),
        (pdlops.solve, pdlops.TGV(oracle.DIMS), {"valid": np.arange(18) > 0, "tol": 1e-2}),
        (pdlops.condat_vu, REG, {"niter": 20, "stop": pdlops.HeldOut(folds=2)}),
        (pdlops.accelerated_pdhg, REG, {"niter": 20}),
    ],
)
def test_work_arrays_go_without_the_garbage_collector(run, reg, options, monkeypatch):
    from pdlops.solvers.driver.loop import PrimalDualSolver

    alive, finalize = [], PrimalDualSolver.finalize

    def noting(solver, show):
        iteration = solver._iteration
        alive.extend(map(weakref.ref, (solver, iteration, iteration.x, iteration.problem.y)))
        finalize(solver, show)

    monkeypatch.setattr(PrimalDualSolver, "finalize", noting)
    gc.disable()
    try:
        r = run(A, Y, reg, delta=DELTA, **options)
        assert r.niter and [each() is None for each in alive] == [True] * 4
    finally:
        gc.enable()


def test_callbacks_fire_once_around_a_subclass_s_step():
    events = []

    class Noting(Callbacks):
        def on_step_begin(self, solver, x):
            events.append("begin")

        def on_step_end(self, solver, x):
            events.append("end")

    class Mine(pdlops.CondatVu):
        def step(self, x, show=False):
            events.append("mine")
            return super().step(x, show)

    Mine(A, [Noting()]).solve(Y, REG, niter=2)
    assert events == ["begin", "mine", "end"] * 2


def timed_blur(clock, seconds=1):
    """Return a blur of which each product takes so long, with a truth and its data."""
    truth = np.zeros((60, 50))
    truth[10:30, 10:40], truth[35:55, 20:30] = 100, 200

    def blur(x):
        clock.now += seconds
        return gaussian_filter(x, 1.5, mode="constant")

    y = np.random.default_rng(0).poisson(blur(truth).clip(0) + 1).astype(float)
    return pdlops.MatrixFree(blur, blur, truth.shape), truth, y


@pytest.mark.parametrize("max_time", [1, 12, 24])
@pytest.mark.parametrize(
    ("reg", "options"),
    [
        (pdlops.TV((60, 50)) + pdlops.Box(0), {"noise_std": 6.0}),
        (pdlops.TV((60, 50)) + pdlops.Box(0), {"fidelity": pdlops.KLBall(background=1.0)}),
        (pdlops.TV((60, 50)), {"delta": "tuned"}),
        (pdlops.SquaredL2(), {"noise_std": 6.0}),
    ],
)
def test_a_run_that_ends_early_has_a_rough_picture(reg, options, max_time, slow):
    Op, truth, y = timed_blur(slow)
    with pytest.warns(pdlops.ConvergenceWarning, match="max_time"):
        r = pdlops.solve(Op, y, reg, max_time=max_time, **options)
    assert oracle.distance(r.x, truth) < 0.6
    assert r.residual == pytest.approx(np.linalg.norm(Op @ r.x - y))


def test_a_log_gets_a_line_now_and_then_from_the_search_and_the_set_up(slow, capsys):
    Op, truth, y = timed_blur(slow, 2)
    r = pdlops.solve(Op, y, pdlops.TV(truth.shape), noise_std=6.0, tol=1e-4, show=True)
    lines = [line for line in capsys.readouterr().out.splitlines() if ", after " in line]
    assert "setting up" in lines[0] and "step" in lines[-1]
    assert 2 <= len(lines) <= r.nmatvec / 5
    pdlops.solve(Op, y, pdlops.TV(truth.shape), delta="tuned", tol=1e-2, show=True)
    assert " s: choosing delta" in capsys.readouterr().out


def test_a_late_end_keeps_an_answer_that_is_meant_to_fit_little(slow):
    Op, truth, y = timed_blur(slow)
    problem, delta = (Op, y, pdlops.TV(truth.shape)), 0.6 * np.linalg.norm(y)
    with pytest.warns(pdlops.ConvergenceWarning, match="max_time"):
        r = pdlops.solve(*problem, delta=delta, tol=1e-13, max_time=150)
    assert r.residual == pytest.approx(delta, rel=0.01)
