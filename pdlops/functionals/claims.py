"""The set-up test of a functional that pdlops did not write.

Every call of a proximal map gives a point u and a subgradient g = (x - u) / tau there. For a convex
f, any two such pairs satisfy f(u') >= f(u) + <g, u' - u>, and neighbouring pairs leave almost no
slack. So a few calls tie the map to the value, and the same pairs test every other claim.

A value that is a bool is taken as a constraint. If the map enforces a constraint outside which the
value is finite, the map counts, with a warning.
"""

import copy
import math
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from pdlops._arrays import (
    Array,
    copied,
    entries,
    epsilon,
    how_many,
    inner,
    like,
    moved,
    norm,
    random_like,
    real_part,
    reshaped,
)
from pdlops._arrays.boundary import explained, is_ours
from pdlops._runtime.warnings import warn
from pdlops.functionals.adapters import Guarded
from pdlops.functionals.base import Functional, Wrapper, declared_form, has_prox, relative
from pdlops.functionals.sums import as_one
from pdlops.operators.linear_map import LinearMap

# Relative errors. Between the two lies a map that is found by an inner iteration, and is usable.
_EXACT, _GROSS = 1e-3, 0.05
# Of the arguments tried, in units of the size that the data suggest.
_SIZES = (0.03, 1.0, 10.0)


class _Tangent(NamedTuple):
    """A point, a subgradient there, and the value."""

    u: Array
    g: Array
    value: float
    noise: float
    """The part of the norm of g that rounding may explain."""


def verified(
    functional: Functional,
    role: str,
    linear: LinearMap,
    forward: LinearMap,
    y: Array,
    *,
    strict: bool = True,
) -> Functional:
    """Return the bound functional for a run: its declared form, or itself made safe to call.

    It acts on the result of ``linear``, as "reg", "smooth" or "fidelity". The problem's operator
    ``forward`` and data ``y`` tell the size of its argument. A false claim is an error, or unless
    ``strict`` a warning.
    """
    if not is_users(functional):
        return functional
    probe = random_like(forward.domain, seed=11)
    image = forward.forward(probe)
    gain = norm(y) / (norm(image) or math.inf) or 1.0
    length = gain * norm(image if linear is forward else linear.forward(probe))
    noise = random_like(linear.range, seed=12)
    x = noise * ((length or 1.0) / norm(noise))
    stated = _restated(functional, y if role == "fidelity" else linear.range)
    with np.errstate(all="ignore"):
        test = _Test(functional, role, x)
        for size in _SIZES:
            (test.gradient if role == "smooth" else test.prox)(size * x)
            if stated is not None:
                test.form(stated, size * x, is_smooth=role == "smooth")
        test.conclude(strict)
    return stated if stated is not None and test.is_sound() else test.f


def _restated(functional: Functional, like: Array) -> Functional | None:
    """Return the bound built-in that a user's functional declares itself to be, if it does."""
    if isinstance(functional, Wrapper):
        base = _restated(functional.base, like)
        return None if base is None else functional._with_base(base)
    if (declared := declared_form(functional)) is None:
        return None
    single = as_one(declared, like) if isinstance(declared, Functional) else None
    if single is None or not (has_prox(single) or single.lipschitz is not None):
        raise TypeError(
            f"form() of {functional!r} returns {declared!r}, but must return None or a functional "
            "with one prox, such as pdlops.L1() + pdlops.Box(0). Pass any other sum directly."
        )
    return single.bind(like)


def is_users(functional: Functional) -> bool:
    """Tell whether a functional runs any code that is not pdlops' own."""
    if not is_ours(type(functional)) or hasattr(functional, "source"):
        return True
    held = [*vars(functional).values(), *getattr(functional, "parts", ())]
    return any(isinstance(part, Functional) and is_users(part) for part in held)


