"""The operations under which `PiecewiseQuadratic` forms are closed, with the rounding that they add."""

import jax.numpy as jnp
import numpy as np

from jaxgap.forms.piecewise import (
    BOUNDED,
    CURVED,
    HAS_KINK,
    PARTS,
    SCALING,
    PiecewiseQuadratic,
    as_leaf,
    from_inexact,
)
from jaxgap.forms.separable import ZERO
from jaxgap.numerics.arithmetic import choose, minus, plus, rounded, sum_of, times
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array, namespace, on_host


def _parts(h: PiecewiseQuadratic) -> dict[str, Array]:
    return {name: getattr(h, name) for name in PARTS if name in vars(h)}


def _leaves(parts: dict[str, Array]) -> dict[str, Array]:
    return {name: as_leaf(part) for name, part in parts.items()}


def _like(model: PiecewiseQuadratic, new: PiecewiseQuadratic, kinds: Array = None) -> PiecewiseQuadratic:
    """`new` with the traits of `model`, which its own parts may be too traced to show."""
    new.even = model.even
    return new.declare(model.kinds.array if kinds is None else kinds, model.coercive, model.bounded_below)


def scaled(c: Array, h: PiecewiseQuadratic) -> PiecewiseQuadratic:
    """c·h for c ≥ 0, a scalar or one factor for each coordinate of an `h` with no constant."""

    def grow(parts: dict[str, Array], by: Array) -> dict[str, Array]:
        return {name: by * part if name in SCALING else part for name, part in parts.items()}

    error = grow(h.error, c * (1 + growth(4)))
    parts = grow(_parts(h), c)
    roundings = h.roundings + 2
    if not on_host(c) or np.asarray(c).all():
        return h.replace(**_leaves(parts), error=_leaves(error), roundings=roundings)
    new = PiecewiseQuadratic(h.size, **parts, error=error, roundings=roundings)
    if on_host(new):
        return new
    new = _like(h, new, np.where(np.asarray(c) == 0, h.kinds.array & BOUNDED, h.kinds.array))
    new.coercive &= not h.constrained
    return new


def shifted(h: PiecewiseQuadratic, b: Array) -> PiecewiseQuadratic:
    """h(x − b)."""
    parts = _parts(h)
    error = dict(h.error)
    for name in ("kink", "lower", "upper"):
        if h.has(name):
            parts[name], error[name] = plus(h.part(name), rounded(b))
    parts.setdefault("kink", b)
    if not h.has("left", "right", "curvature"):
        del parts["kink"]
    return _like(h, PiecewiseQuadratic(h.size, **parts, error=error, roundings=h.roundings))


def selected(h: PiecewiseQuadratic, index: np.ndarray, size: int) -> PiecewiseQuadratic:
    """h(x[index]), for distinct indices."""

    def spread(part: Array, elsewhere: Array) -> Array:
        if not on_host(part):
            return jnp.full(size, elsewhere, part.dtype).at[index].set(part, unique_indices=True)
        whole = np.full(size, elsewhere, np.asarray(part).dtype)
        whole[index] = part
        return whole

    def place(name: str, part: Array, default: Array) -> Array:
        return part if name == "constant" else spread(part, default)

    parts = {name: place(name, part, getattr(PiecewiseQuadratic, name)) for name, part in _parts(h).items()}
    error = {name: place(name, bound, 0.0) for name, bound in h.error.items()}
    return _like(h, h.replace(size=size, error=error, **parts), spread(h.kinds.array, 0))


