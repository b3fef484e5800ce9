"""Mehrotra's predictor-corrector step on the optimality conditions of a cone program."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import kl_div

from pdlops.solvers import dense
from pdlops.solvers.dense import Matrix
from pdlops.solvers.methods.interior_point import cones
from pdlops.solvers.methods.interior_point.cones import MatrixScaling, square
from pdlops.solvers.methods.interior_point.program import Rows

_TO_BOUNDARY, _REFINEMENTS = 0.99, 2
# A start too far out costs a step or two, and one too near costs dozens.
_HEADROOM = 10
# Equations enter as a penalty this much stiffer than the rest, which refinement makes exact.
_STIFFNESS = 1e14
# The quadratic approximation of a logarithm holds only while its argument keeps this share.
_KEPT_SHARE = 0.2


@dataclass
class State:
    """The unknowns X, a slack s and a dual z for each set of cones, and the equations' duals."""

    saved: ClassVar[dict[str, str]] = {"X": "X", "s": "s", "z": "z", "equations": "equations"}

    X: NDArray
    s: list[NDArray] = field(default_factory=list)
    z: list[NDArray] = field(default_factory=list)
    equations: list[NDArray] = field(default_factory=list)

    @property
    def gap(self) -> float:
        return sum(float(np.vdot(s, z)) for s, z in zip(self.s, self.z, strict=True))


@dataclass
class _Cones:
    """Cones on G X + h, whose value at the present X is given."""

    G: Matrix
    Gt: Matrix
    value: NDArray
    kind: str = "cones"

    def scaling(self, s: NDArray, z: NDArray) -> cones.Scaling | MatrixScaling:
        return (
            MatrixScaling(s, z)
            if self.kind == "matrix"
            else cones.Scaling(s, z, self.kind == "norms")
        )


@dataclass
class Linearization:
    """The program near a state, with its logarithms replaced by quadratics."""

    cones: list[_Cones]
    curvature: list[Matrix]
    hessian: NDArray | float
    """The sum of A* A over the curvature's matrices."""
    equations: list[Rows]
    multipliers: list[NDArray]
    """For each `Rows`, the slope of the Lagrangian in its values."""
    gradient: NDArray
    objective: float

    def curve(self, matrix: Matrix, gram: NDArray | None = None) -> None:
        self.curvature.append(matrix)
        self.hessian = self.hessian + (dense.gram(matrix) if gram is None else gram)


def _emphasis(degree: int, count: int) -> float:
    """Return a barrier's weight. A lone ball gets more, or the path would hug its curved edge."""
    return max(1.0, count / 2) if degree == 1 else 1.0


def start(program: Sequence[Rows], X: NDArray, objective_scale: float) -> State:
    """Return a centred state at X, for an objective of about that size."""
    state = State(X)
    count = sum(
        len(rows.h) for rows in program if rows.piece.kind not in ("squares", "linear", "zeros")
    )
    mu = _HEADROOM * objective_scale / max(count, 1)
    for rows in program:
        kind, s = rows.piece.kind, rows(X)
        if kind == "zeros":
            state.equations.append(0 * s)
        if kind in ("squares", "linear", "zeros"):
            continue
        if kind == "matrix":
            matrix = square(s)
            matrix += (mu + 1.4 * np.linalg.norm(matrix, 2)) * np.eye(len(matrix))
            state.s.append(matrix.reshape(1, -1))
            state.z.append(np.eye(len(matrix)).reshape(1, -1) / 2)
            continue
        tail = cones.tail_length(s)
        if kind == "norms":
            s[:, :1] = np.hypot(tail, mu) + mu
        else:
            spread = float(np.sqrt(np.mean((s - rows.h) ** 2)) if s.shape[1] == 1 else tail.mean())
            s[:, :1] = np.maximum(
                s[:, :1], 1.4 * tail + (0.1 * spread or float(abs(s).mean()) or 1.0)
            )
        if kind == "counts":
            s = np.maximum(rows(X), 0.1 * (rows.piece.parameter[0][:, None] + 0.1))
        state.s.append(s)
        state.z.append(2 * mu * cones.inverse(s) * _emphasis(len(s), count))
        if kind == "norms":
            state.z[-1][:, 0] = 1
        if kind == "counts":
            state.s.append(np.ones((1, 1)))
            state.z.append(np.full((1, 1), mu * _emphasis(1, count)))
    return state


def linearized(program: Sequence[Rows], state: State) -> Linearization:
    linearization = Linearization([], [], 0.0, [], [], 0 * state.X, 0.0)
    pairs, duals = zip(state.s, state.z, strict=True), iter(state.equations)
    for rows in program:
        kind, value = rows.piece.kind, rows(state.X)
        if kind == "squares":
            slope = value
            linearization.curve(rows.G, rows.gram)
            linearization.objective += float(np.vdot(value, value)) / 2
        elif kind == "linear":
            slope = np.ones_like(value)
            linearization.objective += float(value.sum())
        elif kind == "zeros":
            slope = next(duals)
            linearization.equations.append(rows)
        else:
            s, z = next(pairs)
            slope = -z
            linearization.cones.append(_Cones(rows.G, rows.Gt, value, kind))
            if kind == "norms":
                value[:, 0] = s[:, 0]
                linearization.objective += float(cones.tail_length(value).sum())
            elif kind == "entropy":
                (factor,) = rows.piece.parameter
                slope = slope + factor * (np.log(s) + value / s)
                linearization.curve(dense.scaled_rows(np.sqrt(factor / s[:, 0]), rows.G))
                linearization.objective += factor * float(np.vdot(s, np.log(s)))
            elif kind == "counts":
                (counts, radius), weight = rows.piece.parameter, next(pairs)[1].item()
                first, second = (1 - counts[:, None] / s) / radius, counts[:, None] / s**2 / radius
                room = 1 - kl_div(counts, s[:, 0]).sum() / radius - np.vdot(first, value - s)
                linearization.cones.append(
                    _Cones(-(normal := rows.Gt @ first).T, -normal, np.full((1, 1), room))
                )
                slope = slope + weight * (first + second * (value - s))
                linearization.curve(dense.scaled_rows(np.sqrt(weight * second[:, 0]), rows.G))
        linearization.multipliers.append(slope)
        linearization.gradient += rows.Gt @ slope.ravel()
    return linearization