class _Test:
    """Collects the largest error of each claim."""

    def __init__(self, functional: Functional, role: str, x: Array) -> None:
        self.f, self.name = functional, f"{role} holds {functional!r}, whose"
        self.errors: dict[str, float] = {}
        self.hides_constraint = False
        self.rounding = max(1e-6, 100 * epsilon(x))
        self.warm: bool | None = None  # whether two like calls differ; None until tried
        self.buffer_tried = False

    def call(self, method: str, x: Array, *step: Any) -> Any:
        """Call a method, and from now on guard the functional if it is careless with arrays."""
        argument = copied(x)
        remedy = "Check its sizes, and which arrays it takes."
        with explained(f"{self.name} {method}", x, remedy):
            result = getattr(self.f, method)(argument, *step)
            careless = bool(how_many(argument != x))
            if method in ("__call__", "conjugate", "dual_norm"):
                result = result if isinstance(result, bool | np.bool_) else float(result)
            else:
                careless |= result.shape != x.shape or type(result) is not type(x)
                kept = copied(reshaped(moved(result, x), x.shape))
                if method in ("prox", "grad") and not self.buffer_tried:
                    self.buffer_tried = True
                    getattr(self.f, method)(-2 * x, *step)
                    careless |= norm(reshaped(moved(result, x), x.shape) - kept) > 0
                result = kept
        if careless and not isinstance(self.f, Guarded):
            self.f = Guarded(self.f)
        return result

    def value(self, u: Array) -> float:
        if self.f.indicator:
            return 0.0
        return self.call("__call__", u) if self.f._defines("__call__") else math.nan

    def note(self, fault: str, error: float, scale: float) -> None:
        if math.isfinite(scale) and error > 0:
            self.errors[fault] = max(self.errors.get(fault, 0.0), relative(error, scale))

    def is_sound(self) -> bool:
        return all(error <= _EXACT for error in self.errors.values())

    def conclude(self, strict: bool) -> None:
        fault, error = max(self.errors.items(), key=lambda item: item[1], default=("", 0.0))
        if error > _GROSS or (error > _EXACT and not fault.startswith("prox")):
            if strict:
                raise ValueError(f"{self.name} {fault}")
            warn(f"{self.name} {fault} The run goes on, but its status cannot be trusted.")
        elif error > _EXACT:
            warn(
                f"{self.name} prox is only approximate: it is off by {error:.1%} in a test. The "
                "certificate holds only as far as the prox does."
            )
        if self.hides_constraint:
            warn(
                f"{self.name} prox enforces a constraint that its value does not show. pdlops "
                f"follows the prox. Return infinity outside the constraint."
            )

    def pair(self, x: Array, tau: float | Array, least: float = 0.0) -> _Tangent:
        u = self.call("prox", x, tau)
        # A warm-started inner iteration gets nearer with each call, as it will in the run.
        for _ in range(0 if self.warm is False else 30):
            before, u = u, self.call("prox", x, tau)
            self.warm = self.warm or norm(u - before) > 0
            if not norm(u - before) > self.rounding * norm(x - u):
                break
        noise = self.rounding * (norm(x) + norm(u)) / (least or tau)
        return _Tangent(u, (x - u) / tau, self.value(u), noise)

    def step_for(self, x: Array) -> float:
        """Return a step with which the prox moves x by a fair part of its length."""
        first = tau = norm(x) / math.sqrt(entries(x))
        if self.f.indicator:
            return tau
        start = self.call("prox", x, epsilon(x) * min(tau, 1.0))
        start = start if math.isfinite(norm(start)) else x
        for _ in range(12):
            part = norm(start - self.call("prox", x, tau)) / norm(x)
            if 0.05 < part < 0.4:
                return tau
            if math.isnan(part) or tau * epsilon(x) > first:
                break
            tau *= 0.03 if part >= 0.4 else 0.2 / max(part, 2e-3)
        return first

    def prox(self, x: Array) -> None:
        tau = self.step_for(x)
        if self.f._defines("__call__") and not self.f.indicator:
            u = self.call("prox", x, tau)
            if isinstance(self.call("__call__", u), bool | np.bool_):
                self.f = copy.copy(self.f)
                self.f.indicator = True
        other = random_like(x, seed=13) * (norm(x) / math.sqrt(entries(x)))
        cases = [(x, tau), (x, 1.05 * tau), (x, 3 * tau), (1.05 * x, tau), (x + other / 10, tau)]
        pairs = [self.pair(*case) for case in [*cases, (-x, tau), (other, 0.1 * tau)]]
        if not all(math.isfinite(norm(pair.u)) for pair in pairs):
            return  # an overflow here need not happen in the run, which reports its own
        if self.f.separable:
            steps = tau * (1 + 2 * like(real_part(other) > 0, x, real=True))
            pairs.append(self.pair(x, steps, tau))
        self.compare(pairs[:7], self.prox_fault(), norm(x))
        if self.f.separable and self.is_sound():
            fault = "prox is wrong with one step per entry. Set separable = False."
            self.compare(pairs[::-1], fault, norm(x))
        if self.f._defines("prox") and self.f._defines("prox_conjugate"):
            dual = self.call("prox_conjugate", x / tau, 1 / tau)
            fault = "prox and prox_conjugate belong to different functions. Mend or remove one."
            self.note(fault, norm(dual - pairs[0].g) - pairs[0].noise, norm(x) / tau)
        self.domain(x, tau, pairs)
        if self.is_sound():
            self.duals(pairs[:3])

    def form(self, stated: Functional, x: Array, *, is_smooth: bool) -> None:
        """The declared form must have the same gradient or prox, on both sides of zero."""
        fault = "form() is another function than its own methods describe. Mend or remove it."
        for point in (x, -x):
            if is_smooth:
                own, other = self.call("grad", point), stated.grad(point)
            else:
                tau = self.step_for(point)
                own, other = point - self.call("prox", point, tau), point - stated.prox(point, tau)
            rounding = self.rounding * norm(own if is_smooth else point)
            self.note(fault, norm(own - other) - rounding, norm(own))

    def prox_fault(self) -> str:
        if self.f.indicator:
            return "prox is not the projection onto a convex set, as a constraint's must be."
        return (
            "prox(x, tau) does not minimize f(u) + |u - x|^2 / (2 tau) for its own value f, or f "
            "is not convex. Look for a factor that only one of them has, or an inner iteration "
            "that stops early."
        )

    def compare(self, pairs: list[_Tangent], fault: str, length: float) -> None:
        """Test the subgradient inequality and strong convexity between the first and the rest."""
        for a, b in (both for other in pairs[1:] for both in permutations((pairs[0], other))):
            move = b.u - a.u
            distance, slope = norm(move), max(norm(a.g), norm(b.g))
            # Next to a kink, a tiny error in u is a large one in g.
            scale = slope * (distance + 1e-3 * length)
            noise = (a.noise + b.noise) * (distance + self.rounding * length)
            noise += self.rounding / 10 * slope * norm(a.u)
            bend = inner(b.g - a.g, move)
            self.note(fault, -bend - noise, scale)
            if math.isfinite(rise := b.value - a.value):
                rounding = self.rounding * 1e-1 * (abs(a.value) + abs(b.value))
                self.note(fault, inner(a.g, move) - rise - noise - rounding, scale + abs(rise))
            if (claimed := self.f.strong_convexity * distance**2) and bend >= -noise:
                self.note(
                    f"strong_convexity of {self.f.strong_convexity:g} is too large. Lower it.",
                    claimed - bend - noise - _EXACT * scale,
                    claimed,
                )

    def domain(self, x: Array, tau: float, pairs: list[_Tangent]) -> None:
        """Test what the functional says about where it is finite."""
        f = self.f
        if f._defines("project"):
            fault = "project(x) is not the nearest point of its domain. Mend or remove it."
            nearest = self.call("project", x)
            for u in (pair.u for pair in pairs):
                length = norm(x) + norm(u)
                self.note(fault, norm(self.call("project", u) - u), length)
                self.note(fault, inner(x - nearest, u - nearest), length**2)
        elif not f.indicator and math.isfinite(pairs[0].value):
            # As the step vanishes, a prox becomes the projection onto the domain.
            nearest = self.call("prox", x, 1e-9 * tau)
            if (gap := norm(x - nearest)) > 1e-2 * norm(x) and self.is_finite_at(x):
                drop = self.value(x) - self.value(nearest)
                self.hides_constraint |= drop < 1e-3 * gap**2 / (1e-9 * tau)
        if f.indicator and f._defines("__call__") and not self.is_finite_at(x):
            self.boundary(x, tau, [pair.u for pair in pairs])

    def boundary(self, x: Array, tau: float, points: list[Array]) -> None:
        """A constraint's value must turn infinite where its prox says that the set ends."""
        fault = "prox projects onto another set than that on which its value is finite."
        edge, centre = points[0], sum(points) / len(points)
        reach = 0.03 * norm(edge - centre)
        if not norm(x - edge) > reach > _EXACT * (norm(x) + norm(edge)):
            return
        normal = (x - edge) * (reach / norm(x - edge))
        self.note(fault, self.is_finite_at(edge + normal), 1.0)
        inside = edge + 0.03 * (centre - edge)
        for point in (inside + normal / 30, inside - normal / 30):
            if norm(self.call("prox", point, tau) - point) > self.rounding * reach:
                return  # a flat set, which rounding alone takes a point out of
        if self.is_finite_at(centre) or self.is_finite_at(self.call("prox", 0 * x, tau)):
            self.note(fault, not self.is_finite_at(inside), 1.0)

    def is_finite_at(self, x: Array) -> bool:
        try:
            value = self.call("__call__", x)
        except (TypeError, ValueError):  # its way to say that x is outside the domain
            return False
        return bool(value) if isinstance(value, bool | np.bool_) else math.isfinite(value)

    def duals(self, pairs: list[_Tangent]) -> None:
        """Test the conjugate by Fenchel and Young: f(u) + f*(p) >= <p, u>, with equality at g."""
        for pair in pairs:
            if norm(pair.g) <= 100 * pair.noise:
                continue
            if self.f._defines("dual_norm"):
                self.dual_norm(pair)
            if not (self.f._defines("conjugate") and math.isfinite(pair.value)):
                continue
            fault = (
                "conjugate(p) is not the largest <p, x> - f(x), so the duality gap would be false. "
                "Mend or remove it."
            )
            for factor in (1 - 1e-5, 1.0, 0.5, 1.5, -3.0):
                p = factor * pair.g
                claimed = self.call("conjugate", p)
                for other in pairs:
                    slack = claimed + other.value - inner(p, other.u)
                    if math.isfinite(slack):
                        scale = (norm(p) + 1e3 * pair.noise) * norm(other.u) + abs(other.value)
                        tight = other is pair and abs(factor - 1) < 1e-4
                        self.note(fault, abs(slack) if tight else -slack, scale + abs(claimed))

    def dual_norm(self, pair: _Tangent) -> None:
        """It is at most 1 at a subgradient, and where it is 1, f outgrows <p, u> far out."""
        fault = (
            "dual_norm(p) is not the least t with a finite conjugate at p / t. Mend or remove it."
        )
        size = self.call("dual_norm", pair.g)
        if not _EXACT < size < math.inf:
            return
        self.note(fault, size - 1 - 10 * pair.noise / norm(pair.g), 1.0)
        far = pair.g * (1e8 * norm(pair.u) / norm(pair.g))
        if not self.f.indicator and self.f._defines("__call__") and self.is_finite_at(far):
            growth = inner(pair.g / size, far)
            self.note(
                fault,
                0.99 * growth - (self.value(far) - pair.value) - inner(pair.g / size, pair.u),
                growth,
            )

    def gradient(self, x: Array) -> None:
        def pair(u: Array) -> _Tangent:
            g = self.call("grad", u)
            return _Tangent(u, g, self.value(u), self.rounding * norm(g))

        first = pair(x)
        if not math.isfinite(norm(first.g)):
            self.note("grad returns NaN or infinity for finite input.", math.inf, 1.0)
            return
        downhill = first.g * (0.02 * norm(x) / (norm(first.g) or math.inf))
        other = random_like(x, seed=13) * (norm(x) / math.sqrt(entries(x)))
        pairs = [first, *map(pair, (x - downhill, 1.05 * x, other, 0 * x, 1e-3 * other))]
        fault = "grad(x) is not the gradient of its value, or the value is not convex."
        self.compare(pairs, fault, norm(x))
        # Power steps on the Hessian: at x, and at zero, where a rounded norm bends most.
        for base, reach in ((first, 1e-2 * norm(x)), (pairs[4], 1e-3 * norm(x))):
            move = other
            for _ in range(15):
                move = move * (reach / norm(move))
                move = self.call("grad", base.u + move) - base.g
                seen = (norm(move) - 2 * base.noise) / reach
                if seen > (1 + _EXACT) * (self.f.lipschitz or 0.0):
                    fault = (
                        f"Lipschitz constant is given as {self.f.lipschitz:g}, but its gradient "
                        f"changes at a rate of {seen:.4g} or more. Raise it."
                    )
                    self.note(fault, math.inf, 1.0)
                    return
                if not norm(move):
                    break
