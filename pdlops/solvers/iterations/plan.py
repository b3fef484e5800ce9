"""The methods of `solve`, in the order in which it tries them."""

from pdlops.solvers.iterations.certified import CertifiedIteration, Plan
from pdlops.solvers.iterations.golub_kahan import GolubKahan
from pdlops.solvers.iterations.interior_point import InteriorPoint
from pdlops.solvers.iterations.l1_active_set import ActiveSet
from pdlops.solvers.iterations.l1_shrinkage import Shrinkage
from pdlops.solvers.iterations.modelled import ModelIteration
from pdlops.solvers.iterations.restarted_pdhg import ExactRestarted, RestartedIteration
from pdlops.solvers.problem import Problem

METHODS: tuple[type[CertifiedIteration], ...] = (
    ActiveSet,
    Shrinkage,
    GolubKahan,
    ModelIteration,
    RestartedIteration,
    InteriorPoint,
    ExactRestarted,
)


def plan(problem: Problem, tol: float, precondition: bool = True) -> Plan:
    """Return the plan of `solve`. Its `begin` starts the first method that applies."""
    return Plan(problem, tol, precondition, METHODS)