class _System:
    """The linearized optimality conditions, reduced to X and factorized."""

    def __init__(self, linearization: Linearization, state: State) -> None:
        self.linearization, self.state = linearization, state
        self.scalings = [
            c.scaling(s, z) for c, s, z in zip(linearization.cones, state.s, state.z, strict=True)
        ]
        self.rows = [
            w.reduced(c.G) for w, c in zip(self.scalings, linearization.cones, strict=True)
        ]
        stack = [*self.rows, *linearization.curvature]
        gram = sum(
            map(dense.gram, self.rows), linearization.hessian + np.zeros((len(state.X),) * 2)
        )
        diagonal = np.diagonal(gram)
        compliance = 1 / np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
        self.stiffness = [
            _STIFFNESS / ((rows.G * rows.G) @ compliance) for rows in linearization.equations
        ]
        for rows, stiffness in zip(linearization.equations, self.stiffness, strict=True):
            stack.append(dense.scaled_rows(np.sqrt(stiffness), rows.G))
            gram = gram + dense.gram(stack[-1])
        self.solve = dense.NormalSolver(stack, gram)

    def direction(self, targets: list[NDArray], refinements: int) -> State:
        """Return the step, with s and z scaled, after which W^-1 ds + W dz is the target."""
        linearization, state = self.linearization, self.state
        dz = [
            w.projected(target - w.scaled_slack(c.value - s))
            for w, target, c, s in zip(
                self.scalings, targets, linearization.cones, state.s, strict=True
            )
        ]
        dX, duals = 0 * state.X, [0 * each for each in state.equations]
        values = [rows(state.X) for rows in linearization.equations]
        for _ in range(1 + refinements):
            right = -linearization.gradient - np.dot(linearization.hessian, dX)
            for w, c, own in zip(self.scalings, linearization.cones, dz, strict=True):
                right += c.Gt @ w.dual(own).ravel()
            for rows, value, stiffness, dual in zip(
                linearization.equations, values, self.stiffness, duals, strict=True
            ):
                dual[:, 0] += stiffness * (value[:, 0] + rows.G @ dX)
                right -= rows.Gt @ dual[:, 0]
            change = self.solve(right)
            dX = dX + change
            dz = [
                own - (rows @ change).reshape(own.shape)
                for own, rows in zip(dz, self.rows, strict=True)
            ]
            for rows, stiffness, dual in zip(
                linearization.equations, self.stiffness, duals, strict=True
            ):
                dual[:, 0] += stiffness * (rows.G @ change)
        return State(dX, [target - own for target, own in zip(targets, dz, strict=True)], dz, duals)

    def longest(self, step: State) -> float:
        sides = zip(self.scalings * 2, step.s + step.z, strict=True)
        return min((w.longest_step(each) for w, each in sides), default=math.inf)


def advanced(
    program: Sequence[Rows], state: State, linearization: Linearization
) -> tuple[State, float]:
    """Return the next state, and the share of the Newton step that it took."""
    system = _System(linearization, state)
    points = [w.point for w in system.scalings]
    count = sum(w.degree for w in system.scalings)
    affine = system.direction(
        [-point for point in points], _REFINEMENTS if linearization.equations else 0
    )
    reach = min(1.0, system.longest(affine))
    mu = (
        (1 - reach) ** 3
        * state.gap
        / (sum(w.degree * _emphasis(w.degree, count) for w in system.scalings) or 1)
    )
    # After a short predictor its second-order term is mostly noise.
    trust = 1.0 if reach > 0.1 else reach
    targets = [
        mu * _emphasis(w.degree, count) * w.inverse - w.point - trust * w.correction(ds, dz)
        for w, ds, dz in zip(system.scalings, affine.s, affine.z, strict=True)
    ]
    step = system.direction(targets, _REFINEMENTS if linearization.equations else 1)
    length = min(1.0, _TO_BOUNDARY * system.longest(step))
    ds = [w.slack(each) for w, each in zip(system.scalings, step.s, strict=True)]
    for index, counted in _logarithms(program):
        fall = float((-ds[index] / state.s[index])[counted].max(initial=0))
        length = min(length, (1 - _KEPT_SHARE) / fall) if fall else length
    dz = [w.dual(each) for w, each in zip(system.scalings, step.z, strict=True)]
    s, z, equations = (
        [old + length * change for old, change in zip(olds, changes, strict=True)]
        for olds, changes in ((state.s, ds), (state.z, dz), (state.equations, step.equations))
    )
    return State(state.X + length * step.X, s, z, equations), length


def _logarithms(program: Sequence[Rows]) -> list[tuple[int, NDArray | slice]]:
    """Return the places of the slacks whose logarithm is taken."""
    found: list[tuple[int, NDArray | slice]] = []
    index = 0
    for rows in program:
        kind = rows.piece.kind
        if kind in ("entropy", "counts"):
            found.append((index, slice(None) if kind == "entropy" else rows.piece.parameter[0] > 0))
        index += (kind not in ("squares", "linear", "zeros")) + (kind == "counts")
    return found
