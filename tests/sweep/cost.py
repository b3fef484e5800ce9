"""Seeded problems with white noise, and small changes to each that should leave its cost alone."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pylops
import scipy.sparse.linalg
from sweep.quality import instruments
from sweep.quality.cases import OPERATORS

import pdlops

norm = np.linalg.norm
TOL = 1e-3
WRITINGS = (
    *("flat", "SciPy", "other units", "two halves", "shuffled samples", "transposed"),
    *("noise_std array", "norm of Gradient", "unit axis"),
)
"""Ways to state the same problem."""
CHANGES = ("size", "noise", "offset", "precision", "loose box")


@dataclass(frozen=True)
class Recipe:
    seed: int
    operator: str
    regularizer: str
    is_positive: bool
    noise: float
    """Its norm, as a share of that of the clean data."""
    scale: float = 1.0
    offset: float = 0.0
    """Added to the truth, in units of its mean or its spread, whichever is larger."""
    is_single: bool = False
    has_loose_box: bool = False
    decades: float = 0.0
    """That the level of the noise spans."""
    writing: str = ""

    def __str__(self):
        shape, bound = self._measured().truth.shape, " + Box(0)" * self.is_positive
        problem = f"{self.operator} {shape}, {self.regularizer}{bound}"
        return f"seed {self.seed}: {problem}, noise {self.noise:.1%}"

    def _measured(self):
        rng = np.random.default_rng([self.seed, 8])
        return getattr(instruments, self.operator)(rng, "none", self.scale)

    def solve(self, **options):
        Op, clean, truth, *_ = self._measured()
        shift = self.offset * max(truth.mean(), truth.std())
        rng = np.random.default_rng([self.seed, 9])
        std = self.noise * norm(clean) / clean.size**0.5 * self._unevenness(rng, clean)
        noise = rng.standard_normal(clean.shape)
        if np.iscomplexobj(clean):
            noise = noise + 1j * rng.standard_normal(clean.shape)
        noise *= 0.99 * noise.size**0.5 / norm(noise)
        y = (Op @ (truth + shift).ravel()).reshape(clean.shape) + std * noise
        Op, y, std, shape = self._written(Op, y, std, truth.shape, rng)
        reg = self._regularizer(shape, shift, 100 * (abs(truth).max() + abs(shift)))
        with warnings.catch_warnings(action="ignore"):
            options = {"noise_std": std, "tol": TOL, "niter": 3000, **options}
            return pdlops.solve(Op, y, reg, **options)

    def _unevenness(self, rng, clean):
        """Return factors of mean square 1. Most follow the data, as a relative error does."""
        if not self.decades:
            return 1.0
        drawn = rng.random(clean.shape) if rng.random() < 0.3 else abs(clean)
        logs = self.decades * (drawn - drawn.mean()) / np.ptp(drawn)
        return 10**logs / np.sqrt(np.mean(10 ** (2 * logs)))

    def _written(self, Op, y, std, shape, rng):
        """Return the operator, the data, their noise and the shape that the regularizer reads."""
        writing = self.writing
        if self.is_single:
            y = y.astype(np.complex64 if np.iscomplexobj(y) else np.float32)
        if writing == "noise_std array":
            return Op, y, np.full(y.shape, std), shape
        if writing == "other units":
            return 1e3 * Op, 1e3 * y, 1e3 * std, shape
        if isinstance(Op, np.ndarray):  # wrapped, it would be another problem to a dense method
            return Op.astype(y.dtype), y, std, (1, *shape) if writing == "unit axis" else shape
        if writing == "SciPy":
            Op = scipy.sparse.linalg.LinearOperator(Op.shape, Op.matvec, Op.rmatvec, dtype=y.dtype)
            return Op, y.ravel(), std, shape
        if writing in ("two halves", "shuffled samples"):
            order = np.arange(y.size) if writing == "two halves" else rng.permutation(y.size)
            picks = [pylops.Restriction(y.size, i, dtype=y.dtype) for i in np.array_split(order, 2)]
            flat = pylops.FunctionOperator(Op.matvec, Op.rmatvec, *Op.shape, dtype=y.dtype)
            return pylops.VStack(picks) @ flat, y.ravel()[order], std, shape
        if writing == "flat":
            flat = pylops.FunctionOperator(Op.matvec, Op.rmatvec, *Op.shape, dtype=y.dtype)
            return flat, y.ravel(), std, shape
        if not (self.is_single or writing in ("transposed", "unit axis")):
            return Op, y, std, shape
        turned = np.transpose if writing == "transposed" else np.asarray
        dims = {"transposed": shape[::-1], "unit axis": (1, *shape)}.get(writing, shape)
        Op = pdlops.MatrixFree(
            lambda x, Op=Op: Op.matvec(turned(x).ravel()).reshape(y.shape).astype(y.dtype),
            lambda v, Op=Op: (
                turned(Op.rmatvec(v.ravel()).reshape(shape)).reshape(dims).astype(y.dtype)
            ),
            dims,
            dtype=y.dtype,
        )
        return Op, y, std, dims

    def _regularizer(self, shape, shift, far):
        tv = pdlops.TV(shape)
        if self.writing == "norm of Gradient":
            tv = pdlops.GroupL1(axis=0) @ pdlops.Gradient(shape)
        reg = {
            "TV": tv,
            "TV + l2": tv + pdlops.SquaredL2(),
            "Huber": pdlops.HuberTV(shape, 0.02),
            "H1": pdlops.SquaredGradient(shape),
            "l1": pdlops.L1(),
            "l2": pdlops.SquaredL2(),
        }[self.regularizer]
        lower = shift if self.is_positive else -far if self.has_loose_box else None
        if lower is None and self.operator == "mri":  # x stays real whatever is changed
            lower = -np.inf
        if lower is None:
            return reg
        return reg + pdlops.Box(lower, far if self.has_loose_box else np.inf)

    def changed(self, change):
        """Return the recipe with one thing changed."""
        rng = np.random.default_rng([self.seed, 10])
        if change in WRITINGS:
            return replace(self, writing=change)
        changes = {
            "size": {"scale": rng.uniform(1.05, 1.3) ** rng.choice([-1, 1])},
            "noise": {"noise": 10 ** rng.uniform(-3, np.log10(0.9))},
            "offset": {"offset": rng.choice([-1, 10]) if self.regularizer != "l1" else 0.01},
            "precision": {"is_single": True},
            "loose box": {"has_loose_box": True},
            "uneven noise": {"decades": rng.uniform(1, 4)},
        }
        return replace(self, **changes[change])


def draw(seed):
    rng = np.random.default_rng([seed, 11])
    operator = str(rng.choice(OPERATORS))
    recipe = Recipe(seed, operator, "TV", rng.random() < 0.5, 10 ** rng.uniform(-2.3, -0.8))
    subject = recipe._measured().subject
    if subject == "section":
        return replace(recipe, regularizer="TV + l2", is_positive=False)
    names = {"spikes": ["l1"], "bumps": ["l2", "H1"], "steps": ["TV"]}
    name = str(rng.choice(names.get(subject, ["TV", "TV", "TV", "Huber", "H1"])))
    return replace(recipe, regularizer=name, is_positive=recipe.is_positive and subject != "steps")
