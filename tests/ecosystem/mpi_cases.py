"""Problems that are posed alike in one process and on MPI ranks. As a script, one rank's work."""

import pickle
import re
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import pylops
import scipy.linalg
from pylops.optimization.callback import Callbacks, CostToDataCallback, MetricsCallback

import pdlops

DIMS = (7, 4)
RNG = np.random.default_rng(0)
BLOCKS = np.eye(3, 4) + 0.2 * RNG.standard_normal((7, 3, 4))
DENSE = RNG.standard_normal((21, 28)) / 6
TRUTH = np.zeros(DIMS)
TRUTH[:4, 1], TRUTH[4:, 2] = 1.0, 1.0
NOISE = 0.03 * RNG.standard_normal(21)
DELTA = float(np.linalg.norm(NOISE))
WEIGHTS = np.linspace(0.5, 2, 28)
RAMP = np.sin(np.arange(60) / 9)[:, None] * np.arange(20) + 0.1 * RNG.standard_normal((60, 20))
ROWS = {1: [7], 2: [5, 2], 3: [1, 4, 2]}


class Serial:
    """Builds the operators and arrays of a case."""

    rank = last = 0

    def blocks(self, factor=1.0):
        Op = pylops.aslinearoperator(self.matrix(factor * scipy.linalg.block_diag(*BLOCKS)))
        Op.dims = DIMS
        return Op

    def matrix(self, values):
        return pylops.MatrixMult(values, dtype=values.dtype)

    def by_rows(self, values=DENSE):
        return self.matrix(values)

    by_columns = by_rows

    def derivative(self, dims=DIMS):
        return pylops.FirstDerivative(dims, axis=0, kind="forward")

    def identity(self, dims):
        return pylops.Identity(dims)

    def spread(self, values, whole=False):
        return values

    def gathered(self, values):
        return values.ravel()


class Distributed(Serial):
    def __init__(self):
        import pylops_mpi
        from mpi4py.MPI import COMM_WORLD

        self.mpi, self.rank, self.last = pylops_mpi, COMM_WORLD.rank, COMM_WORLD.size - 1
        self.edges = np.cumsum([0, *ROWS[COMM_WORLD.size]])

    def mine(self, per_row):
        return slice(*per_row * self.edges[self.rank : self.rank + 2])

    def blocks(self, factor=1.0):
        Op = self.mpi.MPIBlockDiag([self.matrix(factor * each) for each in BLOCKS[self.mine(1)]])
        Op.dims = DIMS
        return Op

    def by_rows(self, values=DENSE):
        return self.mpi.MPIVStack([self.matrix(values[self.mine(3)])])

    def by_columns(self, values=DENSE):
        return self.mpi.MPIHStack([self.matrix(values[:, self.mine(4)])])

    def derivative(self, dims=DIMS):
        return self.mpi.MPIFirstDerivative(dims, kind="forward")

    def identity(self, dims):
        rows = np.array_split(range(dims[0]), self.last + 1)[self.rank]
        Op = self.mpi.MPIBlockDiag([pylops.Identity(len(rows) * dims[1])])
        Op.dims = Op.dimsd = dims
        return Op

    def spread(self, values, whole=False):
        partition = self.mpi.Partition["BROADCAST" if whole else "SCATTER"]
        sizes = None if whole or values.size % 7 else np.diff(self.edges) * values.size // 7
        shapes = None if sizes is None else [(int(size),) for size in sizes]
        return self.mpi.DistributedArray.to_dist(
            values.ravel(), partition=partition, local_shapes=shapes
        )

    def gathered(self, values):
        assert type(values) is self.mpi.DistributedArray
        assert type(values.local_array) is np.ndarray
        return values.asarray()


Y = np.einsum("rij,rj->ri", BLOCKS, TRUTH).ravel() + NOISE
DENSE_Y = DENSE @ TRUTH.ravel() + NOISE
BOXED_TV = pdlops.TV(DIMS) + pdlops.Box(0, 1)
KEPT = np.arange(21) % 4 > 0
STEPS = {"tau": 0.2, "sigma": 0.2, "niter": 8}


def steps(reg, method=pdlops.condat_vu, **options):
    options = STEPS | ({} if "fidelity" in options else {"delta": DELTA}) | options
    return lambda on: method(on.blocks(), on.spread(Y), reg, **options)


def solved(reg, delta=DELTA):
    return lambda on: pdlops.solve(on.blocks(), on.spread(Y), reg, delta=delta, tol=1e-4)


def warm_start(on):
    first = steps(BOXED_TV)(on)
    return steps(BOXED_TV, x0=first.x, v0=first)(on)


class StopAtFive(Callbacks):
    stop = False

    def on_step_end(self, solver, x):
        assert solver.v is not None  # on one rank alone, so it must not wait for the others
        self.stop = solver.iiter >= 5


