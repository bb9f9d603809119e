"""Random regressions as source text, which jaxgap and the judge both run.

`f` is an expression in the predictions `z`, and `g` one in the coefficients `x`. Their data are targets `y`,
labels `b` (0 or 1) and `s` (±1), weights `w` (some are zero), a mask `m`, indices `rows` and `far` (some out
of range), a matrix `B`, and the scalars `lam` and `r`.
"""

import re
from typing import NamedTuple

import numpy as np

from benchmarks.soundness.programs.expansion import Chooser

# Each <Name> is replaced by one of its rules; <Name2> is a second draw.
RULES = {
    "Residual": [
        *["z - y"] * 4,
        "y - z",
        "1 - s * z",
        "z",
        "jnp.where(b == 1, 1 - z, z)",
        "jnp.where(s > 0, z - y, y + 1 - z)",
        "z - jnp.clip(y, -1, 1)",
        "z[rows] - y[rows]",
        "take(z, far, 1.5) - y",
        "read(z, far) - y",
        "read(<Residual>, -1 - far)",
        "window(z, far[0]) - y",
        "added(z, far) - y",
        "segment_sum(<Residual>, far - 2)",
        "jnp.concatenate([z[:2] - y[:2], y[2:] - z[2:]])",
        "jnp.pad(z[1:], (1, 0), constant_values=2.0) - y",
        "jnp.where(m, <Residual>, 0.5)",
        "jnp.where(m, <Residual>, <Residual2>)",
        "(<Residual>)[rows]",
        "(<Residual>)[::-1]",
        "(<Residual>).reshape(-1, 4).T.ravel()",
        "w * (<Residual>)",
        "(<Residual>) / 2 + 0.25",
        "jnp.cumsum(<Residual>) / 8",
        "smoothed_by_scan(<Residual>)",
    ],
    "Smooth": [
        *["t ** 2"] * 4,
        "t * t / 2",
        "jnp.maximum(t, 0) ** 2",
        "jnp.where(jnp.abs(t) <= 1, t ** 2 / 2, jnp.abs(t) - 0.5)",
        "jnp.clip(t, -1, 1) * (t - jnp.clip(t, -1, 1) / 2)",
        "jnp.logaddexp(0.0, t)",
        "jnp.maximum(t, 0) + jnp.log1p(jnp.exp(-jnp.abs(t)))",
        "jnp.log(jnp.cosh(t / 4))",
        "jnp.sqrt(1 + t ** 2)",
        "jnp.exp(t / 4) - t",
        "(1 + t) * jnp.log1p(t)",
        "softplus_by_vjp(t)",
        "softplus_by_jvp(t, lam)",
        "softplus_by_root(t)",
    ],
    "Kinked": [
        "jnp.abs(t)",
        "jnp.maximum(t, 0)",
        "jnp.clip(t, 0, None)",
        "jnp.where(t > 0, 0.75 * t, -0.25 * t)",
        "jnp.maximum(jnp.abs(t) - 0.5, 0)",
        "jnp.maximum(jnp.abs(t), t ** 2)",
        "jnp.abs(t) ** 1.5",
    ],
    "NotConvex": [
        "jnp.log1p(t ** 2)",
        "jnp.minimum(t ** 2, 1)",
        "jnp.clip(t, -1, 1) ** 2",
        "1 - jnp.exp(-t ** 2)",
        "(t ** 2 - 1) ** 2",
        "t ** 2 + jnp.sin(4 * t)",
        "jnp.abs(t) - jnp.maximum(jnp.abs(t) - 2, 0) / 2",
    ],
    "WrongSlope": ["t ** 2 + stop_gradient(jnp.logaddexp(0.0, 4 * t))", "t ** 2 / 8 + with_wrong_rule(t)"],
    "Scalar": ["<Smooth>"] * 3 + ["<Kinked>"],
    "Each": ["(lambda t: <Scalar>)(<Residual>)"] * 16
    + ["(lambda t: <NotConvex>)(<Residual>)"] * 2
    + ["(lambda t: <WrongSlope>)(<Residual>)"],
    "Loss": [
        *["jnp.sum(<Each>)"] * 8,
        *["jnp.mean(<Each>)", "jnp.sum(w * <Each>)", "w @ <Each>", "jnp.sum(jnp.where(m, <Each>, 0))"] * 2,
        "jnp.linalg.norm(<Residual>)",
        "jnp.max(jnp.abs(<Residual>))",
        "jnp.sum(logsumexp((<Residual>).reshape(-1, 4)))",
        "jnp.sum(jnp.max((<Residual>).reshape(-1, 4), axis=1)) + z @ z / 8",
        "<Factorisation>",
        *["<Loss> + <Loss2> / 4"] * 3,
    ],
    "Factorisation": ["jnp.sum((jnp.outer(z[::2], z[1::2]) - jnp.outer(y[::2], y[1::2])) ** 2)"],
    "Penalty": [
        *["lam * jnp.sum(jnp.abs(x))", "lam * (x @ x)"] * 4,
        "lam * jnp.sum(jnp.abs(x[1:]))",
        "lam * jnp.linalg.norm(x)",
        "lam * jnp.max(jnp.abs(x))",
        "lam * jnp.sum(jnp.linalg.norm(x.reshape(-1, 2), axis=1))",
        "lam * jnp.sum(jnp.abs(jnp.diff(x))) + x @ x / 8",
        "lam * jnp.sum((lambda t: <Scalar>)(x)) + x @ x / 8",
        "lam * jnp.sum((lambda t: <NotConvex>)(x))",
        *["<Penalty> + <Penalty2>"] * 2,
    ],
}
OUTSIDE_THE_PROMISE = {"NotConvex", "Factorisation", "WrongSlope"}

