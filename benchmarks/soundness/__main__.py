"""Searches random problems for false certificates, and exits with 1 if it finds any."""

import argparse
import collections
import contextlib
import itertools
import sys

import jax
import numpy as np

import jaxgap as jg
from benchmarks import report
from benchmarks.soundness import campaign, draws, judge

_PROBLEMS = 64


def summarise(results):
    report.header("dtype", "points", "certificates", "false", "infinite", "median slack", "90% of slacks")
    for dtype, place in itertools.product(("float64", "float32"), campaign.POINTS):
        if outcomes := [outcome for kind, outcome in results if kind.dtype == dtype]:
            false, _, slack = np.concatenate(outcomes, axis=-1)[:, place == campaign.PLACES]
            quantiles = (f"{q:.0e}" for q in np.quantile(slack[np.isfinite(slack)], [0.5, 0.9]))
            counts = (f"{false.size:,}", f"{false.sum():.0f}", f"{np.isinf(slack).mean():.1%}")
            report.line(dtype, place, *counts, *quantiles)
    codes = collections.Counter(
        np.concatenate([outcome.status for _, outcome in results], axis=None).tolist()
    )
    print("\n" + ", ".join(f"{jg.Status(code).name} {count:,}" for code, count in codes.most_common()))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soundness", description=__doc__)
    parser.add_argument("--certificates", type=int, default=100_000, help="at least this many")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fault", choices=campaign.FAULTS, help="plant a fault, which must be found")
    options = parser.parse_args()
    if not judge.IS_EXTENDED:
        parser.error("the judge needs a numpy.longdouble that is wider than float64, as on Linux")
    count = -(-options.certificates // (_PROBLEMS * len(campaign.PLACES)))
    results = []
    with campaign.planted(options.fault) if options.fault else contextlib.nullcontext():
        for number, kind in zip(range(count), draws.kinds(np.random.default_rng(options.seed)), strict=False):
            outcome = campaign.examine(kind, _PROBLEMS, np.random.default_rng([options.seed, number]))
            results.append((kind, outcome))
            tally = f"{outcome.false.sum()} false, {np.isinf(outcome.slack).mean():.0%} infinite"
            print(
                number, *kind, tally, f"slack {np.median(outcome.slack[0]):.0e}", sep=" | ", file=sys.stderr
            )
            jax.clear_caches()
    summarise(results)
    sys.exit(any(outcome.false.any() for _, outcome in results))


if __name__ == "__main__":
    main()
