"""Runs JAX's own catalogue of calls through the interpreter, and exits with 1 if XLA computes otherwise.

The catalogue is private to JAX, and needs `absl-py`. The groups take turns, so a short run meets them all.
"""

import argparse
import collections
import itertools
import sys
import time
import warnings

import jax
import numpy as np

from jaxgap.numerics import jaxpr, primitives, vocabulary
from jaxgap.numerics.interpreter import Interpreter, is_plain

HOSTILE = np.array([0.0, -0.0, np.inf, -np.inf, np.nan])
ORDER_FREE = {"argmax", "argmin", "clamp", "max", "min", "reduce_max", "reduce_min", "sort", "top_k"}
"""The groups that are also run on zeros, infinities and NaN: no order of summation changes their results."""


def catalogue():
    """The calls in plain dtypes that JAX implements on the CPU; one from each group in turn."""
    from jax._src.internal_test_util import test_harnesses

    groups = collections.defaultdict(list)
    for call in test_harnesses.all_harnesses:
        if call.filter("cpu") and np.dtype(call.dtype).char in "?bhilqBHILQfd":
            groups[call.group_name].append(call)
    turns = itertools.zip_longest(*groups.values())
    return [call for turn in turns for call in turn if call is not None]


def outcome(call):
    """What became of one call, in a few words. Only "differs" and "unlisted" are faults."""
    rng = np.random.RandomState(0)
    try:
        args = call.dyn_args_maker(rng)
        traced = jax.make_jaxpr(call.dyn_fun)(*args)
    except Exception:  # Some calls are meant to fail.
        return "not traced by JAX"
    code, constants = jaxpr.values_of(traced)
    if any(map(vocabulary.is_refused, code.names())):
        return "refused by name"
    for operation in code.walk():
        listed = vocabulary.PARAMETERS.get(operation.name)
        if listed is not None and not operation.bodies and operation.params.keys() - listed.keys():
            return "unlisted"
    interpreter = Interpreter(code, constants)
    leaves = jax.tree.leaves(args)
    has_rules = code.names() & primitives.RULES.keys()
    if interpreter.allowance < 0 or not has_rules or not all(map(is_plain, traced.in_avals)):
        return "left to JAX"
    interpreter.allowance = 10**9
    trials = [[np.asarray(leaf, like.dtype) for leaf, like in zip(leaves, traced.in_avals, strict=True)]]
    if call.group_name in ORDER_FREE:
        trials.append([with_hostile_entries(array, rng) for array in trials[0]])
    by_xla = jax.jit(lambda *flat: call.dyn_fun(*jax.tree.structure(args).unflatten(flat)))
    for trial in trials:
        try:
            expected = jax.tree.leaves(by_xla(*trial))
        except Exception:
            return "not compiled by XLA"
        if not all(itertools.starmap(agree, zip(interpreter(trial), expected, strict=True))):
            return "differs"
    return "agrees"


def with_hostile_entries(array, rng):
    if array.dtype.kind != "f":
        return array
    hostile = rng.choice(HOSTILE, array.shape).astype(array.dtype)
    return np.where(rng.random(array.shape) < 0.5, hostile, array)


def agree(ours, theirs):
    """Whether integers are equal, and floats within a few hundred roundings of the largest entry."""
    theirs = np.asarray(theirs)
    if ours.shape != theirs.shape or ours.dtype != theirs.dtype:
        return False
    if ours.dtype.kind != "f":
        return np.array_equal(ours, theirs)
    size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    info = np.finfo(ours.dtype)
    return np.allclose(ours, theirs, rtol=0, atol=256 * info.eps * size + info.tiny, equal_nan=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=np.inf, help="stop after so much time on the CPU")
    parser.add_argument("--match", default="", help="run only the calls whose name contains this")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    calls = [call for call in catalogue() if options.match in call.fullname]
    counts = collections.Counter()
    for call in calls:
        if time.process_time() > options.seconds:
            break
        found = outcome(call)
        counts[found] += 1
        if found in ("differs", "unlisted", "refused by name"):
            print(f"{found}: {call.fullname}", flush=True)
        if counts.total() % 500 == 0:  # Thousands of live executables exhaust the process's memory maps.
            jax.clear_caches()
    summary = ", ".join(f"{name} {count:,}" for name, count in counts.most_common())
    print(f"{counts.total():,} of {len(calls):,} calls: {summary}")
    return int(counts["differs"] + counts["unlisted"] > 0)


if __name__ == "__main__":
    sys.exit(main())
