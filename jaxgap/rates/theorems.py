"""The theorems as formulas. Each tells when the expected gap is at most `epsilon`."""

import math

from jaxgap.rates.quantities import Constants, needed, positive


def _decay_time(rate: float, factor: float) -> float:
    """A t ≥ 0 with (1 − rate)ᵗ·factor ≤ 1, since 1 − rate ≤ exp(−rate)."""
    if not 0 < rate <= 1:
        raise ValueError(f"C must lie in (0, 1]; got {rate!r}.")
    return math.log(max(factor, 1)) / rate


def linear_strongly_convex(constants: Constants, epsilon: float, *, C: float, D: float) -> int:
    """Theorem 2: for a strongly convex g and suboptimality (1 − C)ᵗ·D, t ≥ log(D(σ/β + μ)/(μ·ε))/C steps.

    Example:
        >>> unit = Constants(d=1, n=1, sigma=1, R=1, P=1, beta=1, mu=1, L=1, B=1, radius=None, initial=1)
        >>> linear_strongly_convex(unit, 1e-3, C=0.1, D=1.0)
        77
    """
    beta, mu = needed(constants, "beta", "mu")
    return math.ceil(_decay_time(C, D * (constants.sigma / beta + mu) / (mu * positive(epsilon, "epsilon"))))


def linear_lipschitz(constants: Constants, epsilon: float, *, C: float, D: float) -> int:
    """Theorem 3: for an L-Lipschitz g* and suboptimality (1 − C)ᵗ·D, t ≥ log(2D·max{1, 4σL²/(εβ)}/ε)/C steps.

    The paper has 2 for the 4: two points of a ball of radius L can be 2L apart.

    Example:
        >>> unit = Constants(d=1, n=1, sigma=1, R=1, P=1, beta=1, mu=0, L=1, B=1, radius=None, initial=1)
        >>> linear_lipschitz(unit, 1e-3, C=0.1, D=1.0)
        159
    """
    beta, L = needed(constants, "beta", "L")
    epsilon = positive(epsilon, "epsilon")
    return math.ceil(_decay_time(C, 2 * D * max(1, 4 * constants.sigma * L**2 / (epsilon * beta)) / epsilon))


def sublinear(constants: Constants, epsilon: float, *, C: float) -> float:
    """Theorem 4: for an L-Lipschitz g* and suboptimality C/D(t), the least D(t) that suffices.

    The gap is at most √(8CσL²/(β·D(t))) once D(t) ≥ Cβ/(2σL²); the paper is off by a factor of 4.

    Example:
        >>> unit = Constants(d=1, n=1, sigma=1, R=1, P=1, beta=1, mu=0, L=1, B=1, radius=None, initial=1)
        >>> sublinear(unit, 0.5, C=1.0)
        32.0
    """
    beta, L = needed(constants, "beta", "L")
    epsilon = positive(epsilon, "epsilon")
    curvature = constants.sigma * L**2 / beta
    # Without curvature, Lemma 1 with s = 1 bounds the gap by the suboptimality.
    if curvature:
        return max(C / (2 * curvature), 8 * C * curvature / epsilon**2)
    return C / epsilon


def coordinate_strongly_convex(constants: Constants, epsilon: float, *, window: int = 1) -> int:
    """Theorem 8: Algorithm 1 needs K·log(K·ε_D⁽⁰⁾/(window·ε)) updates, with K = n + nR²/(μβ) and μ > 0.

    With `window` = 1 that is the T of the last iterate. With a longer one it is the T0 from which to average
    for `window` updates.

    Example:
        >>> unit = Constants(d=1, n=5, sigma=1, R=1, P=1, beta=1, mu=1, L=1, B=1, radius=None, initial=1)
        >>> coordinate_strongly_convex(unit, 1e-3), coordinate_strongly_convex(unit, 1e-3, window=100)
        (93, 47)
    """
    beta, mu, initial = needed(constants, "beta", "mu", "initial")
    K = constants.n * (1 + constants.R**2 / (mu * beta))
    return math.ceil(
        _decay_time(1 / K, K * initial / (positive(window, "window") * positive(epsilon, "epsilon")))
    )


def coordinate_lipschitz(constants: Constants, epsilon: float) -> tuple[int, int]:
    """Theorem 9, and for the Lasso Corollary 10: the (T0, T) of Algorithm 1's average, for B-Lipschitz gⱼ*.

    T0 = [n·log(β·ε_D⁽⁰⁾/(2B²R²n))]₊ + 16n²B²R²/(βε), and T = T0 + n + 4n²B²R²/(βε), in single updates. From
    T0 on, the expected suboptimality of the iterates is at most ε/2.

    Example:
        >>> unit = Constants(d=1, n=5, sigma=1, R=1, P=1, beta=1, mu=0, L=1, B=1, radius=None, initial=1)
        >>> coordinate_lipschitz(unit, 0.5)
        (800, 1005)
    """
    beta, B, initial = needed(constants, "beta", "B", "initial")
    n = constants.n
    F = 4 * B**2 * constants.R**2 / beta
    epsilon = positive(epsilon, "epsilon")
    # The bound holds for any larger F too. Where F = 0 it is taken at ε/n², and the logarithm stays finite.
    F = F or epsilon / n**2
    start = math.ceil(_decay_time(1 / n, 2 * initial / (F * n)) + 4 * F * n**2 / epsilon)
    return start, start + n + math.ceil(F * n**2 / epsilon)