def merged(a: PiecewiseQuadratic, b: PiecewiseQuadratic) -> PiecewiseQuadratic | None:
    """a + b; None if some coordinate would have two kinks."""
    kind_a = a.kinds.array
    kind_b = b.kinds.array
    clash = kind_a & kind_b & HAS_KINK > 0
    same = on_host(a.kink, b.kink) and not np.any(clash & np.not_equal(a.kink, b.kink))
    if np.any(clash) and not same and a.kink is not b.kink:
        return None
    parts: dict[str, Inexact] = {}
    if a.has("kink") or b.has("kink"):
        # A bent term keeps its kink; else a curved one does, so that a square is not multiplied out.
        first = (kind_a & HAS_KINK > 0) | (kind_b & HAS_KINK == 0) & (kind_a & CURVED >= kind_b & CURVED)
        parts["kink"] = choose(first, a.part("kink"), b.part("kink"))
        ours = _about(a, parts["kink"], first)
        theirs = _about(b, parts["kink"], ~first)
    else:
        ours, theirs = ({name: h.part(name) for name in SCALING} for h in (a, b))
    parts |= {name: plus(ours[name], theirs[name]) for name in SCALING}
    xp = namespace(a.domain(), b.domain())
    for name, tighter in (("lower", xp.maximum), ("upper", xp.minimum)):
        if a.has(name) or b.has(name):
            bound = tighter(getattr(a, name), getattr(b, name))
            # A bound counts as far as its error reaches the tighter one.
            errors = (xp.where(_near(h.part(name), bound), h.part(name).error, 0) for h in (a, b))
            parts[name] = Inexact(bound, xp.maximum(*errors))
    new = from_inexact(a.size, **parts)
    if on_host(new.lower, new.upper) and np.any(new.lower > new.upper):
        raise ValueError("The constraints in this sum have no point in common. Check their lower and upper.")
    if on_host(new):
        return new
    kinds = kind_a | kind_b

    def confines(h: PiecewiseQuadratic, other: PiecewiseQuadratic) -> bool:
        return h.coercive and other.bounded_below and bool(np.all((h.kinds.array > 0) | (kinds == 0)))

    curved = bool(np.all(kinds & CURVED))
    new.even = a.even and b.even and not new.has("kink")
    coercive = curved or (a.coercive and b.coercive) or confines(a, b) or confines(b, a)
    return new.declare(kinds, coercive, curved or (a.bounded_below and b.bounded_below))


def _near(end: Inexact, bound: Array) -> Array:
    return (end.value - 2 * end.error <= bound) & (bound <= end.value + 2 * end.error)


def _about(h: PiecewiseQuadratic, kink: Inexact, own: np.ndarray) -> dict[str, Inexact]:
    """The scaling parts of `h` about another kink. Where it is bent, the kinks differ only by rounding."""
    parts = {name: h.part(name) for name in SCALING}
    if np.all(own) or not h.has("left", "right", "curvature"):
        return parts
    shift = choose(own, ZERO, minus(kink, h.part("kink")))
    turn = times(parts["curvature"], shift)
    rise = times(plus(parts["right"], Inexact(turn.value / 2, turn.error / 2)), shift)
    rise = Inexact(rise.value, rise.error + abs(h.right - h.left) * shift.error * (1 + growth(8)))
    moved = {side: plus(parts[side], turn) for side in ("left", "right")}
    return parts | moved | {"constant": plus(parts["constant"], sum_of(rise, h.size))}


def perspective(c: Array, h: PiecewiseQuadratic) -> PiecewiseQuadratic:
    """c·h(x/c) for c > 0, whose conjugate is c·h*."""
    power = {"left": 0, "right": 0, "curvature": -1}

    def stretch(parts: dict[str, Array], margin: float) -> dict[str, Array]:
        return {name: part * (c ** power.get(name, 1) * margin) for name, part in parts.items()}

    error = stretch(
        {name: h.part(name).error + rounded(part, 4).error for name, part in _parts(h).items()}, 1.01
    )
    return _like(h, PiecewiseQuadratic(h.size, **stretch(_parts(h), 1), error=error, roundings=1))


def is_level(h: PiecewiseQuadratic) -> bool:
    """Whether `h` is known to be constant along its free coordinates."""
    slope = h.part("right")
    if not on_host(slope):
        return h.even
    return not np.any((h.kinds.array == 0) & ((slope.value != 0) | (slope.error != 0)))


def restricted(h: PiecewiseQuadratic, index: np.ndarray) -> PiecewiseQuadratic:
    """The terms `index` of `h`, and its constant."""

    def take(parts: dict[str, Array]) -> dict[str, Array]:
        return {name: part[index] if np.ndim(part) else part for name, part in parts.items()}

    new = PiecewiseQuadratic(len(index), **take(_parts(h)), error=take(h.error), roundings=h.roundings)
    return _like(h, new, np.broadcast_to(h.kinds.array, h.size)[index])


def split_square(h: PiecewiseQuadratic) -> tuple[PiecewiseQuadratic, PiecewiseQuadratic]:
    """A strongly convex `h` as a square plus the rest; the square takes the middle of the slopes."""
    left = h.part("left")
    right = h.part("right")
    middle = Inexact((left.value + right.value) / 2, 0.0)
    shared = {"kink": h.part("kink")}
    square = from_inexact(h.size, left=middle, right=middle, curvature=h.part("curvature"), **shared)
    sides = {"left": minus(left, middle), "right": minus(right, middle)}
    if not h.any(HAS_KINK):
        square = from_inexact(h.size, left=left, right=right, curvature=h.part("curvature"), **shared)
        sides = {}
    bounds = {name: h.part(name) for name in ("lower", "upper", "constant")}
    return square.declare(CURVED, True, True), from_inexact(h.size, **sides, **bounds, **shared)
