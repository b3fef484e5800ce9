"""The methods of `solve`, in the order in which it tries them."""

from pdlops.solvers.methods.certified import CertifiedIteration, Plan
from pdlops.solvers.methods.conjugate_gradients import ConjugateGradients
from pdlops.solvers.methods.continuation import Continuation
from pdlops.solvers.methods.interior_point import InteriorPoint
from pdlops.solvers.methods.krylov import GolubKahan
from pdlops.solvers.methods.lasso import ActiveSet, ProximalGradient
from pdlops.solvers.methods.pdhg import ExactRestarted, RestartedIteration
from pdlops.solvers.methods.surrogate import SurrogateIteration
from pdlops.solvers.methods.surrogate.separable import SeparableSurrogate
from pdlops.solvers.problem import Problem

METHODS: tuple[type[CertifiedIteration], ...] = (
    ActiveSet,
    ProximalGradient,
    GolubKahan,
    SurrogateIteration,
    ConjugateGradients,
    SeparableSurrogate,
    RestartedIteration,
    InteriorPoint,
    ExactRestarted,
    Continuation,
)


def plan(problem: Problem, tol: float, precondition: bool = True) -> Plan:
    """Return the plan of `solve`. Its `begin` starts the first method that applies."""
    return Plan(problem, tol, precondition, METHODS)
