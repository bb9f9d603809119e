"""Forms placed on the entries of affine values, through an operator. No dense product is multiplied out."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxgap import calculus
from jaxgap.forms.form import Form
from jaxgap.graph import linear
from jaxgap.graph.affine import AffineImage, Entries, are_distinct, image_of, until_products
from jaxgap.graph.linear import Share
from jaxgap.graph.numbers import ONE, join, matrix_of
from jaxgap.graph.values import Value, evaluate, everything
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import real
from jaxgap.operators import Beside, LinearMap, Negated, Ones, Operator, Repeated, Sparse, as_operator

_ENTRY_ROUNDINGS = 2
"""What an operator's own allowance covers of the error in its entries."""


def _is_bias(share: Share, shape: tuple[int, int]) -> bool:
    """Whether the share adds the same several entries to each of several rows, as `+ b` does to logits."""
    size, tasks = shape
    if not 1 < tasks < size or size % tasks or len(share.rows) != size or not share.weights.equals(1):
        return False
    return are_distinct(share.rows) and np.array_equal(share.cols, share.rows % tasks)


def _sparse(share: Share, shape: tuple[int, int]) -> Operator:
    data = share.weights
    if _is_bias(share, shape):
        return Repeated(Ones(shape[0] // shape[1]), shape[1])
    if data.traced:
        rows = jnp.asarray(share.rows)
        cols = jnp.asarray(share.cols)
        return Sparse(jnp.broadcast_to(data.value, cols.shape), rows, cols, shape)
    entries = (np.broadcast_to(data.value, share.cols.shape), (share.rows, share.cols))
    matrix = scipy.sparse.csc_array(entries, shape=shape)
    return as_operator(matrix.toarray() if shape[1] == 1 else matrix, "a matrix in the function")


def _blocks(image: AffineImage, rows: int) -> Operator | None:
    """Matrices that multiply separate stretches of x, side by side; None if the image is anything else.

    The `direct` entries of the image fill the gaps between the stretches, as an intercept does.
    """
    if not image.products:
        return None
    first_weights = next(iter(image.products.values())).weights
    sign = first_weights if first_weights.equals(-1) else ONE  # A residual may be written y − Xw.
    blocks = []
    for value, share in image.products.items():
        is_whole = value.size == rows and np.array_equal(share.rows, everything(rows))
        is_in_order = is_whole and np.array_equal(share.cols, share.rows)
        if not is_in_order or not share.weights.equals(sign) or (block := _block(value)) is None:
            return None
        blocks.append(block)

    direct = image.direct.times(sign)
    parts = []
    start = 0
    filled = 0
    for first, matrix in [*sorted(blocks, key=lambda block: block[0]), (image.x.size, None)]:
        if first < start:  # Two matrices multiply the same entries.
            return None
        if first > start:
            gap = direct.between(start, first)
            parts.append(_sparse(gap, (rows, first - start)))
            filled += len(gap.cols)
        if matrix is not None:
            parts.append(matrix)
            start = first + matrix.shape[1]
    if filled < len(direct.cols) or not direct.weights.within(_ENTRY_ROUNDINGS):
        return None
    operator = functools.reduce(Beside, parts)
    return operator if sign is ONE else Negated(operator)


def _block(value: Value) -> tuple[int, Operator] | None:
    """For a product of the user's own matrix with a stretch of x: where that starts, and the operator."""
    if (product := linear.product_of(value)) is None:
        return None
    stretch = image_of(product.operand).selection
    matrix = matrix_of(product.matrix, product.shape)
    if matrix is None or stretch is None or np.any(np.diff(stretch) != 1):
        return None
    block = as_operator(matrix.T if product.transposed else matrix, "a matrix in the function")
    if product.tasks > 1:
        block = Repeated(block, product.tasks)
    return int(stretch[0]), block


def _linear_map(entries: list[Entries], x: Value, share: Share | None = None) -> LinearMap:
    """The map as a program. The `share` of x in the entries, where it is known, is its matrix."""

    def values(point: jax.Array) -> jax.Array:
        roots = evaluate([part.root for part in entries], {x: point})
        parts = zip(entries, roots, strict=True)
        return jnp.concatenate(
            [p.scale.array() * (v if p.cols is everything(len(v)) else v[p.cols]) for p, v in parts]
        )

    program = Program(
        lambda v: jax.jvp(values, (jnp.zeros_like(v),), (v,))[1], jax.ShapeDtypeStruct((x.size,), real())
    )
    shape = (sum(len(part.cols) for part in entries), x.size)
    if share is None or share.weights.traced:
        return LinearMap(program, shape)
    numbers = (np.zeros(len(share.cols)) + part for part in (share.weights.value, share.weights.error()))
    matrices = (scipy.sparse.csr_array((part, (share.rows, share.cols)), shape=shape) for part in numbers)
    return LinearMap(program, shape, Inexact(*matrices))


def on_coordinates(form: Form, index: np.ndarray, size: int) -> Form:
    """x ↦ form(x[index])."""
    is_all = index is everything(size) or np.array_equal(index, everything(size))
    return form if is_all else calculus.selected(form, index, size)


def _coordinates(entries: list[Entries]) -> np.ndarray | None:
    """The coordinates of x that the entries are, if they are distinct and not scaled."""
    picks = [image_of(part.root).selection for part in entries]
    if any(pick is None or not part.scale.equals(1) for pick, part in zip(picks, entries, strict=True)):
        return None
    index = np.concatenate([np.take(pick, part.cols) for pick, part in zip(picks, entries, strict=True)])
    return index if are_distinct(index) else None


def in_order(entries: list[Entries]) -> tuple[list[Entries], np.ndarray | slice]:
    """Entries that are coordinates of x in the order of x, and the permutation that puts them so."""
    if (index := _coordinates(entries)) is None:
        return entries, slice(None)
    order = np.argsort(index, kind="stable")
    centre = join([part.centre for part in entries], [len(part.cols) for part in entries])
    return [Entries(image_of(entries[0].root).x, index[order], ONE, centre.take(order))], order


def _multiplied_out(entries: list[Entries], x: Value) -> Share | None:
    """The share of x in the entries, unless a dense matrix or a step without a rule is in the way."""

    def is_sparse(value: Value) -> bool:
        return value.name == "bcoo_dot_general"

    def until_dense_products(value: Value, share: Share) -> list[tuple[Value, Share]] | None:
        if is_sparse(value):
            return linear.backwards(value, share)
        return until_products(value, share)

    shares = []
    first = 0
    for part in entries:
        if not all(map(is_sparse, image_of(part.root).products)):
            return None
        start = Share(first + everything(len(part.cols)), part.cols, part.scale)
        found = linear.expand(part.root, start, until_dense_products)
        shares.append(found.pop(x, start.take(slice(0))))
        if any(value.degree for value in found):
            return None
        first += len(part.cols)
    return linear.merged(shares, x.size)


def placed(form: Form, entries: list[Entries]) -> Form:
    """`form` of the concatenated `entries`, as a function of x.

    The map is the plainest that fits: a choice of coordinates, a sparse matrix, the user's dense matrices
    side by side, or else a program.
    """
    sizes = [len(part.cols) for part in entries]
    scale = join([part.scale for part in entries], sizes)
    centre = join([part.centre for part in entries], sizes)
    root, cols, *_ = entries[0]
    x = image_of(root).x
    if not centre.is_zero:
        form = calculus.shifted(form, (scale * centre).array() + np.zeros(form.size, real()))
    if (index := _coordinates(entries)) is not None:
        return on_coordinates(form, index, x.size)
    share = _multiplied_out(entries, x)
    if share is not None and share.weights.within(_ENTRY_ROUNDINGS):
        return calculus.composed(form, _sparse(share, (form.size, x.size)))
    is_of_one_root = len(entries) == 1 and scale.equals(1) and are_distinct(cols)
    if share is None and is_of_one_root and (operator := _blocks(image_of(root), root.size)) is not None:
        return calculus.composed(on_coordinates(form, cols, root.size), operator)
    return calculus.composed(form, _linear_map(entries, x, share))
