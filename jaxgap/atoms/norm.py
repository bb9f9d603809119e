"""Norms: the p-th root of a weighted sum of p-th powers."""

import math
from typing import Self

import numpy as np

from jaxgap.atoms import powers
from jaxgap.atoms.base import Atom, Context, JetOf, has_convex_square
from jaxgap.atoms.builder import Builder, Cones
from jaxgap.atoms.cones import below_mean, larger
from jaxgap.atoms.powers import Norms
from jaxgap.graph.linear import Share
from jaxgap.graph.pieces import exponent
from jaxgap.graph.signs import POSITIVE, sign
from jaxgap.graph.values import Value
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.tree import on_host


class EuclideanNorm(Atom):
    """t ≥ ‖r‖₂ is a second-order cone."""

    names = ("sqrt", "pow")
    rank = 0
    is_epigraph = True

    def __init__(self, value: Value, bases: list[Value]):
        super().__init__(value)
        self.bases = bases
        self.is_smooth = sign(value.inputs[0]) == POSITIVE  # A constant keeps it from its apex.

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        bases = powers.bases_of_squares(value.inputs[0]) if exponent(value) == 0.5 else None
        if bases is None or not context.conic.issuperset(bases):
            return None
        return cls(value, bases)

    def composes(self, jet_of: JetOf) -> bool:
        return all(has_convex_square(base, jet_of) for base in self.bases)

    def cones(self, builder: Builder) -> Matrix | None:
        if (found := powers.roots_of_squares(builder, self.value.inputs[0])) is None:
            return None
        tails, targets = found
        columns = builder.epigraph(self.value.size, self.value)
        heads = Matrix.selection(columns)
        labels = np.concatenate([np.arange(self.value.size), targets])
        builder.definitions.append(Cones("second order", Matrix.stack([heads, tails]), labels, columns))
        return heads

    def form(self, share: Share) -> Norms | None:
        return _as_norms(self.value, share, 2.0)


class PowerNorm(Atom):
    """t = (Σ w·sizeᵖ)^(1/p). It has cones if p is a simple fraction, and the sizes are not negative.

    The shares r = sizeᵖ/tᵖ⁻¹ have Σ w·r = t, and each size is a geometric mean of its share and t.
    """

    names = ("sqrt", "pow")
    rank = 3

    def __init__(self, value: Value, p: float):
        super().__init__(value)
        self.p = p

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        root = exponent(value)
        if context.prefers_autodiff or root is None or not 0 < root <= 1:
            return None
        terms = powers.addends(value.inputs[0])
        written = {exponent(term) for term in terms}
        atom = cls(value, 2.0 if root == 0.5 else max(p or 1.0 for p in written))
        if not math.isclose(atom.p * root, 1, rel_tol=2 * np.finfo(value.dtype).eps):
            return None

        def is_a_size(base: Value) -> bool:
            return base in context.conic and bool(sign(base) or (atom.p % 2 == 0 and base.degree == 1))

        is_simple = atom.p > 1 and written == {atom.p} and powers.rational(atom.p) is not None
        atom.is_epigraph = is_simple and all(is_a_size(term.inputs[0]) for term in terms)
        return atom

    def cones(self, builder: Builder) -> Matrix | None:
        value = self.value
        p = powers.rational(self.p)
        if not self.is_epigraph or p is None:
            return None
        weights, sizes = powers.weights_and_bases(builder, value.inputs[0], lambda power: power.inputs[0])
        weights = weights.scaled(powers.drift(self.p, p))
        if on_host(weights) and np.any(weights.value < weights.error):
            return None
        if self.p % 2 == 0:
            sizes = larger(builder, sizes, -sizes, value)
        builder.require_convex(sizes)
        columns = builder.epigraph(weights.height, value)
        shares = builder.columns(len(weights.cols))
        spent = Matrix(weights.rows, shares, weights.entries, weights.height)
        builder.constrain("orthant", Matrix.selection(columns) - spent, columns)
        owners = columns[weights.rows]
        factors = [
            (Matrix.selection(shares), p.denominator),
            (Matrix.selection(owners), p.numerator - p.denominator),
        ]
        below_mean(builder, sizes.take(weights.cols), factors, owners)
        return Matrix.selection(columns).scaled(powers.drift(exponent(value) or 1, 1 / p))

    def form(self, share: Share) -> Norms | None:
        return _as_norms(self.value, share, self.p)


def _as_norms(root: Value, share: Share, p: float) -> Norms | None:
    found = powers.sum_of_powers(root.inputs[0], powers.each_entry(share, root.size), p)
    return found and Norms(p, *found, share.weights)
