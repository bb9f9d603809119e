"""A sum of forms on disjoint sets of coordinates; the coordinates in none of them are free."""

import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.calculus.compound import Compound
from jaxgap.forms import piecewise_rules
from jaxgap.forms.form import Form, inherited
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.forms.protocols import (
    Blockwise,
    Certifiable,
    Curvature,
    DualDomain,
    Dualisable,
    GroupNorms,
    Scalars,
)
from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array, Fixed, namespace
from jaxgap.proof.protocols import Cut, DualSplit, Free


class Blocks(Compound):
    """Σᵢ parts[i](x[indices[i]])."""

    static = ("indices",)

    def __init__(self, parts: Sequence[Form], indices: Sequence[np.ndarray], size: int):
        self.parts = list(parts)
        self.indices = tuple(map(Fixed, indices))
        self.size = size
        vars(self).update(inherited(parts))

    def members(self) -> list[Form]:
        return self.parts

    def with_evidence(self) -> Form:
        parts = [part.with_evidence() for part in self.parts]
        if all(new is old for new, old in zip(parts, self.parts, strict=True)):
            return self
        return Blocks(parts, [index.array for index in self.indices], self.size)

    def _rest(self) -> np.ndarray:
        return np.delete(np.arange(self.size), np.concatenate([index.array for index in self.indices]))

    def _split(self, *vectors: Array) -> Iterator[tuple]:
        """Each part, with its entries of each vector or box. A scalar goes to all."""
        for part, index in zip(self.parts, self.indices, strict=True):
            yield part, *jax.tree.map(functools.partial(_take, index.array), vectors)

    def _join(self, pieces: Sequence[Array], rest: Array = 0.0) -> Array:
        others = self._rest()
        order = np.argsort(np.concatenate([*(index.array for index in self.indices), others]))
        tail = [jnp.broadcast_to(_take(others, rest), others.shape)] if len(others) else []
        return _take(order, jnp.concatenate([*pieces, *tail]))

    def _joined_cut(self, cuts: Sequence[Cut]) -> Cut:
        slope = jax.tree.map(lambda *pieces: self._join(pieces), *(cut.slope for cut in cuts))
        return Cut(slope, rounding.upper_sum(*(cut.offset for cut in cuts)))

    def value(self, x: Array) -> Array:
        return sum(part.value(z) for part, z in self._split(x))

    def gradient(self, x: Array) -> Array:
        return self._join([part.gradient(z) for part, z in self._split(x)])

    def prox(self, x: Array, step: Array) -> Array:
        return self._join([part.prox(z, own) for part, z, own in self._split(x, step)], x)

    def conjugate(self, u: Array) -> Array:
        level = jnp.all(
            jnp.abs(u[self._rest()]) <= rounding.feasibility_tolerance(self.size) * jnp.abs(u).max()
        )
        return jnp.where(level, sum(Dualisable.of(part).conjugate(v) for part, v in self._split(u)), jnp.inf)

    def dual(self) -> Form:
        parts = [Dualisable.of(part).dual() for part in self.parts]
        indices = [index.array for index in self.indices]
        if len(rest := self._rest()):
            parts = [*parts, PiecewiseQuadratic(len(rest), lower=0.0, upper=0.0)]
            indices = [*indices, rest]
        return Blocks(parts, indices, self.size)

    def smoothness(self) -> Array | None:
        constants = [Curvature.of(part).smoothness() for part in self.parts]
        if any(c is None for c in constants):
            return None
        return jnp.max(jnp.array(constants))

    def strong_convexity(self) -> Array:
        if len(self._rest()):
            return 0.0
        return jnp.min(jnp.array([Curvature.of(part).strong_convexity() for part in self.parts]))

    def scalars(self) -> Scalars | None:
        found = [terms for part in self.parts if (terms := Blockwise.of(part).scalars()) is not None]
        if len(found) < len(self.parts):
            return None
        owner = np.full(self.size, -1, np.int32)
        parameters = []
        for number, (index, terms) in enumerate(zip(self.indices, found, strict=True)):
            source = np.zeros(self.size, int)
            owner[index.array], source[index.array] = number, np.arange(len(index.array))
            parameters.append(jax.tree.map(functools.partial(_take, source), terms.parameters))

        def pick(owner: Array, results: list[Array], default: Array) -> Array:
            for number, result in enumerate(results):
                default = jnp.where(owner == number, result, default)
            return default

        def prox(t: Array, step: Array, chosen: tuple[Array, list]) -> Array:
            owner, own = chosen
            return pick(owner, [terms.prox(t, step, p) for terms, p in zip(found, own, strict=True)], t)

        def value(t: Array, chosen: tuple[Array, list]) -> Array:
            owner, own = chosen
            return pick(owner, [terms.value(t, p) for terms, p in zip(found, own, strict=True)], 0.0)

        return Scalars(prox, value, (jnp.asarray(owner), parameters))

    def group_norms(self) -> GroupNorms | None:
        labels = np.full(self.size, -1)
        weights = []
        rest = None
        roundings = 1
        for part, index in zip(self.parts, self.indices, strict=True):
            groups = Blockwise.of(part).group_norms()
            piecewise = part.as_piecewise()
            if groups is not None:
                count = groups.labels.max() + 1
                piecewise = groups.rest
                roundings = max(roundings, groups.roundings)
                labels[index.array] = np.where(groups.labels < 0, -1, groups.labels + labels.max() + 1)
                weights.append(namespace(groups.weights).broadcast_to(groups.weights, (count,)))
            elif piecewise is None:
                return None
            if piecewise is not None:
                piecewise = piecewise_rules.selected(piecewise, index.array, self.size)
                rest = piecewise if rest is None else piecewise_rules.merged(rest, piecewise)
        if not weights:
            return None
        return GroupNorms(labels, namespace(weights).concatenate(weights), rest, roundings)

    def value_with_error(self, x: Array) -> Inexact:
        return rounding.add(*(Certifiable.of(part).value_with_error(z) for part, z in self._split(x)))

    def cut(self, u: Array, x: Array) -> Cut:
        return self._joined_cut([Certifiable.of(part).cut(v, z) for part, v, z in self._split(u, x)])

    def tangent(self, x: Array) -> Cut:
        return self._joined_cut([Certifiable.of(part).tangent(z) for part, z in self._split(x)])

    def tighten(self, cut: Cut) -> Array:
        offsets = (
            Certifiable.of(part).tighten(Cut(v, jnp.asarray(np.inf))) for part, v in self._split(cut.slope)
        )
        return jnp.fmin(cut.offset, rounding.upper_sum(*offsets))

    def free(self) -> Free:
        coordinates = [self._rest()]
        bases = []
        tilt = 0.0
        for part, index in zip(self.parts, self.indices, strict=True):
            free = part.free()
            coordinates.append(index.array[free.coordinates])
            if free.basis is not None:
                source = np.full(self.size, part.size)
                source[index.array] = np.arange(part.size)
                bases.append(namespace(free.basis).pad(free.basis, ((0, 0), (0, 1)))[:, source])
                tilt = tilt + free.tilt
        basis = namespace(bases).concatenate(bases) if bases else None
        return Free(np.sort(np.concatenate(coordinates)), basis, tilt)

    def interior_slope(self, scale: Array) -> Array:
        return self._join([DualDomain.of(part).interior_slope(own) for part, own in self._split(scale)])

    def interior_slope_error(self) -> Array:
        return self._join([DualDomain.of(part).interior_slope_error() for part in self.parts])

    def dual_split(self, u: Inexact, x: Array) -> DualSplit:
        return [Certifiable.of(part).dual_split(v, z) for part, v, z in self._split(u, x)]

    def inner_dual_split(self, u: Inexact, x: Array, scale: Array) -> DualSplit:
        return [Certifiable.of(part).inner_dual_split(*pieces) for part, *pieces in self._split(u, x, scale)]

    def max_feasible_step(self, inside: DualSplit, target: DualSplit, x: Array) -> Array:
        pieces = zip(self._split(x), inside, target, strict=True)
        return functools.reduce(
            jnp.minimum, (DualDomain.of(part).max_feasible_step(a, b, z) for (part, z), a, b in pieces)
        )

    def conjugate_bound(self, split: DualSplit, x: Array) -> Array:
        pieces = zip(self._split(x), split, strict=True)
        return rounding.upper_sum(
            *(Certifiable.of(part).conjugate_bound(own, z) for (part, z), own in pieces)
        )

    def formula(self, x: Array) -> Array:
        return sum(part.formula(z) for part, z in self._split(x))

    def describe(self, x: str = "x") -> str:
        return " + ".join(part.describe(f"part of {x}") for part in self.parts)


def _take(index: np.ndarray, vector: Array) -> Array:
    """`vector[index]`, as a slice where it is one; a scalar stands for all its entries."""
    if np.ndim(vector) == 0:
        return vector
    is_range = len(index) and np.array_equal(index, np.arange(index[0], index[0] + len(index)))
    if is_range:
        return vector[index[0] : index[0] + len(index)]
    return vector[index]
