"""Primal-dual solvers for linear inverse problems on matrix-free PyLops operators."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from pdlops.functionals.adapters import as_functional
from pdlops.functionals.balls import L1Ball, L2Ball, LinfBall
from pdlops.functionals.base import Functional
from pdlops.functionals.elementwise import L1, Box, ElasticNet, SquaredL2
from pdlops.functionals.geometries import DiagonalMetric, Entropy, Geometry, LpGeometry
from pdlops.functionals.groups import GroupL1, Nuclear
from pdlops.functionals.linear import Linear
from pdlops.functionals.poisson import KLBall
from pdlops.functionals.quadratic import Quadratic
from pdlops.functionals.simplex import Max, NegativeEntropy, Simplex
from pdlops.functionals.variation import TV, HuberTV, SquaredGradient
from pdlops.operators.endmember import Endmember
from pdlops.operators.gradient import Gradient
from pdlops.operators.matrix_free import MatrixFree
from pdlops.operators.norm import opnorm
from pdlops.operators.toeplitz import ToeplitzGaussian
from pdlops.reconstruction.chain import reconstruct
from pdlops.solvers.driver.stopping_rules import APriori, Discrepancy, HeldOut
from pdlops.solvers.many.entry_point import solve_each
from pdlops.solvers.paper.entry_points import AcceleratedPDHG, CondatVu, accelerated_pdhg, condat_vu
from pdlops.solvers.path import path
from pdlops.solvers.restarted import RestartedPDHG
from pdlops.solvers.result import Result
from pdlops.solvers.solve import solve
from pdlops.solvers.status import ConvergenceWarning, Status
from pdlops.solvers.uncertainty.bootstrap import bootstrap
from pdlops.solvers.uncertainty.extremes import extremes
from pdlops.solvers.uncertainty.spread import Spread
from pdlops.tgv import TGV

__version__ = "0.3.0"

__all__ = [
    "L1",
    "TGV",
    "TV",
    "APriori",
    "AcceleratedPDHG",
    "Box",
    "CondatVu",
    "ConvergenceWarning",
    "DiagonalMetric",
    "Discrepancy",
    "ElasticNet",
    "Endmember",
    "Entropy",
    "Functional",
    "Geometry",
    "Gradient",
    "GroupL1",
    "HeldOut",
    "HuberTV",
    "KLBall",
    "L1Ball",
    "L2Ball",
    "Linear",
    "LinfBall",
    "LpGeometry",
    "MatrixFree",
    "Max",
    "NegativeEntropy",
    "Nuclear",
    "Quadratic",
    "RestartedPDHG",
    "Result",
    "Simplex",
    "Spread",
    "SquaredGradient",
    "SquaredL2",
    "Status",
    "ToeplitzGaussian",
    "accelerated_pdhg",
    "as_functional",
    "bootstrap",
    "condat_vu",
    "extremes",
    "opnorm",
    "path",
    "reconstruct",
    "solve",
    "solve_each",
]


def __getattr__(name: str) -> _ModuleType:
    # These load plotting and file libraries, so they wait until they are asked for.
    if name in ("datasets", "hsi", "plot", "theory"):
        return _importlib.import_module(f"pdlops.{name}")
    raise AttributeError(f"module 'pdlops' has no attribute {name!r}")
