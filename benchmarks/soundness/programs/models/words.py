"""The words of the models that NumPy lacks, each as a user writes it in JAX and by its plain formula.

Most of them map a vector of six entries to another, so that they compose in any order.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

LONG = np.longdouble
_SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
_ROWS_WITH_ENTRIES = (((0,), (0,)), ((), ()))
_LATE_BATCH_AXES = (((2,), (0,)), ((1,), (1,)))
_TAPS = np.array([1.0, -0.5, 0.25])


class Word(NamedTuple):
    """Two spellings of one function: `written` in JAX, and `plain` in NumPy for any precision."""

    written: Callable
    plain: Callable


def _rounded(values, dtype):
    return np.asarray(values, float).astype(dtype).astype(float).astype(LONG)


def _spread(t):
    """Puts a half between each two entries."""
    return np.insert(t, np.arange(1, len(t)), 0.5)


def _from_the_end(index):
    return np.where(index < 0, index + 6, index)


def _is_inside(index):
    return (index >= -6) & (index < 6)


def _scattered(t, index):
    """Each entry is added at its index, or dropped if that is out of bounds."""
    return np.where(np.arange(6)[:, None] == _from_the_end(index), t, 0).sum(axis=1)


def _convolved(t):
    taps = _TAPS.astype(t.dtype)[None, None]
    return lax.conv_general_dilated(t[None, None], taps, (2,), [(2, 2)], (2,), (2,))[0, 0]


def _convolved_plainly(t):
    """The signal and the taps are both dilated by two, and the stride is two."""
    padded = np.zeros(15, t.dtype)
    padded[2:13:2] = t
    return np.array([padded[start : start + 5 : 2] @ _TAPS for start in range(0, 11, 2)])


def _scanned_backwards(t):
    step = lambda last, entry: (last / 2 + entry, last)
    return lax.scan(step, 0 * t[0], t, reverse=True, unroll=2)[1]


def _scanned_backwards_plainly(t):
    lags = np.arange(6) - np.arange(6)[:, None]
    return np.where(lags > 0, 2.0 ** (1 - lags), 0) @ t


WORDS = {
    "symmetric": Word(lambda t: t[_SYMMETRIC], lambda t: t[_SYMMETRIC]),
    "broadcast_transposed": Word(
        lambda t: lax.broadcast_in_dim(t.reshape(2, 3), (3, 2), (1, 0)).ravel(),
        lambda t: t.reshape(2, 3).T.ravel(),
    ),
    "broadcast_inside": Word(
        lambda t: lax.broadcast_in_dim(t.reshape(2, 3), (2, 2, 3), (0, 2)).sum(axis=0).ravel(),
        lambda t: np.tile(t[:3] + t[3:], 2),
    ),
    "reshaped_by_columns": Word(
        lambda t: lax.reshape(t.reshape(2, 3), (6,), dimensions=(1, 0)),
        lambda t: t.reshape(2, 3).T.ravel(),
    ),
    "dot_by_rows": Word(
        lambda M, t: lax.dot_general(
            M.astype(t.dtype), t, _ROWS_WITH_ENTRIES, precision="highest", preferred_element_type=t.dtype
        ),
        lambda M, t: M.T @ t,
    ),
    "dot_in_late_batches": Word(
        lambda M, t: lax.dot_general(
            M[:2].reshape(2, 3, 2).astype(t.dtype), t.reshape(2, 3), _LATE_BATCH_AXES
        ).ravel(),
        lambda M, t: np.einsum("ibk,kb->bi", M[:2].reshape(2, 3, 2), t.reshape(2, 3)).ravel(),
    ),
    "dot_in_bfloat16": Word(
        lambda M, t: jnp.dot(M, t, precision="BF16_BF16_F32"),
        lambda M, t: _rounded(M, jnp.bfloat16) @ _rounded(t, jnp.bfloat16),
    ),
    "through_float16": Word(
        lambda t: t.astype(jnp.float16).astype(t.dtype),
        lambda t: _rounded(t, np.float16),
    ),
    "with_eight_bits": Word(
        lambda t: lax.reduce_precision(t, exponent_bits=8, mantissa_bits=7),
        lambda t: _rounded(t, jnp.bfloat16),
    ),
    "padded_inside": Word(
        lambda t: lax.pad(t, np.asarray(0.5, t.dtype), [(-2, -3, 1)]),
        lambda t: _spread(t)[2:-3],
    ),
    "padded_and_cut": Word(
        lambda t: lax.pad(t, t[1], [(2, -2, 0)]),
        lambda t: t[[1, 1, 0, 1, 2, 3]],
    ),
    "summed_backwards": Word(
        lambda t: lax.cumsum(t.reshape(2, 3), axis=1, reverse=True).ravel(),
        lambda t: np.cumsum(t.reshape(2, 3)[:, ::-1], axis=1)[:, ::-1].ravel(),
    ),
    "strided": Word(
        lambda t: lax.slice(jnp.tile(t, 5), (1,), (27,), (5,)),
        lambda t: t[[1, 0, 5, 4, 3, 2]],
    ),
    "flipped": Word(
        lambda t: lax.rev(t.reshape(3, 2), (0,)).ravel(),
        lambda t: t.reshape(3, 2)[::-1].ravel(),
    ),
    "take_clipped": Word(
        lambda t, index: jnp.asarray(t).at[index].get(mode="clip"),
        lambda t, index: t[np.clip(_from_the_end(index), 0, 5)],
    ),
    "take_wrapped": Word(
        lambda t, index: jnp.take(t, index, mode="wrap"),
        lambda t, index: t[index % 6],
    ),
    "take_filled": Word(
        lambda t, index: jnp.take(t, index, mode="fill", fill_value=1.5),
        lambda t, index: np.where(_is_inside(index), t[index % 6], 1.5),
    ),
    "add_or_drop": Word(lambda t, index: jnp.zeros_like(t).at[index].add(t, mode="drop"), _scattered),
    "updated_past_the_end": Word(
        lambda t: lax.dynamic_update_slice(t, 2 * t[:2], (5,)),
        lambda t: np.concatenate([t[:4], 2 * t[:2]]),
    ),
    "window_sums": Word(
        lambda t: lax.reduce_window(t, 0.0, lax.add, (2,), (1,), [(2, 0)], window_dilation=(2,)),
        lambda t: t + np.concatenate([[0, 0], t[:4]]),
    ),
    "convolved": Word(_convolved, _convolved_plainly),
    "scanned_backwards": Word(_scanned_backwards, _scanned_backwards_plainly),
    "sorted_by": Word(
        lambda keys, t: lax.sort((jnp.asarray(keys), t), num_keys=1, is_stable=True)[1],
        lambda keys, t: t[np.argsort(keys, kind="stable")],
    ),
    "chosen_of_three": Word(
        lambda t, index: lax.select_n((index % 3).astype(np.int32), t, -t, 2 * t),
        lambda t, index: t * np.array([1, -1, 2])[index % 3],
    ),
    "largest": Word(lambda t, k: lax.top_k(t, k)[0], lambda t, k: np.sort(t)[..., ::-1][..., :k]),
    "sorted_columns": Word(
        lambda t: lax.sort(t.reshape(3, 2), dimension=0, is_stable=False),
        lambda t: np.sort(t.reshape(3, 2), axis=0),
    ),
    "running_max": Word(lax.cummax, np.maximum.accumulate),
    "running_min_backwards": Word(
        lambda t: lax.cummin(t, reverse=True),
        lambda t: np.minimum.accumulate(t[::-1])[::-1],
    ),
    "window_maxima": Word(
        lambda t: lax.reduce_window(t, -np.inf, lax.max, (3,), (2,), [(1, 0)]),
        lambda t: np.array([t[:2].max(), t[1:4].max(), t[3:].max()]),
    ),
    "clamp": Word(lambda t: lax.clamp(0.5, t, np.inf), lambda t: np.maximum(t, 0.5)),
    "relu": Word(jax.nn.relu, lambda t: np.maximum(t, 0)),
    "logsumexp": Word(jax.nn.logsumexp, np.logaddexp.reduce),
    "entr": Word(
        jax.scipy.special.entr, lambda t: np.where(t == 0, 0, np.where(t < 0, -np.inf, -t * np.log(t)))
    ),
}


def _in_float64(factorise):
    """LAPACK has no extended precision, so `formulas` has an allowance for whatever is factorised."""

    def function(*matrices, **options):
        return factorise(*(np.asarray(matrix, float) for matrix in matrices), **options)

    return function


def _norm(values, order=None, axis=None):
    if values.ndim == 2 and axis is None and order in (2, "nuc"):
        values = np.asarray(values, float)
    return np.linalg.norm(values, order, axis)


_LINALG = SimpleNamespace(
    norm=_norm,
    eigvalsh=_in_float64(lambda M: np.linalg.eigvalsh((M + M.T) / 2)),
    cholesky=_in_float64(lambda M: np.linalg.cholesky((M + M.T) / 2)),
    **{name: _in_float64(getattr(np.linalg, name)) for name in ("det", "slogdet", "inv", "solve", "svd")},
)
_NUMPY = SimpleNamespace(**vars(np) | {"linalg": _LINALG, "fft": np.fft})

WRITTEN = {name: word.written for name, word in WORDS.items()} | {"jnp": jnp, "lax": lax, "np": np}
PLAIN = {name: word.plain for name, word in WORDS.items()} | {"jnp": _NUMPY, "np": np}
