"""The matrices themselves, for small problems. With them the iteration is ADMM."""

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, norm
from pdlops._arrays.real import flat, unflat
from pdlops.solvers import dense
from pdlops.solvers.normal_operator.metric import Inverse, Metric
from pdlops.solvers.problem import PerTerm


class Exact(Metric):
    """Each D_i is K_i* K_i, and their sum is factorized."""

    name = "an exact preconditioner"
    is_bound = is_factorized = True

    def __init__(
        self, matrices: PerTerm[dense.Matrix], unseen: NDArray, domain: Array, rounding: float
    ) -> None:
        """``unseen`` spans the directions that no matrix sees, along which x must not move."""
        self.domain, self.matrices, self._unseen, self._rounding = (
            domain,
            matrices,
            unseen,
            rounding,
        )
        self.exact = matrices.each(lambda _: True)
        self._grams = self.matrices.each(lambda matrix: matrix.T @ matrix)
        self.gains = self._grams.each(
            lambda gram: float(np.sqrt((gram * gram).sum() / (gram.trace() or 1))) or 1.0
        )

    def inverse(self, weights: PerTerm[float]) -> Inverse:
        stack = [w**0.5 * each for w, each in zip(weights, self.matrices, strict=True) if w]
        gram = np.sum(
            [w * dense.full(each) for w, each in zip(weights, self._grams, strict=True)], axis=0
        )
        if self._rounding > 1e-10:  # errors in the slope must not outgrow the step that made them
            ridge = (100 * self._rounding) ** 2 * np.diagonal(gram)
            stack, gram = [*stack, np.diag(np.sqrt(ridge))], gram + np.diag(ridge)
        solver, domain, unseen = dense.NormalSolver(stack, gram), self.domain, self._unseen

        def apply(g: Array) -> Array:
            x = solver(flat(g))
            return unflat(x - unseen @ (x @ unseen) if unseen.size else x, domain)

        return Inverse(apply)

    def squares(self, x: Array) -> PerTerm[float]:
        values = flat(x)
        return self.matrices.each(lambda matrix: norm(matrix @ values) ** 2)
