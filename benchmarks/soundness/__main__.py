"""Searches random problems for false certificates, and exits with 1 if it finds any."""

import argparse
import collections
import itertools
import multiprocessing
import sys

import numpy as np

import jaxgap as jg
from benchmarks import report
from benchmarks.soundness import campaign, draws, judge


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
    parser.add_argument("--jobs", type=int, help="processes; one for each core by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fault", choices=campaign.FAULTS, help="plant a fault, which must be found")
    options = parser.parse_args()
    if not judge.IS_EXTENDED:
        parser.error("the judge needs a numpy.longdouble that is wider than float64, as on Linux")
    count = -(-options.certificates // (campaign.PROBLEMS * len(campaign.PLACES)))
    kinds = list(itertools.islice(draws.kinds(np.random.default_rng(options.seed)), count))
    with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
        batches = [(number, kind, options.seed, options.fault) for number, kind in enumerate(kinds)]
        results = list(zip(kinds, pool.starmap(campaign.run_batch, batches, chunksize=1), strict=True))
    summarise(results)
    sys.exit(any(outcome.false.any() for _, outcome in results))


if __name__ == "__main__":
    main()
