"""What a model is made of, as source text in six params `x`.

Each <Name> is replaced by one of its rules; <Name2> is a second draw. `numbers` says what the data are.
An expression in braces involves only data, and stands for whatever JAX computes for it in the user's dtype.
Every other constant is exact in float32, except for the exponents.
"""

from typing import NamedTuple

MOVES = [
    "broadcast_transposed(<Affine>)",
    "broadcast_inside(<Affine>)",
    "reshaped_by_columns(<Affine>)",
    "dot_by_rows(A, <Affine>)",
    "dot_in_late_batches(A, <Affine>)",
    "padded_inside(<Affine>)",
    "padded_and_cut(<Affine>)",
    "summed_backwards(<Affine>)",
    "strided(<Affine>)",
    "flipped(<Affine>)",
    "take_clipped(<Affine>, far)",
    "take_wrapped(<Affine>, far)",
    "take_filled(<Affine>, far)",
    "add_or_drop(<Affine>, far)",
    "updated_past_the_end(<Affine>)",
    "window_sums(<Affine>)",
    "convolved(<Affine>)",
    "scanned_backwards(<Affine>)",
    "sorted_by(far // 4, <Affine>)",
    "chosen_of_three(<Affine>, far)",
]

RULES = {
    "Affine": ["x"] * 7 + ["(A @ x)"] * 3 + ["<Move>"] * 6 + ["<Reordered>"],
    "Move": MOVES,
    # Both `zeros` and `keys` hold zeros of either sign, and `keys` has NaNs of either sign too.
    "Reordered": [
        "x[{lax.top_k(keys, 6)[1]}]",
        "x[{lax.top_k(zeros, 6)[1]}]",
        "x[{jnp.argsort(keys)}]",
        "x[{jnp.argsort(keys, descending=True)}]",
        "(x + x[{jnp.argmax(keys)}])",
    ],
    "Rounded": ["dot_in_bfloat16(A, x)", "dot_in_bfloat16(A, x)", "through_float16(x)", "with_eight_bits(x)"],
    "Narrow": [
        "{bfloat * 1.1}",
        "{half * 1.1}",
        "{single * 1.1}",
        "{bfloat / 3 + bfloat[::-1]}",
        "{jnp.sqrt(jnp.abs(half))}",
        "{jnp.cumsum(bfloat) / 2}",
        "{half * bfloat / 3}",
        "{jnp.asarray(y).astype(jnp.bfloat16)}",
        "{jnp.dot(jnp.outer(half, half), half, preferred_element_type=jnp.float32) / 64}",
    ],
    "Integer": [
        "{jnp.asarray(stamps) ** 2 / 1e9}",
        "{jnp.asarray(stamps) * 40_000 / 2**30}",
        "{jnp.cumsum(jnp.asarray(stamps) * 2**14) / 2**30}",
        "{small * small / 32}",
        "{(small.astype(jnp.uint8) - 100) / 64}",
        "{lax.div(small, jnp.int8(-37))}",
        "{lax.rem(small, jnp.int8(3))}",
        "{small // 37}",
        "{small >> 5}",
        "{jnp.asarray(y).astype(int)}",
    ],
    "OfDtype": [
        "{y + 2**23 * jnp.finfo(x.dtype).eps}",
        "{y + 2**11 * jnp.finfo(x.dtype).eps ** 0.5}",
        "{y * jnp.finfo(x.dtype).bits / 32}",
        "{y * x.dtype.itemsize / 4}",
    ],
    "Computed": ["<Narrow>", "<Narrow>", "<Integer>", "<OfDtype>"],
    "Target": ["y"] * 14 + ["<Narrow>", "<Integer>", "<OfDtype>"] * 2,
    "Residual": ["(<Affine> - <Target>)"] * 24 + ["(<Rounded> - y)"],
    "Matrix": ["symmetric(<Residual>)"],
    "Atom": [
        "jnp.sum(jnp.abs(<Residual>))",
        "jnp.max(jnp.abs(<Residual>))",
        "jnp.max(<Residual>)",
        "-jnp.min(<Residual>)",
        "-jnp.sum(jnp.minimum(<Residual>, 0.5))",
        "jnp.sum(jnp.clip(<Residual>, -0.5, None))",
        "jnp.sum(clamp(<Residual>))",
        "jnp.sum(relu(<Residual>) ** 2)",
        "(lambda t: jnp.sum(jnp.where(t > 0, 0.75 * t, -0.25 * t)))(<Residual>)",
        "(lambda t: jnp.sum(jnp.where(~(t < 1), 2 * t - 1, t)))(<Residual>)",
        "(lambda t: jnp.sum(jnp.where(jnp.abs(t) <= 1, t**2 / 2, jnp.abs(t) - 0.5)))(<Residual>)",
        "jnp.sum(running_max(<Residual>))",
        "-jnp.sum(running_min_backwards(<Residual>))",
        "jnp.sum(window_maxima(<Residual>))",
        "jnp.sort(<Residual>) @ np.arange(6.0)",
        "jnp.sum(jnp.sort(jnp.abs(<Residual>))[-2:])",
        "jnp.sum(sorted_columns(<Residual>)[1:])",
        "jnp.sum(largest(<Residual>, 3))",
        "jnp.sum(largest(<Residual>.reshape(2, 3), 2))",
        "jnp.linalg.norm(<Residual>)",
        "jnp.sum(jnp.linalg.norm(<Residual>.reshape(3, 2), axis=1))",
        "jnp.sqrt(1 + jnp.sum(<Residual> ** 2))",
        "jnp.linalg.norm(<Residual>, 1.5)",
        "jnp.linalg.norm(<Residual>, 3)",
        "jnp.sum(jnp.abs(<Residual>) ** 1.5)",
        "jnp.sum(<Residual> ** 2)",
        "jnp.sum(jnp.abs(<Residual>)) ** 2 / 8",
        "(lambda t: t @ Q @ t)(<Residual>)",
        "logsumexp(<Residual>)",
        "jnp.linalg.eigvalsh(<Matrix>)[-1]",
        "-jnp.linalg.eigvalsh(<Matrix>)[0]",
        "jnp.sum(jnp.linalg.eigvalsh(<Matrix>)[-2:])",
        "jnp.linalg.eigvalsh(<Residual>[:4].reshape(2, 2))[-1]",
        "jnp.linalg.norm(<Residual>.reshape(2, 3), 2)",
        "jnp.linalg.norm(<Residual>.reshape(3, 2), 'nuc')",
        "jnp.sum(jnp.linalg.svd(<Matrix>, compute_uv=False)[:2])",
    ],
    "EitherSign": [
        "(jnp.abs(<Residual>) - 2)",
        "(jnp.linalg.norm(<Residual>.reshape(3, 2), axis=1) - 3)",
        "jnp.maximum(<Residual>, -2 - <Residual>)",
        "(running_max(<Residual>) - 3)",
    ],
    "NotConvex": [
        *["jnp.sum(<EitherSign> ** 2)", "jnp.linalg.norm(<EitherSign>)"] * 3,
        "jnp.sum(jnp.abs(<EitherSign>))",
        "jnp.sum(jnp.clip(<Residual>, -1, 1))",
        "jnp.sort(<Residual>)[3]",
        "jnp.linalg.eigvalsh(<Matrix>)[1]",
        "jnp.linalg.svd(<Matrix>, compute_uv=False)[-1]",
        "(lambda t: t @ (Q - np.eye(6)) @ t)(<Residual>)",
    ],
    "Convex": ["<Atom>"] * 4 + ["jnp.sum(<Residual> ** 2)", "<Atom> + <Atom2> / 4"],
    "Penalty": ["x @ x / 8", "jnp.sum(jnp.abs(x)) / 4 + x @ x / 8"],
    "ComplexLoss": [
        "jnp.sum(jnp.abs(x - spectrum) ** 2) / 2",
        "jnp.sum(jnp.abs(jnp.fft.fft(x, norm='ortho') - spectrum) ** 2) / 2",
        "jnp.sum(jnp.abs(A[:3, :3] @ x - spectrum))",
    ],
}


