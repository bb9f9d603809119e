"""Every function of the library, and sums of them, each beside its own statement in CVXPY."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse

import jaxgap as jg

N, MATRIX = 6, (3, 2)
rng = np.random.default_rng(0)
y, b, M = rng.normal(size=N), rng.normal(size=N), rng.normal(size=(4, N))
signs, counts = np.array([1.0, -1, -1, 1, 1, -1]), np.array([0.0, 3, 1, 0, 7, 2])
w, some = np.array([1.0, 2, 0.5, 3, 1, 0.25]), np.array([1.0, 0, 2, 0.5, 0, 1])
labels, GROUPS = np.array([2, 0, 2, 1, 0, 2]), ([1, 4], [3], [0, 2, 5])
second = np.diff(np.eye(N), 2, axis=0)
redundant = np.vstack([second, second[0] + second[1], second[2] - second[3]])
ring = 2 * (np.eye(N) - np.roll(np.eye(N), 1, axis=1))


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Clarabel warns when it stops just short of these tolerances.
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def groups(x, weights=(1, 1, 1), sets=GROUPS):
    return sum(weight * cp.norm(x[group]) for weight, group in zip(weights, sets, strict=True))


def variation(x):
    return cp.norm1(cp.diff(x))


def image_variation(x):
    return cp.sum(cp.abs(x[1:] - x[:-1])) + cp.sum(cp.abs(x[:, 1:] - x[:, :-1]))


def margin(x):
    return cp.multiply(signs, x)


def pinball(r, tau):
    return cp.maximum(tau * r, (tau - 1) * r)


def row(function, statement, shape=(N,)):
    """`statement` gives the expression, or a tuple of it and the constraints."""

    def stated(x):
        parts = statement(x)
        return (parts[0], parts[1:]) if isinstance(parts, tuple) else (parts, ())

    return function, stated, shape


LOSSES = {
    "least squares": row(jg.LeastSquares(y, weights=some), lambda x: some @ cp.square(x - y) / 2),
    "logistic": row(jg.Logistic(signs, weights=some) / 3, lambda x: some @ cp.logistic(-margin(x)) / 3),
    "hinge": row(jg.Hinge(signs, weights=w), lambda x: w @ cp.pos(1 - margin(x))),
    "squared hinge": row(
        jg.SquaredHinge(signs, weights=some), lambda x: some @ cp.square(cp.pos(1 - margin(x)))
    ),
    "huber": row(3 * jg.Huber(y, 0.7, weights=w), lambda x: 1.5 * w @ cp.huber(x - y, 0.7)),
    "quantile": row(jg.Quantile(y, 0.3), lambda x: cp.sum(pinball(y - x, 0.3))),
    "poisson": row(jg.Poisson(counts, weights=w), lambda x: w @ (cp.exp(x) - cp.multiply(counts, x))),
    "multinomial": row(
        jg.Multinomial([2, 0], 3, weights=[2.0, 0.5]),
        lambda x: 2 * (cp.log_sum_exp(x[0]) - x[0, 2]) + (cp.log_sum_exp(x[1]) - x[1, 0]) / 2,
        (2, 3),
    ),
    "offset logistic": row(jg.Logistic(signs).shift(b), lambda x: cp.sum(cp.logistic(-margin(x - b)))),
    "huber + box": row(
        jg.Huber(y, 0.7) + jg.Box(-0.3, 0.4),
        lambda x: (cp.sum(cp.huber(x - y, 0.7)) / 2, x >= -0.3, x <= 0.4),
    ),
}

PENALTIES = {
    "l1": row(jg.L1(0.7), lambda x: 0.7 * cp.norm1(x)),
    "l1, zero and infinite weights": row(
        jg.L1(0.7, weights=[1, 0, 2, np.inf, 1, 1]),
        lambda x: (0.7 * np.array([1, 0, 2, 0, 1, 1]) @ cp.abs(x), x[3] == 0),
    ),
    "ridge": row(jg.Ridge(0.7), lambda x: 0.35 * cp.sum_squares(x)),
    "elastic net": row(jg.ElasticNet(2.0, 0.25), lambda x: 0.5 * cp.norm1(x) + 0.75 * cp.sum_squares(x)),
    "groups": row(jg.GroupLasso(0.7, labels, [1, 2, 0.5]), lambda x: 0.7 * groups(x, (1, 2, 0.5))),
    "groups, zero and infinite weights": row(
        jg.GroupLasso(0.7, labels, [0, np.inf, 2]), lambda x: (0.7 * groups(x, (0, 0, 2)), x[3] == 0)
    ),
    "rows": row(jg.GroupLasso(0.7), lambda x: 0.7 * cp.sum(cp.norm(x, axis=1)), MATRIX),
    "2-norm": row(jg.Norm(0.7, 2), lambda x: 0.7 * cp.norm(x)),
    "3-norm": row(jg.Norm(0.7, 3), lambda x: 0.7 * cp.norm(x, 3)),
    "max-norm": row(jg.Norm(0.7, np.inf), lambda x: 0.7 * cp.norm_inf(x)),
    "nuclear": row(jg.Nuclear(0.7), lambda x: 0.7 * cp.normNuc(x), MATRIX),
    "tv": row(jg.TotalVariation(0.4), lambda x: 0.4 * variation(x)),
    "image tv": row(jg.TotalVariation(0.4), lambda x: 0.4 * image_variation(x), MATRIX),
    "fused, dense": row(jg.FusedLasso(0.4, M), lambda x: 0.4 * cp.norm1(M @ x)),
    "fused, dependent rows": row(jg.FusedLasso(0.2, redundant), lambda x: 0.2 * cp.norm1(redundant @ x)),
    "fused, sparse graph": row(
        jg.FusedLasso(0.2, scipy.sparse.csr_array(ring)), lambda x: 0.2 * cp.norm1(ring @ x)
    ),
    "box": row(jg.Box(-w, 0.5), lambda x: (0, x >= -w, x <= 0.5)),
    "non-negative": row(jg.NonNegative(), lambda x: (0, x >= 0)),
    "simplex": row(jg.Simplex(), lambda x: (0, x >= 0, cp.sum(x) == 1)),
    "1-ball": row(jg.Ball(0.8, 1), lambda x: (0, cp.norm1(x) <= 0.8)),
    "2-ball": row(jg.Ball(0.8), lambda x: (0, cp.norm(x) <= 0.8)),
    "4-ball": row(jg.Ball(0.8, 4), lambda x: (0, cp.norm(x, 4) <= 0.8)),
    "l1 + non-negative": row(jg.L1(0.7) + jg.NonNegative(), lambda x: (0.7 * cp.norm1(x), x >= 0)),
    "shifted l1 + ridge + box": row(
        jg.L1(0.7).shift(b) + jg.Ridge(0.5) + jg.Box(-1.0, 0.5),
        lambda x: (0.7 * cp.norm1(x - b) + cp.sum_squares(x) / 4, x >= -1, x <= 0.5),
    ),
    "two kinks": row(jg.L1(0.3) + jg.L1(0.4).shift(b), lambda x: 0.3 * cp.norm1(x) + 0.4 * cp.norm1(x - b)),
    "shifted groups": row(2 * jg.GroupLasso(0.3, labels).shift(b), lambda x: 0.6 * groups(x - b)),
    "sparse groups": row(
        jg.GroupLasso(0.5, labels) + jg.L1(0.3), lambda x: 0.5 * groups(x) + 0.3 * cp.norm1(x)
    ),
    "groups + non-negative": row(
        jg.GroupLasso(0.5, labels) + jg.NonNegative(), lambda x: (0.5 * groups(x), x >= 0)
    ),
    "overlapping groups": row(
        jg.GroupLasso(0.5, labels) + jg.GroupLasso(0.3, [0, 0, 0, 1, 1, 1]),
        lambda x: 0.5 * groups(x) + 0.3 * (cp.norm(x[:3]) + cp.norm(x[3:])),
    ),
    "max-norm + ridge": row(
        jg.Norm(0.7, np.inf) + jg.Ridge(0.5), lambda x: 0.7 * cp.norm_inf(x) + cp.sum_squares(x) / 4
    ),
    "norm + box": row(jg.Norm(0.7) + jg.Box(0.1, 0.5), lambda x: (0.7 * cp.norm(x), x >= 0.1, x <= 0.5)),
    "tv + l1": row(jg.TotalVariation(0.4) + jg.L1(0.3), lambda x: 0.4 * variation(x) + 0.3 * cp.norm1(x)),
    "tv + partial l1": row(
        jg.TotalVariation(0.4) + jg.L1(0.3, some), lambda x: 0.4 * variation(x) + 0.3 * some @ cp.abs(x)
    ),
    "tv + box": row(
        jg.TotalVariation(0.4) + jg.Box(-0.2, 0.5), lambda x: (0.4 * variation(x), x >= -0.2, x <= 0.5)
    ),
    "tv + non-negative": row(
        jg.TotalVariation(0.4) + jg.NonNegative(), lambda x: (0.4 * variation(x), x >= 0)
    ),
    "increasing": row(jg.NonNegative().compose(np.diff(np.eye(N), axis=0)), lambda x: (0, cp.diff(x) >= 0)),
}

TABLE = LOSSES | PENALTIES
