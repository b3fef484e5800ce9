"""From the sums that users write to a primal term and dual blocks."""

from dataclasses import dataclass, replace

from pdlops._arrays import Array, is_distributed, total
from pdlops._input import checks
from pdlops.functionals.base import Functional, Shifted, Term, fitted_center
from pdlops.functionals.claims import verified
from pdlops.functionals.elementwise import Elementwise, is_plain, merged
from pdlops.functionals.variation import TGV
from pdlops.operators.adjoint import check_adjoint
from pdlops.operators.linear_map import LinearMap, identity_map
from pdlops.operators.maps import term_map
from pdlops.operators.stacked import Part, composed_map, negative_identity, summed_map
from pdlops.operators.symmetrized import symmetrized_map


@dataclass(frozen=True)
class Block:
    """A term h(K x - shift)."""

    functional: Functional
    map: LinearMap
    shift: Array = None
    part: Part | None = None
    """With several unknowns, the only one that K reads, if it reads only one."""
    local: LinearMap | None = None
    """K as a map on that part alone."""

    def forward(self, x: Array) -> Array:
        """Return K x - shift, the argument of h."""
        return self.map.forward(x) if self.shift is None else self.map.forward(x) - self.shift

    def lifted(self, part: Part, domain: Array) -> "Block":
        """Return the same term on a flat unknown, of which its own is one part."""
        return replace(self, map=summed_map([(part, self.map)], domain), part=part, local=self.map)


@dataclass(frozen=True)
class Terms:
    """All that acts on one unknown alone."""

    primal: Functional
    blocks: list[Block]
    smooth: list[Block]
    generalized: list[Block]
    """The terms of `TGV`, each of which needs a vector field as a further unknown."""
    center: Array
    """The first background that a term is taken around, or None."""


def split(reg: Functional, smooth: Functional, forward: LinearMap, y: Array, check: bool) -> Terms:
    """Tie the terms of a regularizer and of a smooth part to the unknown of ``forward``."""
    centers = []

    def tied(term: Term, role: str) -> Block:
        linear, shift = identity_map(forward.domain), None
        if term.operator is not None:
            linear = term_map(term.operator, forward.domain, f"the operator in {role}")
            if check:
                check_adjoint(linear, f"the operator in {role}")
        functional = bound(term.functional, linear.range, role)
        if isinstance(functional, Shifted):
            shift, functional = functional.center, functional.base
            centers.extend([shift] if term.operator is None else [])
        if term.center is not None:
            centers.append(fitted_center(term.center, forward.domain))
            shift = linear.forward(centers[-1]) + (0 if shift is None else shift)
        if check:
            functional = verified(functional, role, linear, forward, y)
        return Block(functional, linear, shift)

    blocks = [tied(term, "reg") for term in reg._terms()]
    generalized = [block for block in blocks if isinstance(block.functional, TGV)]
    primal, others = _choose_primal([b for b in blocks if not isinstance(b.functional, TGV)])
    bias = [tied(term, "smooth") for term in smooth._terms()]
    return Terms(primal, others, bias, generalized, centers[0] if centers else None)


def bound(functional: Functional, like: Array, role: str) -> Functional:
    """Fit a functional to its argument, once it is known to offer what its role needs."""
    core = functional
    while isinstance(core, Shifted):
        core = core.base
    if isinstance(core, TGV):
        if role != "reg":
            raise TypeError(f"{role} holds TGV, which is a regularizer only; pass it in reg.")
        if is_distributed(like):
            raise TypeError("TGV does not work with pylops-mpi's operators; use TV or HuberTV.")
    elif role == "smooth":
        if functional.lipschitz is None or not functional._defines("grad"):
            raise TypeError(
                f"smooth holds {functional!r}, which lacks grad(x) or its Lipschitz constant "
                "`lipschitz`. Add them, or move the term to reg."
            )
        checks.number(functional.lipschitz, f"lipschitz of {functional!r}")
    elif not (functional._defines("prox") or functional._defines("prox_conjugate")):
        raise TypeError(
            f"{role} holds {functional!r}, which has no prox(x, tau). Add one, or pass a "
            "differentiable term as smooth=."
        )
    if functional.real_only and like.dtype.kind == "c":
        raise TypeError(
            f"{role} applies {functional!r} to complex values, but it takes real ones only. "
            "Use an operator and data of a real type there."
        )
    if not functional._spans_ranks():
        checks.undivided(like, repr(functional))
    return functional.bind(like)


def _choose_primal(terms: list[Block]) -> tuple[Functional, list[Block]]:
    """Give the primal prox one term that acts on x directly; the rest get dual variables."""
    composed = [term for term in terms if term.map.operator is not None]
    direct = _merged_by_center([term for term in terms if term.map.operator is None])
    if not direct:
        return Elementwise(), composed

    # The primal term's constraint holds exactly at every step, so a constraint gets that place.
    def claim(term: Block) -> tuple[bool, bool, float]:
        f = term.functional
        return not f._restricts(), f.separable and f._restricts(), -f.strong_convexity

    first, *others = sorted(direct, key=claim)
    primal = first.functional if first.shift is None else Shifted(first.functional, first.shift)
    return primal, others + composed


def _merged_by_center(direct: list[Block]) -> list[Block]:
    """Return the terms, with the plain ones that share a center as one."""
    groups: list[list[Block]] = []
    for term in filter(lambda term: is_plain(term.functional), direct):
        group = next((each for each in groups if _same(each[0].shift, term.shift)), None)
        if group is None:
            groups.append(group := [])
        group.append(term)
    several = [group for group in groups if len(group) > 1]
    kept = [term for term in direct if not any(term is each for g in several for each in g)]
    for group in several:
        parts = [term.functional for term in group if isinstance(term.functional, Elementwise)]
        kept.append(replace(group[0], functional=merged(parts)))
    return kept


def _same(a: Array, b: Array) -> bool:
    return a is b if a is None or b is None else not total(a != b)


def slopes_of(term: Block) -> LinearMap:
    """Return the gradient in a term of `TGV`. Its result is shaped like the vector field."""
    assert isinstance(term.functional, TGV)
    return term_map(term.functional._gradient, term.map.range, "the gradient in TGV")


def generalized_blocks(term: Block, part: Part, field: Part, domain: Array) -> list[Block]:
    """Return the blocks ||grad x - w|| and ratio ||E w|| of a term of `TGV`, for the field w."""
    tgv, slopes = term.functional, slopes_of(term)
    assert isinstance(tgv, TGV)
    pieces = [(part, composed_map(slopes, term.map)), (field, negative_identity(slopes.range))]
    shift = None if term.shift is None else slopes.forward(term.shift)
    second = Block(tgv.ratio * tgv._norm, symmetrized_map(tgv._gradient, slopes.range))
    return [Block(tgv._norm, summed_map(pieces, domain), shift), second.lifted(field, domain)]