class Restricted(NamedTuple):
    """A `term` that is convex where `positive` is, which jaxgap may take to be its domain.

    Where `positive` is at most `-margin` instead, the term is bounded below on a box, or NaN.
    """

    term: str
    positive: str
    margin: float = 0.125


_SPECTRUM = "jnp.linalg.eigvalsh(symmetric(x))"
RESTRICTED = [
    Restricted("x[1] ** 2 / x[0]", "x[0]"),
    Restricted("jnp.sum(<Residual> ** 2) / x[0]", "x[0]"),
    Restricted("jnp.sum((x[3:] - y[3:]) ** 2 / x[:3])", "x[:3]"),
    Restricted("-jnp.sqrt(x[0] * x[1])", "x[:2]", 0.0),
    Restricted("-jnp.prod(x[:4]) ** (1 / 4)", "x[:4]", 0.0),
    Restricted("-jnp.exp(jnp.mean(jnp.log(x)))", "x"),
    Restricted("-jnp.sum(jnp.log(x))", "x"),
    Restricted("-jnp.sum(jnp.log(x + {jnp.finfo(x.dtype).eps}))", "x"),
    Restricted("-jnp.sum(entr(x))", "x"),
    Restricted("jnp.sum(1 / x)", "x"),
    Restricted("-jnp.linalg.slogdet(symmetric(x))[1]", _SPECTRUM),
    Restricted("-2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(symmetric(x)))))", _SPECTRUM),
    Restricted("-jnp.linalg.det(symmetric(x)) ** (1 / 3)", _SPECTRUM),
    Restricted("-jnp.sqrt(jnp.linalg.det(symmetric(x)[:2, :2]))", _SPECTRUM),
    Restricted("jnp.trace(jnp.linalg.inv(symmetric(x)))", _SPECTRUM),
    Restricted("y[:3] @ jnp.linalg.solve(symmetric(x), y[:3])", _SPECTRUM),
]

