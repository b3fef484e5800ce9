"""Adjoints by automatic differentiation, for PyTorch and JAX."""

import math
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from array_api_compat import is_jax_array, is_torch_array

from pdlops._arrays import Array, copied, epsilon, norm, random_like
from pdlops._arrays.boundary import explained
from pdlops.operators.linear_map import Product

_NOT_DIFFERENTIABLE = "Keep every step of it inside the library, or pass the adjoint."


def untracked(x: Array) -> AbstractContextManager[Any]:
    """Return a context in which a model with trainable weights records no graph."""
    return sys.modules["torch"].no_grad() if is_torch_array(x) else nullcontext()


def check(forward: Product, zeros: Array) -> None:
    """Refuse a function whose adjoint cannot be derived: its derivative would pass for one."""
    if not (is_torch_array(zeros) or is_jax_array(zeros)):
        raise TypeError(
            "adjoint is None, and can be derived only for PyTorch and JAX. Pass the adjoint, or "
            "as like= one tensor of the kind that forward takes."
        )
    if norm(forward(copied(zeros))) != 0:
        raise ValueError(
            "forward is not linear: it does not take zero to zero. Leave out its bias or offset, "
            "and subtract that from y."
        )
    u, v = random_like(zeros, seed=1), random_like(zeros, seed=2)
    first, second = copied(forward(copied(u))), copied(forward(copied(v)))
    # A large and a small multiple reach a clamp or a threshold that ordinary values miss.
    for a, b in ((0.6, -0.8), (-1e4, 0.0), (0.0, 1e-4)):
        expected = a * first + b * second
        error, size = norm(forward(a * u + b * v) - expected), norm(expected)
        # Some GPUs multiply single precision with ten bits.
        if not error <= 10 * math.sqrt(max(epsilon(zeros), epsilon(expected))) * size:
            raise ValueError(
                f"forward is not linear: f(a u + b v) differs from a f(u) + b f(v) by {error:.3g}, "
                f"against a size of {size:.3g}. Remove any activation, absolute value, clamp or "
                "randomness, or linearize the model first."
            )


def adjoint(forward: Product, zeros: Array) -> Product:
    """Return the adjoint of a linear function on arrays like ``zeros``, a tensor or a JAX array."""
    with explained("Differentiating forward", zeros, _NOT_DIFFERENTIABLE):
        return (_by_torch if is_torch_array(zeros) else _by_jax)(forward, zeros)


def _by_torch(forward: Product, zeros: Array) -> Product:
    torch = sys.modules["torch"]
    with torch.inference_mode(False), torch.enable_grad():
        x = zeros.clone().requires_grad_()
        image = forward(x.clone())

    def backward(v: Array) -> Array:
        return torch.autograd.grad(image, x, v, retain_graph=True)[0]

    backward(torch.zeros_like(image))
    return backward


def _by_jax(forward: Product, zeros: Array) -> Product:
    transpose = sys.modules["jax"].vjp(forward, zeros)[1]
    return lambda v: transpose(v.conj())[0].conj()
