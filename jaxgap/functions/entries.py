"""The numbers that a function is given: checked, and laid out to go with the entries of its argument."""

from typing import Any

import jax
import numpy as np

from jaxgap.numerics import inputs
from jaxgap.numerics.tree import Array, Layout, PyTree, is_complex, namespace, on_host


def number(value: Any, name: str) -> Array:
    """A single finite number that is not negative."""
    value = inputs.non_negative(value, name)
    if value.size != 1:
        remedy = " For one weight each, use weights=." if name == "lam" else ""
        raise ValueError(f"{name} must be a single number, but its shape is {value.shape}.{remedy}")
    return value.reshape(())


def proportion(value: Any, name: str, remedy: str = "") -> Array:
    """A `number` that is at most 1. A traced one that is larger becomes NaN."""
    value = number(value, name)
    if not on_host(value):
        return namespace(value).where(value > 1, np.nan, value)
    if value > 1:
        raise ValueError(f"{name} must be between 0 and 1; got {float(value):g}.{remedy}")
    return value


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """`tree` with arrays as leaves; a list or a tuple of numbers is one array."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(is_array(entry) or _is_scalar(entry) for entry in node)

    return jax.tree.map(lambda leaf: inputs.numbers(leaf, name, may_be_complex=True), tree, is_leaf=is_array)


def _is_scalar(entry: Any) -> bool:
    return np.isscalar(entry) or getattr(entry, "shape", None) == ()


def entrywise(tree: PyTree, name: str, check: Any, **options: bool) -> PyTree:
    """Numbers that go with the entries of an argument, each array passed through `check`."""
    if isinstance(tree, tuple) and all(map(_is_scalar, tree)):
        tree = list(tree)
    return jax.tree.map(lambda leaf: check(leaf, name, **options), as_arrays(tree, name))


def flat(tree: PyTree, layout: Layout, name: str) -> Array:
    """`entrywise` numbers as a scalar or a flat vector. A vector may go with the rows of a matrix."""
    leaves, structure = jax.tree.flatten(tree)
    if layout.pairs or any(map(is_complex, leaves)):
        return _flat_pairs(tree, layout, name)
    xp = namespace(leaves)
    shapes = layout.shapes
    if jax.tree_util.treedef_is_leaf(structure) and leaves[0].shape in ((), (layout.size,)):
        return leaves[0]
    try:
        if structure != layout.structure:
            raise ValueError
        parts = []
        for leaf, shape in zip(leaves, shapes, strict=True):
            by_row = leaf.ndim == 1 and len(shape) == 2 and len(leaf) == shape[0] != shape[1]
            parts.append(xp.broadcast_to(leaf[:, None] if by_row else leaf, shape).reshape(-1))
    except (TypeError, ValueError):
        given = [leaf.shape for leaf in leaves]
        raise ValueError(
            f"{name} has shape {given[0] if len(given) == 1 else given}, but the argument has "
            f"{shapes[0] if len(shapes) == 1 else list(shapes)}. Pass one number, or one for each entry."
        ) from None
    return xp.concatenate(parts)


def _flat_pairs(tree: PyTree, layout: Layout, name: str) -> Array:
    """`flat`, for numbers or an argument that are complex."""
    xp = namespace(tree)
    size = layout.entries.size
    parts = (flat(jax.tree.map(part, tree), layout.entries, name) for part in (xp.real, xp.imag))
    real_parts, imaginary_parts = (xp.broadcast_to(part, (size,)) for part in parts)
    owners = layout.owners()
    is_paired = np.bincount(owners) == 2
    if any(map(is_complex, jax.tree.leaves(tree))) and not is_paired.all():
        is_lost = not layout.pairs or not on_host(tree) or imaginary_parts[~is_paired].any()
        if is_lost:
            raise TypeError(
                f"{name} is complex, but the argument is real. Pass a complex `like`, or a real {name}."
            )
    is_first = np.isin(np.arange(len(owners)), np.unique(owners, return_index=True)[1])
    return xp.where(is_first, real_parts[owners], imaginary_parts[owners])
