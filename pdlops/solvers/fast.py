"""The one place where compiled kernels replace plain array code."""

from pdlops._arrays import Array


def combine(a: float, x: Array, b: float, y: Array, c: float, z: Array) -> Array:
    """Return a x + b y + c z."""
    return a * x + b * y + c * z


def condat_vu_iteration(*args):  # type: ignore
    from pdlops.solvers.bregman import CondatVuIteration

    return CondatVuIteration(*args)
