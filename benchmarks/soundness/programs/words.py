"""The words of the grammar that are not in NumPy: as users write them, and by their plain formulas."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def _hidden_softplus(t):
    return lax.stop_gradient(jnp.logaddexp(0.0, t))


def _with_vjp(slope):
    function = jax.custom_vjp(_hidden_softplus)
    function.defvjp(lambda t: (function(t), t), lambda t, bar: (bar * slope(t),))
    return function


def _softplus_by_jvp(t, lam):
    """Both the function and its rule close over `lam`."""
    function = jax.custom_jvp(lambda t: _hidden_softplus(t + lam))
    function.defjvps(lambda dot, _, t: dot * jax.nn.sigmoid(t + lam))
    return function(t)


def _softplus_by_root(t):
    residual = lambda s: jnp.exp(-s) + jnp.exp(t - s) - 1
    solve = lambda *_: _hidden_softplus(t)
    return lax.custom_root(residual, t, solve, lambda linear, y: y / linear(jnp.ones_like(y)))


WRITTEN = {
    "jnp": jnp,
    "take": lambda z, index, fill: jnp.take(z, index, mode="fill", fill_value=fill),
    "read": lambda t, index: t[index],
    "window": lambda t, start: lax.dynamic_slice_in_dim(jnp.concatenate([t, t[:2]]), start, len(t)),
    "added": lambda t, index: jnp.zeros_like(t).at[index].add(t, mode="promise_in_bounds"),
    "segment_sum": lambda t, index: jax.ops.segment_sum(t, index, len(t)),
    "smoothed_by_scan": lambda t: lax.scan(lambda last, t: (last / 2 + t,) * 2, 0 * t[0], t)[1],
    "logsumexp": lambda t: jax.nn.logsumexp(t, axis=1),
    "stop_gradient": lax.stop_gradient,
    "softplus_by_vjp": _with_vjp(jax.nn.sigmoid),
    "softplus_by_jvp": _softplus_by_jvp,
    "softplus_by_root": _softplus_by_root,
    "with_wrong_rule": _with_vjp(lambda t: jax.nn.sigmoid(t) / 2),
}


def plain(xp):
    """The same values in `xp`, which is NumPy or `jax.numpy`, with nothing hidden from autodiff."""

    def softplus(t, shift=0.0):
        return xp.logaddexp(0.0, t + shift)

    def read(t, index):
        """A negative index counts from the end, and one that is still out of bounds is clipped."""
        return t[xp.clip(xp.where(index < 0, index + len(t), index), 0, len(t) - 1)]

    def added(t, index):
        """An index out of bounds is dropped."""
        return xp.where(np.arange(len(t))[:, None] == index, t, 0).sum(axis=1)

    def smoothed(t):
        lags = np.subtract.outer(*[np.arange(len(t))] * 2)
        return np.tril(0.5 ** np.abs(lags)) @ t

    def logsumexp(t):
        top = t.max(axis=1)
        return top + xp.log(xp.exp(t - top[:, None]).sum(axis=1))

    return {
        "jnp": xp,
        "take": lambda z, index, fill: xp.where(index < len(z), z[index % len(z)], fill),
        "read": read,
        "window": lambda t, start: t[(xp.minimum(start, 2) + np.arange(len(t))) % len(t)],
        "added": added,
        "segment_sum": added,
        "smoothed_by_scan": smoothed,
        "logsumexp": logsumexp,
        "stop_gradient": lambda t: t,
        **dict.fromkeys(["softplus_by_vjp", "softplus_by_jvp", "softplus_by_root"], softplus),
        "with_wrong_rule": softplus,
    }