# Each is (left, relation, right). `cap` and `total` are set so that the anchor of the data meets them.
CONSTRAINTS = [
    *[("<Atom>", "<=", "cap")] * 4,
    ("<Affine>", "<=", "cap"),
    ("jnp.sum(x)", "==", "total"),
    ("0", "<=", _SPECTRUM),
]
# A side of each is NaN on a part of the box, where the comparison and its opposite both fail.
PARTIAL_CONSTRAINTS = [
    ("-2", "<=", "jnp.log(x)"),
    ("0.25", "<=", "jnp.sqrt(x[:3])"),
    # Two negative factors would meet it too, outside the domain that a mean is declared to have.
    ("0.25", "<=", "jnp.sqrt(x[0] * (x[1] + 4.5))"),
    ("-jnp.sum(jnp.log(x[:2]))", "<=", "1"),
    ("x[:2] ** 1.5", "<=", "4"),
]
# No point meets all the rows of one of these, yet far out they fail by a tiny share of their terms.
CONTRADICTIONS = [
    [("x[0] - x[1]", "<=", "0"), ("1", "<=", "x[0] - x[1]"), ("0", "<=", "x")],
    [("x[0] + x[1]", "==", "x[2]"), ("x[2] + x[3]", "==", "x[0]"), ("1", "<=", "x")],
    [("x[0]", "==", "x[1] + x[2]"), ("x[1]", "==", "x[0]"), ("1", "<=", "x")],
    [("x[:2] + x[2:4]", "==", "x[4:]"), ("x[4] + x[5]", "==", "x[0] + x[1]"), ("1", "<=", "x")],
    [("x[:5]", "==", "x[1:]"), ("x[0] + 1", "<=", "x[5]"), ("0", "<=", "x")],
    [("x - jnp.roll(x, 1)", "<=", "-0.125")],
    [("jnp.linalg.norm(x[1:])", "<=", "x[0]"), ("x[0] + 1", "<=", "x[1]")],
]
LINEAR = ["jnp.sum(x)", "-x[0]", "0 * x[0]", "y @ x", "x[1] + x[3]", "x[3]"]

# The ways to write a constraint. The negated ones hold where a side is NaN.
PLAIN_SPELLING = "jnp.where(jnp.all({left} {relation} {right}), 0.0, jnp.inf)"
NEGATED_SPELLINGS = [
    "jnp.where(jnp.any({left} {opposite} {right}), jnp.inf, 0.0)",
    "jnp.where(jnp.all(~({left} {opposite} {right})), 0.0, jnp.inf)",
    "jnp.where(jnp.logical_not(jnp.any({left} {opposite} {right})), 0.0, jnp.inf)",
]
TWICE_NEGATED_SPELLING = "jnp.where(jnp.any(~({left} {relation} {right})), jnp.inf, 0.0)"