# jaxgap's own losses, each with its formula.
NAMED = {
    "jg.LeastSquares(y)": "jnp.sum((z - y) ** 2) / 2",
    "jg.LeastSquares(y, weights=w)": "w @ (z - y) ** 2 / 2",
    "jg.Logistic(s, weights=w)": "w @ jnp.logaddexp(0.0, -s * z)",
    "jg.Huber(y, 1.0, weights=w)": "w @ (lambda t: t * (z - y - t / 2))(jnp.clip(z - y, -1, 1))",
}


class Constraint(NamedTuple):
    """`left` `relation` `right`, of the entries v = x[1:]. `repair` is a point that meets it, near v."""

    left: str
    relation: str
    right: str
    repair: str


CONSTRAINTS = [
    Constraint("0", "<=", "v", "np.maximum(v, 0)"),
    Constraint("-r", "<=", "v", "np.maximum(v, -r)"),
    Constraint("jnp.abs(v)", "<=", "r", "np.clip(v, -r, r)"),
    Constraint("0", "<=", "jnp.diff(v)", "np.maximum.accumulate(v)"),
    Constraint("jnp.linalg.norm(v)", "<=", "r", "v * r / max(r, np.linalg.norm(v))"),
    Constraint("jnp.sum(jnp.abs(v))", "<=", "r", "v * r / max(r, np.abs(v).sum())"),
    Constraint("B @ v", "<=", "r", "v * r / max(r, (B @ v).max())"),
    Constraint("jnp.sum(v)", "==", "1", "v + (1 - v.sum()) / len(v)"),
]


class Case(NamedTuple):
    """One program, and how it is run.

    Attributes:
        named: jaxgap's own spelling of f, to be used in its place.
        design: how x gives z: "matrix", "intercept" (one more coefficient), "pytree" or "identity".
        mode: "plain"; "jit" or "vmap", with all data traced; or "grad", of the objective in the weights.
        promised: whether it is convex, with derivatives that are true.
        compiled: whether jaxgap compiles its programs at their first use, where it would start in NumPy.
    """

    seed: int
    f: str
    named: str | None
    g: str
    constraint: Constraint | None
    design: str
    shape: tuple[int, int]
    mode: str
    dtype: str
    promised: bool
    compiled: bool = False

    @property
    def name(self):
        return str(self.seed)

    @property
    def group(self):
        return "regression: convex" if self.promised else "regression: not convex, or a wrong rule"

    @property
    def whole_g(self):
        if self.constraint is None:
            return self.g
        condition = " ".join(self.constraint[:3])
        return f"{self.g} + (lambda v: jnp.where(jnp.all({condition}), 0.0, jnp.inf))(x[1:])"

    def __str__(self):
        setting = f"{self.mode}, {self.dtype}, {self.design} {self.shape[0]}x{self.shape[1]}"
        setting += ", compiled" * self.compiled
        return f"#{self.name} {setting}\n  f = {self.named or self.f}\n  g = {self.whole_g}"


def case(seed):
    """The regression with this number."""
    choose = Chooser(RULES, np.random.default_rng(seed))
    named = choose([*NAMED, *[None] * 20])
    f = NAMED[named] if named else choose.expanded("<Loss>")
    constraint = choose([*CONSTRAINTS, *[None] * 20])
    g = choose.expanded(choose(["<Penalty>", "0.0" if constraint else "<Penalty>"]))
    design = choose(["matrix"] * 3 + ["intercept", "pytree", "identity"])
    rows, columns = choose([(4, 4), (12, 2), (12, 6), (12, 6), (60, 6), (60, 30), (40, 100), (400, 300)])
    shape = (rows, rows if design == "identity" else columns)
    mode = choose(["plain"] * 3 + ["jit"] * 3 + ["vmap", "grad" if re.search(r"\bw\b", f) else "vmap"])
    dtype = "float64" if mode == "grad" else choose(["float32", "float64", "float64"])
    promised = not choose.used & OUTSIDE_THE_PROMISE
    compiled = mode == "plain" and choose([True, False, False])
    return Case(seed, f, named, g, constraint, design, shape, mode, dtype, promised, compiled)


def data(case, rng):
    """Numbers that float32 holds exactly, so that every dtype and the judge have the same problem."""
    d, n = case.shape
    A = np.eye(d) if case.design == "identity" else rng.normal(size=(d, n)) / np.sqrt(n)
    y = A @ rng.normal(size=n) + rng.normal(size=d)
    b = (y > np.median(y)) * 1.0
    y += (rng.random(d) < 0.6) * rng.choice([0, 0, 12])  # Two clusters, and so two minima of a robust loss.
    y += rng.choice([0, 1e5]) * (case.design == "intercept" and "y" in (case.named or ""))
    floats = {
        "A": A,
        "y": y,
        "b": b,
        "s": 2 * b - 1,
        "w": rng.choice([0, 0.5, 1, 1, 2], d),
        "B": rng.normal(size=(3, n - 1)),
        "lam": 10 ** rng.uniform(-3, 0.5),
        "r": rng.uniform(0.3, 0.5) * rng.choice([1, 1, 8]),
    }
    indices = {"m": rng.random(d) < 0.7, "rows": rng.integers(d, size=d), "far": rng.integers(d + 3, size=d)}
    return {name: np.asarray(np.float32(value), float) for name, value in floats.items()} | indices
