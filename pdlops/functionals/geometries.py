"""Bregman geometries: the distances in which the primal and dual steps are taken."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

from numpy.typing import ArrayLike

from pdlops._arrays import Array, along, epsilon, how_many, inner, largest, namespace, total
from pdlops._arrays.boundary import is_ours, outward, translate_methods
from pdlops._input import checks
from pdlops.functionals.balls import L2Ball, LinfBall
from pdlops.functionals.base import Functional, form_of
from pdlops.functionals.forms import Separable
from pdlops.functionals.simplex import Max, Simplex

MirrorStep = Callable[[Array, Array, float | Array], Array]

_ENTROPIC_FLOOR = 1e-15


class Conjugate(Functional):
    """The conjugate of a fidelity, on which the dual step acts."""

    def __init__(self, base: Functional) -> None:
        self.base, self.separable = base, base.separable

    def prox(self, x: Array, tau: float | Array) -> Array:
        return self.base.prox_conjugate(x, tau)

    def __repr__(self) -> str:
        return f"the conjugate of {self.base!r}"


class Geometry:
    r"""A Bregman distance :math:`D_\varphi`; this base class is the Euclidean one.

    A subclass overrides `mirror_step` and `distance`, and `modulus` if it is not 1. The steps are
    those of Chambolle and Pock, "On the ergodic convergence rates of a first-order primal-dual
    algorithm", Mathematical Programming 159, 2016.

    Examples
    --------
    >>> import numpy as np
    >>> Geometry().distance(np.array([3.0, 4.0]), np.zeros(2))
    12.5
    """

    modulus: float = 1.0
    r"""The :math:`\mu` in :math:`D_\varphi(a, b) \ge \frac{\mu}{2} \|a - b\|_2^2`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        translate_methods(cls, "distance", "start")
        if not is_ours(cls) and (own := vars(cls).get("mirror_step")):

            @wraps(own)
            def mirror_step(*arguments: Any, **options: Any) -> MirrorStep | None:
                step = own(*arguments, **options)
                return step and outward(step)

            cls.mirror_step = mirror_step  # type: ignore[method-assign]

    def mirror_step(self, functional: Functional) -> MirrorStep | None:
        r"""Return the step for ``functional``, or None if there is no usable one.

        The step maps ``(point, slope, size)`` to the u that minimizes
        :math:`f(u) + \langle slope, u \rangle + D_\varphi(u, point) / size`. In the dual,
        ``functional`` is the conjugate of the fidelity, which is its attribute ``base``.
        """
        prox = functional.prox
        return lambda point, slope, size: prox(point - size * slope, size)

    def distance(self, a: Array, b: Array) -> float:
        r"""Return :math:`\varphi(a) - \varphi(b) - \langle \nabla\varphi(b), a - b \rangle`."""
        return inner(a - b, a - b) / 2

    def start(self, functional: Functional, point: Array, name: str, given: bool) -> Array:
        """Check the starting point called ``name``; if none was ``given``, replace the zeros."""
        return point

    def __repr__(self) -> str:
        return type(self).__name__


class DiagonalMetric(Geometry):
    r"""The geometry :math:`\varphi(x) = \frac{1}{2} \sum_i d_i |x_i|^2`: entry i steps by 1 / d_i.

    It needs a functional that is separable, or an `L2Ball`.

    Parameters
    ----------
    weights : array
        The positive :math:`d_i`.

    Examples
    --------
    >>> import numpy as np
    >>> DiagonalMetric([1.0, 4.0]).distance(np.ones(2), np.zeros(2))
    2.5
    """

    def __init__(self, weights: ArrayLike) -> None:
        self.weights = checks.numbers(weights, "weights", positive=True)

    def fitted(self, like: Array) -> float | Array:
        """Return the weights, shaped and typed like ``like``."""
        return checks.parameter(self.weights, like, "The weights of DiagonalMetric")

    def mirror_step(self, functional: Functional) -> MirrorStep | None:
        if not functional.separable:
            return None
        fitted: list[float | Array] = []

        def step(point: Array, slope: Array, size: float | Array) -> Array:
            if not fitted:
                fitted.append(self.fitted(point))
            size = size / fitted[0]
            return functional.prox(point - size * slope, size)

        return step

    def distance(self, a: Array, b: Array) -> float:
        return inner(a - b, self.fitted(a) * (a - b)) / 2


def simplex_of(functional: Functional) -> Simplex | None:
    """Return the simplex that ``functional`` is the indicator of, if there is one."""
    if isinstance(functional, Conjugate) and isinstance(functional.base, Max):
        return Simplex(axis=None)
    return functional if isinstance(functional, Simplex) else None


