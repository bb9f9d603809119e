"""From the terms of a function to its form."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgap.atoms.powers import addends
from jaxgap.atoms.smooth import arguments_of
from jaxgap.blackbox import probes
from jaxgap.blackbox.bisection import Bisection, Terms
from jaxgap.blackbox.gradient_oracle import GradientOracle
from jaxgap.blackbox.subgradient_oracle import SubgradientOracle
from jaxgap.forms.form import Form
from jaxgap.graph import linear
from jaxgap.graph.affine import Entries, image_of
from jaxgap.graph.building import Graph
from jaxgap.graph.numbers import ZERO, Number
from jaxgap.graph.signs import first_kink
from jaxgap.graph.values import Value, ancestors, everything
from jaxgap.lowering.forms import closed, formulas, norms
from jaxgap.lowering.forms.closed import piecewise_of, summed
from jaxgap.lowering.forms.placing import on_coordinates, placed
from jaxgap.lowering.forms.smooth_parts import bottleneck, program_of
from jaxgap.lowering.forms.summands import Group, Shares, Summands, Unreadable
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array, is_traced, on_host, real
from jaxgap.reader.convexity import INDEFINITE, Prover
from jaxgap.reader.matching import Matching
from jaxgap.reader.reading import LOSS, Reading
from jaxgap.status import TO_MAXIMISE

_MOST_ROUNDINGS = 4096
"""Weights that are less accurate would leave a term a far wider error than its program has."""


class ConcaveTerm(Unreadable):
    """One of several terms is not convex. Their sum may still be."""


class NotConvex(Exception):
    """The function is not convex. The message says how that shows."""


def _concave(term: str, *, only: bool) -> Exception:
    """The error for a `term` that is not convex. It refutes the function if that is its `only` term."""
    return NotConvex(f"it has {term}") if only else ConcaveTerm(term)


def _surely(condition: Array) -> bool:
    """Whether a condition is known to hold. A traced one is left for run time, where it voids the bound."""
    return not is_traced(condition) and bool(condition)


@np.errstate(all="ignore")
def form_of(reading: Reading, *, may_take_cones: bool = False) -> Form:
    """The form of a function: the sum of its terms' forms where it has them, and else its program.

    If it `may_take_cones`, a function whose constraints have no form is not examined any further.

    Raises:
        ValueError: if the function is shown not to be convex.
    """
    lowering = _Lowering(reading)
    try:
        try:
            return lowering.by_terms()
        except Unreadable as obstacle:
            if may_take_cones and reading.tests:
                return SubgradientOracle(reading.program, reading.size, str(obstacle), trusted=False)
            return lowering.as_a_whole(obstacle)
    except NotConvex as cause:
        remedy = f"{TO_MAXIMISE} Otherwise check the signs of its weights."
        if reading.graph.output.degree == 2:
            remedy += f" {INDEFINITE}"
        raise ValueError(
            f"{reading.name} is not convex: {cause}. No gap can be proved for it. {remedy}"
        ) from None


class _Lowering:
    """Builds the form of a reading. A loss needs only gradients of its smooth terms, and no prox."""

    def __init__(self, reading: Reading):
        self.reading = reading
        self.program = reading.program
        self.graph = reading.graph
        self.x = reading.graph.x
        self.is_loss = reading.name == LOSS
        self.constants: Shares = []
        """The constant terms that no form has taken yet."""

    @functools.cached_property
    def convexity(self) -> Prover:
        """The prover for the whole function. Closed forms are convex as they stand, and never ask for it."""
        output = self.graph.output
        own = Prover(self.reading.matching(), [output])
        if own.whole.is_convex or not any(value.name == "custom" for value in own.values):
            return own
        # A function with a derivative rule is closed to the prover, but its formula may be proved convex.
        opened_output = Graph(self.program, self.x.size, ignores_rules=True).output
        opened = Prover(Matching(opened_output), [opened_output])
        if opened.whole.is_convex:
            own.jets[output], own.signs = opened.whole, own.signs | opened.signs
        return own

    def as_a_whole(self, obstacle: Unreadable) -> Form:
        """The program itself as a form."""
        output = self.graph.output
        size = self.x.size
        proved = bool(self.convexity.whole.is_convex)
        quadratic = output.degree <= 2
        doubted = isinstance(obstacle, ConcaveTerm) and not proved
        # A quadratic's probe is thorough. Any other function with a concave term is not taken on trust.
        smooth = quadratic or (not doubted and (self.is_loss or first_kink([output]) is None))
        concave = self._refuted(self.program, [output], size, proved)
        if _surely(concave):
            raise NotConvex(f"it has {obstacle}" if doubted else "a midpoint lies above its chord")
        program = probes.poisoned(self.program, size, concave)
        if smooth:
            return self._by_autodiff(program, size, [output], proved=proved)
        return SubgradientOracle(program, size, str(obstacle), trusted=not doubted, proved=proved)

    def _by_autodiff(
        self, program: Program, size: int, values: list[Value], *, proved: bool, separable: bool = False
    ) -> Form:
        """The form of a sum of `values`, marked with what only the cone route could make of them."""
        quadratic = max(value.degree for value in values) <= 2
        oracle = GradientOracle(program, size, separable=separable, quadratic=quadratic, proved=proved)
        may_be_infinite = on_host(program.literals) and np.isinf(program.literals).any()
        if not quadratic and (may_be_infinite or not separable):
            oracle.has_cones = not all(map(self._is_smooth_in_affine_values, values))
        if not quadratic and not separable:
            oracle.has_apex = self._has_apex()
        oracle.has_edge = not quadratic and any(map(_has_edge, ancestors(values)))
        return oracle

    def _has_apex(self) -> bool:
        return any(atom.has_apex for atom in self.reading.matching().atoms.values())

    def _is_smooth_in_affine_values(self, total: Value) -> bool:
        matching = self.reading.matching(prefers_autodiff=True)
        return all(
            matching.atoms[term].is_smooth and all(v.degree == 1 for v in arguments_of(term, matching))
            for term in addends(total)
            if term.degree > 1
        )

    def by_terms(self) -> Form:
        """The sum of the forms of the terms: norms, sets, unknown terms, entrywise groups and a constant.

        Raises:
            Unreadable: if a term has no form. The function may still be taken `as_a_whole`.
        """
        parts = Summands(self.reading)
        self.constants = parts.constants
        if any(not n.weights.traced and np.any(n.weights.value < 0) for n in parts.norms):
            raise ConcaveTerm("a norm with a negative weight")
        if (forms := norms.forms_of(parts.norms)) is None:
            raise Unreadable("a sum of many norms that are not Euclidean")
        forms += parts.forms
        groups = list(parts.groups.values())
        if parts.unknown:
            joining = [group for group in groups if self._joins_unknown(group)]
            groups = [group for group in groups if group not in joining]
            shares = parts.unknown + [share for group in joining for share in group.shares]
            forms.append(self._unknown(shares, alone=not groups and not forms))
        alone = len(groups) == 1 and not forms
        forms += [self._separable(group, alone) for group in groups]
        constant = self._take_constant()
        if not forms or not constant.is_zero:
            forms.append(piecewise_of(self.x.size, constant=constant))
        return summed(forms)

    def _take_shares(self) -> Shares:
        """The constant terms, which the first form that can carry them takes."""
        shares = self.constants
        self.constants = []
        return shares

    def _take_constant(self) -> Number:
        return linear.constant_part(dict(self._take_shares()), 1)

    def _on(self, form: Form, base: Value) -> Form:
        """`form` of the linear part of the affine value `base`, as a function of x."""
        if base is self.x:
            return form
        return placed(form, [Entries(base, everything(base.size))])

    # Convexity.

    def _is_proved(self, shares: Shares) -> bool:
        """Whether these terms are convex. A proof of the whole is a proof of each group of terms."""
        return bool(self.convexity.whole.is_convex or self.convexity.of_sum(shares).is_convex)

    def _refuted(self, program: Program, values: list[Value], size: int, proved: bool) -> Array:
        """Whether the program of a sum of `values` has failed its proof or its probes. It may be traced."""
        if proved:
            return self.convexity.violated()
        # A determinant or an inverse is meant for positive definite matrices, which random chords miss.
        # Such an atom takes the cone route, which probes within its domain.
        is_factorised = any(v.degree and v.name in ("lu", "cholesky") for v in ancestors(values))
        if is_factorised and self._has_apex():
            return False
        quadratic = max(value.degree for value in values) <= 2
        return probes.bends_down(program, size, quadratic=quadratic, smooth=first_kink(values) is None)

    def _dips(self, group: Group) -> Array:
        """Whether a group is above its chord where intervals saw one of its formulas curve down."""
        roots = [term.value.root for term in group.terms if term.value.root in self.convexity.dips]
        if not roots or group.intervals or not all(share.weights.is_sharp for _, share in group.shares):
            return False
        root = roots[0]
        centre, width = self.convexity.dips[root]
        chord = centre + np.array([[-1.0], [0.0], [1.0]]) * width + np.zeros(root.size)
        if group.base is self.x:  # The coordinates that the root does not have take those of its first entry.
            source = np.zeros(self.x.size, int)
            source[image_of(root).selection] = everything(root.size)
            chord = chord[:, source]
        return probes.is_above_chord(program_of(group.shares, group.base), chord.astype(real()))

    # Terms that are not entrywise.

    def _joins_unknown(self, group: Group) -> bool:
        """Whether the terms of a group are more likely part of the unknown ones than a penalty."""
        if group.intervals or group.is_linear:
            return group.is_linear
        if not self.is_loss:
            return False
        forms = closed.as_piecewise(group.terms, group.base.size)
        return forms is None or (group.base is not self.x and all(form.smooth for form in forms))

    def _unknown(self, shares: Shares, *, alone: bool) -> Form:
        """Returns the terms that have no form of their own, such as wᵀΣw, as one that is left to autodiff.

        They are `alone` if the function has no other terms that vary.
        """
        values = [value for value, _ in shares]
        if not self.is_loss and (kink := first_kink(values)) is not None:
            raise Unreadable(f"the operation `{kink}`")
        root = bottleneck(values, self.x)
        program = self._program(shares, root, alone)
        proved = self._is_proved(shares)
        concave = self._refuted(program, values, root.size, proved)
        if _surely(concave):
            raise _concave(f"a term with `{values[0].name}` that is not convex", only=alone)
        program = probes.poisoned(program, root.size, concave)
        return self._on(self._by_autodiff(program, root.size, values, proved=proved), root)

    def _has_idle_rule(self) -> bool:
        """Whether the graph needs none of the program's derivative rules, as that of `relu`."""
        is_kept = any(value.name in ("custom", "declared") for value in self.graph.known.values())
        return "custom" in self.program.code.names() and not is_kept

    def _program(self, shares: Shares, root: Value, alone: bool) -> Program:
        """Returns a program of `root` for these terms and the constants. It may be the user's own."""
        shares = shares + self._take_shares()
        if alone and root is self.x and not self._has_idle_rule():
            return self.program
        if not all(share.weights.within(_MOST_ROUNDINGS) for _, share in shares):
            raise Unreadable("weights that cancel")
        return program_of(shares, root)

    # Entrywise terms.

    def _separable(self, group: Group, alone: bool) -> Form:
        """The form of a group: a closed one if its terms have one, and else one that is found numerically.

        The group is `alone` if the function has no other terms that vary.
        """
        base = group.base
        terms = group.terms
        size = base.size
        boxes: list[Any] = []
        for (_, lower, upper), places in group.intervals:
            boxes.append(on_coordinates(piecewise_of(len(places), lower=lower, upper=upper), places, size))
        if (forms := closed.as_piecewise(terms, size)) is not None:
            form = summed(forms + boxes)
            if form.as_piecewise() is not None or (self.is_loss and any(part.smooth for part in forms)):
                return self._on(form, base)
        elif not boxes and (logistic := closed.as_logistic(terms, size)) is not None:
            return self._on(logistic, base)
        elif self.is_loss and base is self.x and (split := self._loss_and_penalty(group)) is not None:
            return summed(split + boxes)
        return self._on(self._numeric_form(group, boxes, alone), base)

    def _loss_and_penalty(self, group: Group) -> list[Form] | None:
        """Smooth terms and, apart from them, closed ones that are not linear: if both are convex."""

        def is_closed(term: closed.EntrywiseTerm) -> bool:
            return term.value.degree > 1 and closed.as_piecewise([term], self.x.size) is not None

        penalty = list(filter(is_closed, group.terms))
        rest = Group(self.x, [term for term in group.terms if all(term is not other for other in penalty)])
        if not penalty or rest.is_linear:
            return None
        jet = self.convexity.of_sum(rest.shares)
        if not jet.is_convex or jet.has_kink:
            if self._is_proved(group.shares) and not self.convexity.has_kink(group.shares):
                return None
            sample = formulas.sampled(rest, [], is_loss=True, few=True)
            if is_traced(sample.seen) or not sample.smooth or not np.isnan(sample.seen.concave).all():
                return None
        refuted = self.convexity.violated() if jet.is_convex else self._dips(rest)
        if _surely(refuted):
            return None
        loss = self._smooth(rest, refuted, proved=bool(jet.is_convex), alone=False)
        return [loss, *(closed.as_piecewise(penalty, self.x.size) or ())]

    def _smooth(self, group: Group, refuted: Array, *, proved: bool, alone: bool) -> Form:
        """The form of a group that is left to autodiff."""
        size = group.base.size
        program = probes.poisoned(self._program(group.shares, group.base, alone), size, refuted)
        values = [term.value for term in group.terms]
        return self._by_autodiff(program, size, values, proved=proved, separable=True)

    def _numeric_form(self, group: Group, boxes: list[Any], alone: bool) -> Form:
        """The form of a group with no closed one: by autodiff where that will do, and else by bisection."""
        # A penalty on the params themselves needs a prox, which only bisection gives.
        needs_no_prox = self.is_loss or group.base is not self.x
        by_gradient = needs_no_prox and not boxes and image_of(group.base).offset.within(1)
        proved = self._is_proved(group.shares)
        refuted = self.convexity.violated() if proved else self._dips(group)
        if by_gradient and proved and not self.convexity.has_kink(group.shares):
            return self._smooth(group, refuted, proved=True, alone=alone)

        # Where the prover has left convexity or smoothness open, a sample of the domain decides.
        only = alone and image_of(group.base).selection is not None
        if _surely(refuted):
            raise _concave("a separable term that curves down", only=only)
        sample = formulas.sampled(group, boxes, is_loss=self.is_loss, few=by_gradient)
        if is_traced(concave := sample.seen.concave):
            refuted = refuted | ~jnp.isnan(concave).all()
        elif len(spots := concave[~np.isnan(concave)]):
            raise _concave(f"a separable term that curves down, or jumps, near {spots[0]:.3g}", only=only)
        if by_gradient and sample.smooth:
            return self._smooth(group, refuted, proved=proved, alone=alone)

        if by_gradient:  # Bisection needs the domain of every coordinate.
            sample = formulas.sampled(group, boxes, is_loss=self.is_loss, few=False)
        terms, places, seen, smooth = sample
        level = self._take_constant() / Number(np.float64(len(places)))  # Each entry carries its share.
        if is_traced(refuted):
            level = level.unless(refuted)
        if level is not ZERO:
            terms = Terms.sum([terms, Terms.level(level.array(), level.error())])
        form = Bisection(terms, len(places), seen, smooth=smooth, proved=proved)
        return on_coordinates(form, places, group.base.size)


def _has_edge(value: Value) -> bool:
    """Whether it is a logarithm or a root of the params, which no matrix has mixed."""
    if not value.degree or value.name not in ("log", "log1p", "pow", "rsqrt", "sqrt"):
        return False
    return value.inputs[0].degree == 1 and not image_of(value.inputs[0]).products