class CtrlC(Callbacks):
    def on_step_end(self, solver, x):
        if solver.iiter == 3:
            signal.raise_signal(signal.SIGINT)


def on_last_rank(callback):
    return lambda on: steps(pdlops.L1(), callbacks=[callback()] * (on.rank == on.last))(on)


# With the steps given, the iterates must agree to rounding.
EXACT = {
    "l1": steps(pdlops.L1(weights=WEIGHTS)),
    "l1 equality": steps(pdlops.L1(), delta=0.0, x0=TRUTH / 2),
    "elastic net": steps(pdlops.ElasticNet(2.0), pdlops.accelerated_pdhg),
    "elastic net equality": steps(pdlops.ElasticNet(2.0), pdlops.accelerated_pdhg, delta=0.0),
    "box": steps(pdlops.Box(0, WEIGHTS / 4)),
    "simplex": steps(pdlops.Simplex(axis=1), smooth=pdlops.SquaredGradient(DIMS, alpha=0.2)),
    "simplex across ranks": steps(pdlops.Simplex(axis=0)),
    "whole simplex": steps(pdlops.Simplex(axis=None), delta=0.0),
    "entropic": steps(pdlops.Simplex(axis=0), geometry=pdlops.Entropy()),
    "tv": steps(BOXED_TV),
    "tv equality": steps(pdlops.TV(DIMS, isotropic=False, axes=(1, 0)), delta=0.0),
    "tv along rows": steps(pdlops.HuberTV(DIMS, 0.1, axes=1)),
    "tv with spacing": steps(pdlops.TV(DIMS, spacing=(2.0, 0.5))),
    "tv around": steps(pdlops.TV(DIMS).around(WEIGHTS.reshape(DIMS)) + pdlops.L1().around(0.5)),
    "missing samples": lambda on: pdlops.condat_vu(
        on.blocks(), on.spread(np.where(KEPT, Y, np.nan)), BOXED_TV, valid=KEPT, **STEPS
    ),
    "cost to data": lambda on: steps(pdlops.SquaredL2(), callbacks=[CostToDataCallback(0.7)])(on),
    "l1 ball": steps(pdlops.SquaredL2(), fidelity=pdlops.L1Ball(1.0)),
    "noise per sample": steps(pdlops.L1(), delta=0.0, noise_std=0.03 * WEIGHTS[:21]),
    "step per sample": steps(pdlops.L1(), sigma=0.1 * WEIGHTS[:21]),
    "counts": lambda on: pdlops.condat_vu(
        on.blocks(),
        on.spread(50 * abs(Y)),
        pdlops.NegativeEntropy(),
        fidelity=pdlops.KLBall(),
        **STEPS,
    ),
    "game": steps(pdlops.Simplex(axis=None), fidelity=pdlops.Max()),
    "groups": steps(pdlops.GroupL1(axis=1), fidelity=pdlops.LinfBall(0.1)),
    "metric": steps(pdlops.L1(), geometry=pdlops.DiagonalMetric(WEIGHTS)),
    "own functional": lambda on: pdlops.condat_vu(on.by_rows(), on.spread(DENSE_Y), Own(), **STEPS),
    "discrepancy": steps(pdlops.SquaredL2(), stop=pdlops.Discrepancy(2.0)),
    "warm start": warm_start,
    "callback on one rank": on_last_rank(StopAtFive),
    "ctrl-c on one rank": on_last_rank(CtrlC),
    "their own products": lambda on: pdlops.condat_vu(
        1.0 * on.blocks(), on.spread(Y), BOXED_TV, **STEPS
    ),
    "complex": lambda on: pdlops.condat_vu(
        on.blocks(0.6 + 0.8j), on.spread(1j * Y), pdlops.TV(DIMS), delta=DELTA, **STEPS
    ),
    "whole unknown": lambda on: pdlops.condat_vu(
        on.by_rows(), on.spread(DENSE_Y), pdlops.TV(DIMS) + pdlops.Nuclear(DIMS) / 9, **STEPS
    ),
    "whole data": lambda on: pdlops.condat_vu(
        on.by_columns(), on.spread(DENSE_Y, whole=True), BOXED_TV, delta=DELTA, **STEPS
    ),
    "their derivative": lambda on: pdlops.condat_vu(
        on.by_rows(), on.spread(DENSE_Y), pdlops.L1() @ on.derivative(), **STEPS
    ),
    "other split": lambda on: pdlops.condat_vu(
        on.identity((14, 2)), on.spread(TRUTH.ravel()), pdlops.L1() @ on.derivative((28,)), **STEPS
    ),
}
CERTIFIED = {
    "solve l1": solved(pdlops.L1()),
    "solve elastic net equality": solved(pdlops.ElasticNet(2.0), 0.0),
    "solve simplex": solved(pdlops.Simplex(axis=1) + pdlops.SquaredL2()),
    "solve tv box": solved(BOXED_TV),
    "infeasible": solved(pdlops.Box(0, 0.1) + pdlops.L1()),
}
# Large enough for the compiled kernels on some of three ranks, and not on others.
LARGE = RNG.random((128, 96))
CERTIFIED |= {
    "compiled": lambda on: pdlops.solve(
        on.identity(LARGE.shape),
        on.spread(LARGE),
        pdlops.TV(LARGE.shape),
        delta=10.0,
        tol=1e-4,
        precondition=False,
    ),
    "spectral": lambda on: pdlops.RestartedPDHG(on.identity(RAMP.shape)).solve(
        on.spread(RAMP), pdlops.TV(RAMP.shape), delta=10.0, tol=1e-5
    ),
}
SMOOTH = np.exp(-((np.linspace(0, 1, 21)[:, None] - np.linspace(0, 1, 28)) ** 2) * 3)
SCALED = np.logspace(-3, 3, 21)[:, None] * DENSE
FAINT = np.eye(21, 28) * np.r_[np.ones(20), 2e-3][:, None]


