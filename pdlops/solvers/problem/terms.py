"""From the sums that users write to a primal term and dual blocks."""

from dataclasses import dataclass, replace

from pdlops._arrays import Array, is_distributed, type_of
from pdlops._arrays.boundary import is_ours
from pdlops._input import checks
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Functional, OverField, Separable, Term
from pdlops.operators.adjoint import check_adjoint
from pdlops.operators.linear_map import LinearMap, identity_map
from pdlops.operators.maps import term_map
from pdlops.operators.stacked import Part, composed_map, negative_identity, summed_map
from pdlops.operators.viewed import on_views
from pdlops.solvers.problem import Block


@dataclass(frozen=True)
class FieldTerm:
    """A term such as TGV, which needs a field as a further unknown."""

    block: Block
    form: OverField
    D: LinearMap
    """That of the form. Its result is shaped like the field."""

    def blocks(self, part: Part, field: Part, domain: Array) -> list[Block]:
        """Return the form's two terms, on a flat unknown that holds x and the field."""
        slopes, shift = composed_map(self.D, self.block.map), self.block.shift
        difference = summed_map([(part, slopes), (field, negative_identity(self.D.range))], domain)
        return [
            Block(self.form.first, difference, None if shift is None else self.D.forward(shift)),
            Block(self.form.second, self.form.E(self.D.range)).lifted(field, domain),
        ]


@dataclass(frozen=True)
class Terms:
    """All that acts on one unknown alone."""

    primal: Functional
    split: list[Block]
    smooth: list[Block]
    over_fields: list[FieldTerm]
    center: Array
    """The first background that a term is taken around, or None."""


def split(
    reg: Functional,
    smooth: Functional,
    forward: LinearMap,
    y: Array,
    *,
    dot_test: bool,
    merge: bool,
    library: Array,
) -> Terms:
    """Tie the terms of a regularizer and of a smooth part to the unknown of ``forward``.

    Terms of one argument are added up where the sum has a prox. Without ``merge`` that is done
    only for pdlops' own separable functionals of x itself, as in checkpoints up to version 2.
    ``library`` is that of `Problem`.
    """
    reg, smooth = ask.regrouped(reg, smooth)
    centers = []

    def tied(term: Term, role: str) -> Block:
        linear = identity_map(forward.domain)
        if term.operator is not None:
            name = f"the operator in {role}"
            linear = term_map(on_views(term.operator, library, name), forward.domain, name)
            if dot_test:
                check_adjoint(linear, name)
        functional, shift = ask.uncentered(bound(term.functional, linear.range, role))
        if shift is not None and linear.is_identity:
            centers.append(shift)
        if term.center is not None:
            center = ask.fitted_center(term.center, forward.domain)
            centers.append(center)
            shift = linear.forward(center) + (0 if shift is None else shift)
        if ask.field_form(functional) is None:
            functional = ask.verified(functional, role, linear, forward, y, strict=dot_test)
        return Block(functional, linear, shift)

    with_prox, over_fields = [], []
    for block in _merged([tied(term, "reg") for term in ask.terms_of(reg)], merge):
        if (form := ask.field_form(block.functional)) is None:
            with_prox.append(block)
        else:
            D = term_map(form.D, block.map.range, "the gradient in TGV")
            over_fields.append(FieldTerm(block, form, D))
    primal, others = _choose_primal(with_prox)
    bias = [tied(term, "smooth") for term in ask.terms_of(smooth)]
    return Terms(primal, others, bias, over_fields, centers[0] if centers else None)


def bound(functional: Functional, like: Array, role: str) -> Functional:
    """Fit a functional to its argument, once it is known to offer what its role needs."""
    if ask.field_form(ask.uncentered(functional)[0]) is not None:
        if role != "reg":
            raise TypeError(f"{role} holds TGV, which is a regularizer only; pass it in reg.")
        if is_distributed(like):
            raise TypeError("TGV does not work with pylops-mpi's operators; use TV or HuberTV.")
    elif role == "smooth":
        if functional.lipschitz is None or not ask.defines(functional, "grad"):
            raise TypeError(
                f"smooth holds {functional!r}, which lacks grad(x) or its Lipschitz constant "
                "`lipschitz`. Add them, or move the term to reg."
            )
        checks.number(functional.lipschitz, f"lipschitz of {functional!r}")
    elif not ask.has_prox(functional):
        raise TypeError(
            f"{role} holds {functional!r}, which has no prox(x, tau). Add one, or pass a "
            "differentiable term as smooth=."
        )
    if functional.real_only and type_of(like).kind == "c":
        raise TypeError(
            f"{role} applies {functional!r} to complex values, but it takes real ones only. "
            "Use an operator and data of a real type there."
        )
    if not ask.spans_ranks(functional):
        checks.undivided(like, repr(functional))
    return functional.bind(like)


def _merged(blocks: list[Block], every: bool) -> list[Block]:
    kept: list[Block] = []
    for block in blocks:
        for index, earlier in enumerate(kept):
            if (every or _is_plain(earlier, block)) and (both := _added(earlier, block)):
                kept[index] = both
                break
        else:
            kept.append(block)
    return kept


def _is_plain(*blocks: Block) -> bool:
    return all(
        each.map.is_identity
        and is_ours(type(each.functional))
        and ask.separable_form(each.functional)
        for each in blocks
    )


def _added(first: Block, second: Block) -> Block | None:
    if not (first.map.equals(second.map) and ask.is_equal(first.shift, second.shift)):
        return None
    both = ask.added(first.functional, second.functional)
    return None if both is None else replace(first, functional=both)


def _choose_primal(terms: list[Block]) -> tuple[Functional, list[Block]]:
    """Give the primal prox one term that acts on x directly; the rest get dual variables."""
    composed = [term for term in terms if not term.map.is_identity]
    direct = [term for term in terms if term.map.is_identity]
    if not direct:
        return ask.of_separable(Separable()), composed

    # The primal term's constraint holds exactly at every step, so a constraint gets that place.
    def claim(term: Block) -> tuple[bool, bool, float]:
        f = term.functional
        return not ask.restricts(f), f.separable and ask.restricts(f), -f.strong_convexity

    first, *others = sorted(direct, key=claim)
    return ask.centered(first.functional, first.shift), others + composed
