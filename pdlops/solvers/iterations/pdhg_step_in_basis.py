"""The PDHG step without products, for an operator that a fast transform diagonalizes."""

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import is_complex, norm, random_signs
from pdlops.functionals import interface as ask
from pdlops.solvers.compiled import dispatch
from pdlops.solvers.iterations.pdhg_step import Point, Step
from pdlops.solvers.preconditioners.metric import Metric
from pdlops.solvers.preconditioners.spectral import Spectral
from pdlops.solvers.problem import Problem, remembered


class StepInBasis(Step):
    """The same T for K = C* diag(k) C, where C is the metric's transform.

    A point holds the fidelity's dual and residual as C v and C r, which an l2 norm cannot tell from
    v and r, and leaves the fidelity out of Ktv. The certificate gets the true operator's products.
    """

    def __init__(self, problem: Problem, metric: Spectral, spectrum: NDArray) -> None:
        super().__init__(problem, metric)
        self.spectral, self.spectrum = metric, spectrum
        _, *self._others = self.blocks

    def __call__(self, z: Point, *, verify: bool) -> Point:
        (v, *others), (before, *_) = self._ascended(z), z.v
        basis, k = self.spectral.basis, self.spectrum
        Ktv = dispatch.adjoint_sum(self._others, others)
        move = dispatch.combine(2.0, v, -1.0, before)
        move *= k.conj() if is_complex(k) else k
        move += basis.forward(self._slope(z, Ktv), overwrite=True)
        self.inverse.in_basis(move)
        residual = dispatch.combine(-1.0, k * move, 1.0, z.residual, reuse_x=True)
        x = dispatch.combine(-1.0, basis.back(move, z.x), 1.0, z.x, reuse_x=True)
        return Point(x, [v, *others], residual, Ktv)

    def to_inner(self, z: Point) -> Point:
        forward, (v, *others) = self.spectral.basis.forward, z.v
        Ktv = dispatch.adjoint_sum(self._others, others)
        return Point(z.x, [forward(v), *others], forward(z.residual), Ktv)

    def to_outer(self, z: Point) -> Point:
        data, (coefficients, *others) = self.problem.data, z.v
        v = self.spectral.basis.back(coefficients.copy(), data.map.range)
        return Point(z.x, [v, *others], data.forward(z.x), z.Ktv + data.map.adjoint(v))


def step_for(problem: Problem, metric: Metric) -> Step:
    """Return the quickest form of the step; all give the same iterates."""
    fidelity = problem.data.functional
    ball = ask.ellipsoid_form(fidelity)
    is_round = isinstance(ask.curvature_of(fidelity), float) if ball is None else ball.is_round
    if not (is_round and isinstance(metric, Spectral) and metric.is_bound and problem.split):
        return Step(problem, metric)
    spectrum = _spectrum(problem, metric)
    return Step(problem, metric) if spectrum is None else StepInBasis(problem, metric, spectrum)


@remembered
def _spectrum(problem: Problem, metric: Spectral) -> NDArray | None:
    """Return the operator's eigenvalues, if the metric's basis holds its eigenvectors."""
    linear, basis = problem.data.map, metric.basis
    # A flat model's operator is like the identity, which costs less than a transform.
    if not metric.damps or type(linear.domain) is not np.ndarray:
        return None
    if (linear.range.size, linear.range.dtype) != (linear.domain.size, linear.domain.dtype):
        return None
    # All coefficients of this probe are near 1 in size, so dividing by them loses nothing.
    coefficients = basis.forward(random_signs(linear.domain, 21))
    probe = basis.back(coefficients / abs(coefficients), linear.domain)
    spectrum = basis.forward(linear.forward(probe)) / basis.forward(probe)
    probe = random_signs(linear.domain, 22)
    image = basis.forward(linear.forward(probe))
    matches = norm(image - spectrum * basis.forward(probe)) <= 30 * linear.rounding * norm(image)
    return np.ascontiguousarray(spectrum) if matches else None