def tikhonov(matrix, y, delta, by_columns):
    def case(on):
        Op = (on.by_columns if by_columns else on.by_rows)(matrix)
        data = on.spread(y, whole=by_columns)
        return pdlops.solve(Op, data, pdlops.SquaredL2(), delta=delta, tol=1e-5, niter=2000)

    return case


CERTIFIED |= {
    "low rank": tikhonov(SMOOTH, SMOOTH @ TRUTH.ravel() + NOISE, DELTA, True),
    "scaled rows": tikhonov(SCALED, SCALED @ TRUTH.ravel(), DELTA, False),
    "one faint direction": tikhonov(FAINT, np.full(21, 2e-3), 2e-4, False),
}
ESTIMATED = {
    "auto": lambda on: pdlops.condat_vu(
        on.identity(RAMP.shape), on.spread(RAMP), pdlops.TV(RAMP.shape), delta="auto", niter=1
    ),
}


class Own(pdlops.Functional):
    def prox(self, x, tau):
        return x - x.mean()


class OwnGeometry(pdlops.Geometry):
    pass


# Each has the words of the error that every rank must get, and be able to catch.
REFUSED = {
    "MetricsCallback cannot": steps(pdlops.L1(), callbacks=[MetricsCallback(TRUTH.ravel())]),
    "cannot be checkpointed": steps(pdlops.L1(), checkpoint="never.npz"),
    "2 * Own cannot work on an array that is split": steps(2 * Own()),
    "OwnGeometry cannot work": steps(pdlops.L1(), geometry=OwnGeometry()),
    "Nuclear needs the whole array": steps(pdlops.Nuclear(DIMS)),
    "pylops-mpi's operators": steps(pdlops.L1() @ np.eye(28)),
    "acts on an array of shape (7, 4)": steps(pdlops.L1(weights=np.ones(5))),
    "y holds 1 NaN": lambda on: pdlops.solve(on.blocks(), on.spread(np.r_[Y[1:], np.nan]), None),
    "y has shape (28,)": lambda on: pdlops.solve(on.blocks(), on.spread(TRUTH), None),
    "would drop the imaginary": lambda on: pdlops.solve(on.blocks(), on.spread(1j * Y), None),
    "to_dist": lambda on: pdlops.solve(on.blocks(), Y, None),
    "y is distributed, but Op is not": lambda on: pdlops.solve(DENSE, on.spread(Y), None),
}


def outcome(case, on):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", pdlops.ConvergenceWarning)
        r = case(on)
    arrays = {name: on.gathered(getattr(r, name)) for name in ("x", "v", "x_avg", "v_avg")}
    numbers = {name: getattr(r, name) for name in ("niter", "residual", "gap", "delta")}
    return {**arrays, **numbers, "status": str(r.status), "method": r.method}


def refusal(case, on):
    try:
        case(on)
    except (TypeError, ValueError) as error:
        return str(error)
    return "no error"


class Crash(Callbacks):
    def on_step_end(self, solver, x):
        raise OSError("the disk of one rank is full")


def main(folder):
    on = Distributed()
    found = {name: outcome(case, on) for name, case in (EXACT | CERTIFIED | ESTIMATED).items()}
    found |= {words: refusal(case, on) for words, case in REFUSED.items()}
    found["norms"] = [pdlops.opnorm(Op) for Op in (on.by_rows(), on.by_columns())]
    (folder / f"{on.rank}.pickle").write_bytes(pickle.dumps(found))
    if on.last == 1:
        page = (Path(__file__).parents[2] / "docs/scaling.md").read_text("utf-8")
        exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})
    steps(pdlops.L1(), show=True)(on)
    sys.stdout.flush()
    if on.last == 1:  # to save a launch, the run on two ranks ends with the failure of one
        on_last_rank(Crash)(on)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