class Entropy(Geometry):
    r"""The entropic geometry, whose distance is the Kullback-Leibler divergence.

    On a `Simplex` (in the dual: with the fidelity `Max`) the step needs no projection:
    :math:`u^+ \propto u \exp(-\tau g)`. The exponent is shifted by its maximum, and entries are
    kept above 1e-15 so that none is lost for good. By Pinsker's inequality the step condition holds
    with the l1-to-l2 norm of the operator, which allows longer steps than the spectral norm.
    The step is that of Beck and Teboulle, "Mirror descent and nonlinear projected subgradient
    methods for convex optimization", Operations Research Letters 31, 2003.

    Examples
    --------
    >>> import numpy as np
    >>> step = Entropy().mirror_step(Simplex())
    >>> step(np.array([0.5, 0.5]), np.log([1.0, 3.0]), 1.0)
    array([0.75, 0.25])
    """

    def mirror_step(self, functional: Functional) -> MirrorStep | None:
        simplex = simplex_of(functional)
        if simplex is None:
            return None
        axis = simplex.axis

        def step(point: Array, slope: Array, size: float | Array) -> Array:
            xp, exponent = namespace(point), -size * slope
            moved = point * xp.exp(exponent - along(exponent, axis, "max"))
            moved = xp.maximum(moved, _ENTROPIC_FLOOR)
            return moved / along(moved, axis, "sum")

        return step

    def distance(self, a: Array, b: Array) -> float:
        xp = namespace(a)
        return total(a * xp.log(xp.where(a > 0, a, 1) / xp.where(a > 0, b, 1)) - a + b)

    def start(self, functional: Functional, point: Array, name: str, given: bool) -> Array:
        simplex = simplex_of(functional)
        assert simplex is not None
        if not given:
            return simplex.project(point)
        sums = along(point, simplex.axis, "sum")
        smallest = -largest(-point)
        if smallest <= 0 or largest(abs(sums - 1)) > math.sqrt(epsilon(point)):
            raise ValueError(
                f"The entropic geometry must start inside the simplex, but {name} has smallest "
                f"entry {smallest:g} and sums in [{-largest(-sums):g}, {largest(sums):g}]. Pass "
                f"positive entries that sum to 1, or leave {name} out for the uniform start."
            )
        return point


class LpGeometry(Geometry):
    r"""The geometry :math:`\varphi(x) = \frac{1}{2} \|x\|_p^2` of the Banach space :math:`\ell^p`.

    It is :math:`(p - 1)`-strongly convex in that norm. Given for both the primal and the dual it
    poses the problem from :math:`\ell^p` to :math:`\ell^q`, where :math:`1/p + 1/q = 1`. Steps
    have a closed form for `L1` and non-negativity, and in the dual for equality and `LinfBall`.

    Parameters
    ----------
    p : float
        The exponent, above 1 and at most 2.

    Examples
    --------
    >>> import numpy as np
    >>> round(LpGeometry(1.5).distance(np.ones(8), np.zeros(8)), 9)  # ||x||_p^2 / 2
    8.0
    """

    def __init__(self, p: float) -> None:
        if not 1 < p <= 2:
            raise ValueError(
                f"p is {p}; pass 1 < p <= 2. No other l^p is strongly convex, so no step would be "
                "safe. For data in l^q with q >= 2, pass dual_geometry=LpGeometry(q / (q - 1))."
            )
        self.p, self.modulus = float(p), float(p) - 1

    def mirror_step(self, functional: Functional) -> MirrorStep | None:
        if self.p != 2 and not _depends_on_signs_only(functional):
            return None
        p, q = self.p, self.p / (self.p - 1)

        # The duality map keeps signs, so it commutes with such a subdifferential.
        def step(point: Array, slope: Array, size: float | Array) -> Array:
            return _duality_map(functional.prox(_duality_map(point, p) - size * slope, size), q)

        return step

    def distance(self, a: Array, b: Array) -> float:
        mapped_a, mapped_b = _duality_map(a, self.p), _duality_map(b, self.p)
        return (inner(mapped_a, a) + inner(mapped_b, b)) / 2 - inner(mapped_b, a)


def _duality_map(x: Array, p: float) -> Array:
    """Return the gradient of half the squared l^p norm."""
    peak = largest(abs(x))
    if not peak:
        return x
    sizes = abs(x) / peak
    length = total(sizes**p) ** (1 / p)
    return x * (namespace(x).where(sizes == 0, 1, sizes) / length) ** (p - 2)


def _depends_on_signs_only(functional: Functional) -> bool:
    if isinstance(functional, Conjugate):
        base = functional.base
        return isinstance(base, LinfBall) or (isinstance(base, L2Ball) and not base.radius)
    form = form_of(functional)
    if not isinstance(form, Separable):
        return False
    bounds = (abs(form.lower), abs(form.upper))
    finite_walls = sum(how_many((bound > 0) & (bound < math.inf)) for bound in bounds)
    return not form.has_curvature and not finite_walls
