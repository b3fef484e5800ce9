"""One approximation of the normal operator K* K, probed once and read by all that need it.

`NormalOperator.approximation` is a diagonal in some basis (`symbols.py`, `bases.py`) or a matrix of
low rank (`low_rank.py`), as two random probes suggest (`probes.py`). The quadratic surrogate puts
it in the place of K* K. `preconditioner.py` adds those of the regularizers to make one of the
`metrics.py`, for PDHG and for the certificate.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from pdlops._arrays import (
    Array,
    as_shape,
    entries,
    how_many,
    inner,
    is_complex,
    is_distributed,
    largest,
    typical,
)
from pdlops.operators.linear_map import LinearMap, identity_map
from pdlops.operators.maps import synthesis_of
from pdlops.solvers.normal_operator import low_rank, symbols
from pdlops.solvers.normal_operator.bases import AfterSynthesis, Basis, distributed_dct
from pdlops.solvers.normal_operator.low_rank import LowRank
from pdlops.solvers.normal_operator.probes import Probes, scaled_map
from pdlops.solvers.normal_operator.symbols import Diagonalization
from pdlops.solvers.problem import Problem, remembered

GOOD_FIT = 0.5
"""A diagonalization is of use if it leaves less than this share of K* K unexplained."""
# Squared weights are uneven if their mean is this many times their geometric mean, as when the
# noise spans more than a decade and a half.
_UNEVEN = 4.0
# An operator has low rank if few singular values are large, among many times more unknowns.
_LOW_RANK, _RANK_MARGIN = 12, 10
# Rows are read if there are at most so many and so many entries, and if at most this share of the
# singular values are large. Otherwise the rows would save too few steps.
_MOST_STORED_ROWS, _MOST_OPAQUE_ROWS, _MOST_ENTRIES, _SMOOTHING = 2000, 1200, 1e8, 0.25


class NormalOperator:
    """What is known of K* W^2 K. Each part is found when it is first asked for, and kept.

    W is a diagonal of ``weights`` of at most 1. The ``regularizers`` tell the unknown's shape.
    """

    def __init__(
        self, K: LinearMap, regularizers: Sequence[LinearMap], weights: float | Array = 1.0
    ) -> None:
        self._K, self._regularizers, self.weights = K, regularizers, weights
        self.map = K if isinstance(weights, float) else scaled_map(K, weights, 1.0)
        """W K."""
        self._stencils = [each.stencil for each in regularizers if each.stencil is not None]
        self._reweighted: NormalOperator | None = None

    def weighted(self, weights: float | Array) -> "NormalOperator":
        """Return that of the same K with these weights, over their largest."""
        if isinstance(weights, float) or not largest(weights) > -largest(-weights):
            return self
        # A search for delta scales the weights again and again, which needs no new probes.
        shares, last = weights / largest(weights), self._reweighted
        if last is None or largest(abs(last.weights - shares) - 1e-6 * shares) > 0:
            last = self._reweighted = NormalOperator(self._K, self._regularizers, shares)
        return last

    @cached_property
    def has_uneven_weights(self) -> bool:
        """Whether a few samples outweigh the rest, so that no norm shows how the rest is fitted."""
        if isinstance(self.weights, float):
            return False
        mean = inner(self.weights, self.weights) / how_many(self.weights > 0)
        return mean > _UNEVEN * typical(self.weights) ** 2

    def of(self, other: LinearMap) -> "NormalOperator":
        """Return that of another operator on the same unknown."""
        sister = NormalOperator(other, self._regularizers)
        sister.synthesis = self.synthesis
        return sister

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of the unknown as an image: its own, or the one that a regularizer reads it in."""
        if self._stencils:
            return self._stencils[0].dims
        operators = [each.operator for each in self._regularizers]
        shapes = [as_shape(each.dims) for each in operators if hasattr(each, "dims")]
        return max([self._K.domain.shape, *shapes], key=len)

    @cached_property
    def dct(self) -> Basis | None:
        """The basis in which differences are diagonal, if it can be had."""
        if not is_distributed(self._K.domain):
            return Basis("DCT", self.shape)
        # Its messages are dear, and pay where there are differences.
        return distributed_dct(self._K.domain, self.shape) if self._stencils else None

    @cached_property
    def synthesis(self) -> LinearMap | None:
        """S, if K is A S for an orthogonal S. Differences of x would not be diagonal after it."""
        return None if self._stencils else synthesis_of(self._K)

    @cached_property
    def probes(self) -> Probes:
        return Probes(self.map)

    @cached_property
    def is_denoising(self) -> bool:
        """Whether K is the identity on NumPy arrays. It costs far less than the probes."""
        x, y = self._K.domain, self._K.range
        if type(x) is not np.ndarray or (x.size, x.dtype) != (y.size, y.dtype):
            return False
        if self._K.only_copies:
            return True
        probe = np.random.default_rng(0).random(x.size, np.float32).astype(x.dtype)
        if is_complex(x):
            probe.imag = probe.real[::-1]
        return np.array_equal(self._K.forward(probe).reshape(-1), probe)

    @cached_property
    def diagonalization(self) -> Diagonalization | None:
        """That in the basis which fits best, however poorly."""
        if self.is_denoising:
            squares = self.weights**2
            if not isinstance(squares, float):
                squares = np.broadcast_to(squares, self._K.range.shape).reshape(self.shape)
            return Diagonalization(Basis("identity", self.shape), squares, 1.0)
        if not is_distributed(self._K.domain):
            differenced = {axis for stencil in self._stencils for axis in stencil.axes}
            bases = symbols.candidates(self.shape, self.probes, differenced, self._K.operator)
            if (S := self.synthesis) is not None:
                after = (AfterSynthesis(k, S.range.shape, synthesis=S) for k in ("DCT", "FFT"))
                bases = chain(after, bases)
        elif self.dct is not None:
            bases = iter([self.dct])
        else:
            return None
        best = symbols.best_of(bases, self.probes, self.map.rounding)
        self.probes.release()
        return best if best.gain and (best.is_exact or not best.basis.is_standard) else None

    @cached_property
    def approximation(self) -> Diagonalization | LowRank | None:
        """The one to use, or None if K* K shows no structure."""
        fit = self.diagonalization
        if fit is not None and fit.is_exact:
            return fit
        probes, is_stored = self.probes, self._K.matrix is not None
        is_good = fit is not None and fit.error < GOOD_FIT and not self.has_uneven_weights
        most_rank = min(_LOW_RANK, entries(self._K.domain) / _RANK_MARGIN)
        has_low_rank = 0 < probes.rank <= most_rank and not probes.has_hot_rows
        if self._has_few_rows() and (is_stored or has_low_rank or not is_good):
            return low_rank.by_rows(self.map, self._K.matrix, self.weights)
        if has_low_rank:
            return low_rank.by_bidiagonalization(self.map)
        return fit if is_good else None

    def _has_few_rows(self) -> bool:
        """Tell whether K is a wide, real smoothing kernel whose rows can be held."""
        K = self._K
        rows, columns = entries(K.range), entries(K.domain)
        most = _MOST_OPAQUE_ROWS if K.matrix is None else _MOST_STORED_ROWS
        if is_complex(K.range) or is_complex(K.domain) or is_distributed(K.domain):
            return False
        fits = rows <= min(most, columns / 2, _MOST_ENTRIES / columns)
        return fits and 0 < self.probes.rank <= _SMOOTHING * rows


def normal_operator(problem: Problem) -> NormalOperator:
    """Return that of the forward operator, with the samples weighted as the fidelity does."""
    squares = problem.squares
    return unweighted_normal(problem).weighted(1.0 if squares is None else squares.weights)


@remembered
def unweighted_normal(problem: Problem) -> NormalOperator:
    """Return that of the forward operator alone."""
    return NormalOperator(problem.data.map, [term.map for term in problem.penalties])


@remembered
def normal_on_part(problem: Problem, index: int) -> NormalOperator:
    """Return that of the forward operator on one of several unknowns, without weights."""
    part = problem.parts[index]
    maps = problem.maps_on(part)
    regularizers = [each for each in maps.penalties if each is not None]
    return NormalOperator(maps.data or identity_map(part.of(problem.domain)), regularizers)
