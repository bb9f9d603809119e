"""An affine value as entries of the argument, products that are left as they are, and an offset."""

from typing import NamedTuple

import numpy as np

from jaxgap.graph import linear
from jaxgap.graph.linear import Share
from jaxgap.graph.numbers import ONE, ZERO, Number, computed, fold
from jaxgap.graph.values import Value, everything, remembered
from jaxgap.numerics.tree import real


class AffineImage(NamedTuple):
    """An affine value as `direct` entries of `x`, plus shares of `products`, plus `offset`.

    `selection` is None, or the distinct entries of x of which the linear part consists.
    """

    x: Value
    direct: Share
    products: dict[Value, Share]
    offset: Number
    selection: np.ndarray | None


class Entries(NamedTuple):
    """scale·(t − centre), for the entries t at `cols` of the linear part of `root`."""

    root: Value
    cols: np.ndarray
    scale: Number = ONE
    centre: Number = ZERO

    @property
    def is_sharp(self) -> bool:
        """Whether a form's own allowance covers the errors of these numbers."""
        return self.scale.is_sharp and (self.centre.is_zero or (self.scale * self.centre).within(4))


def until_products(value: Value, share: Share) -> list[tuple[Value, Share]] | None:
    """The rule for `linear.expand` that stops at products, so that no matrix of data is multiplied out."""
    if value.kind == "product":
        return None
    return linear.backwards(value, share)


@remembered
def image_of(root: Value) -> AffineImage:
    """The parts of an affine value, found by passing its entries back to x, to products and to constants."""
    if root.kind == "x":
        return AffineImage(root, linear.whole(root), {}, ZERO, everything(root.size))
    x = _argument(root)
    nothing = np.zeros(0, int)
    shares = linear.expand(root, linear.whole(root), until_products)
    direct = shares.pop(x, Share(nothing, nothing, ONE))
    products = {value: share for value, share in shares.items() if value.degree}
    if all(map(_is_homogeneous, products)):
        offset = linear.constant_part(shares, root.size)
    else:
        offset = computed(root, {x: np.zeros(x.size, real())})
    picks = not products and direct.weights.equals(1) and np.array_equal(direct.rows, everything(root.size))
    selection = direct.cols if picks and are_distinct(direct.cols) else None
    return AffineImage(x, direct, products, offset, selection)


@remembered
def _argument(value: Value) -> Value:
    """The argument x of the graph that a value belongs to. The value must vary."""
    if value.kind == "x":
        return value
    return _argument(next(v for v in value.inputs if v.degree))


def are_distinct(index: np.ndarray) -> bool:
    return bool(np.bincount(index, minlength=1).max() <= 1)


def _is_homogeneous(value: Value) -> bool:
    """Whether an affine value is known to vanish where x does."""
    constants = [v for v in value.inputs if not v.degree and v.is_float]
    if value.kind in ("move", "sum") or value.name in ("cumsum", "reduce_window_sum"):
        adds_nothing = not linear.has_fill(value) and all(fold(v).is_zero for v in constants)
    else:
        adds_nothing = value.kind == "product" or value.step.params.get("adds_no_constant", False)
    return adds_nothing and all(image_of(v).offset.is_zero for v in value.inputs if v.degree)
