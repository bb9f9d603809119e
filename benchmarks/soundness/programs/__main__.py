"""Searches programs drawn from two grammars for false claims, and exits with 1 if it finds any.

A regression is named by its number, as 55, and a small general model by an m and its number, as m55.
"""

import argparse
import collections
import contextlib
import itertools
import multiprocessing
import sys
import time

import numpy as np

from benchmarks import report
from benchmarks.soundness.judge import IS_EXTENDED
from benchmarks.soundness.programs import dispatch

MODELS_PER_REGRESSION = 50
"""A regression costs as much as some dozens of models."""
MOST_PROGRAMS = 20_000


def _names(first, only):
    """The names of the programs to draw, with each grammar numbered from `first`."""
    models = (f"m{number}" for number in itertools.count(first))
    for number in itertools.count(first):
        if only != "regressions":
            yield from itertools.islice(models, MODELS_PER_REGRESSION)
        if only != "models":
            yield str(number)


def _cases(options):
    for name in options.programs or itertools.islice(_names(options.seed, options.only), MOST_PROGRAMS):
        case = dispatch.program(name)
        if options.compiled is not None:
            case = case._replace(compiled=options.compiled)
        if all(word in str(case) for word in options.having):
            yield case


def _tell(outcome):
    solutions = outcome.solutions
    verdict = (
        outcome.refusal or f"{sum(claim.converged for claim in solutions)} of {len(solutions)} converged"
    )
    faults = (f"FAULT: {kind}: {numbers}" for kind, numbers in outcome.faults.items())
    print(outcome.case, verdict, *faults, sep="\n  ", file=sys.stderr, flush=True)


def _counts(outcomes):
    solutions = [claim for outcome in outcomes for claim in outcome.solutions]
    claims = [claim for outcome in outcomes for claim in outcome.claims]
    counts = (
        len(outcomes),
        sum(outcome.case.dtype == "float32" for outcome in outcomes),
        sum(outcome.case.mode != "plain" for outcome in outcomes),
        sum(outcome.case.compiled for outcome in outcomes),
        sum(bool(outcome.refusal) for outcome in outcomes),
        len(solutions),
        sum(claim.converged for claim in solutions),
        len(claims),
        sum(np.isfinite(claim.gap) for claim in claims),
        sum(bool(outcome.faults) for outcome in outcomes),
    )
    return map(str, counts)


def summarise(outcomes):
    """Prints a row for each group of programs, and then the programs with each kind of fault."""
    settings = ("count", "float32", "traced", "compiled")
    report.header("programs", *settings, "refused", "solves", "converged", "claims", "finite", "with a fault")
    group = lambda outcome: outcome.case.group
    for title, members in itertools.groupby(sorted(outcomes, key=group), group):
        report.line(title, *_counts(list(members)))
    report.line("all", *_counts(outcomes))
    names = collections.defaultdict(list)
    for outcome in sorted(outcomes, key=lambda outcome: outcome.case.seed):
        for kind in outcome.faults:
            names[kind].append(outcome.case.name)
    for kind, programs in names.items():
        print(f"\n{kind}: programs", *programs)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soundness.programs", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="the time budget")
    parser.add_argument("--jobs", type=int, help="processes; one for each core by default")
    parser.add_argument("--seed", type=int, default=0, help="the number of the first program")
    parser.add_argument("--programs", nargs="+", help="run just the programs with these names")
    parser.add_argument("--only", choices=["models", "regressions"], help="draw from one grammar")
    parser.add_argument("--having", nargs="+", default=[], help="keep those whose text has all these words")
    parser.add_argument(
        "--compiled",
        action=argparse.BooleanOptionalAction,
        help="compile jaxgap's programs at their first use; by default that is drawn for a share of programs",
    )
    options = parser.parse_args()
    if not IS_EXTENDED:
        parser.error("the judge needs a numpy.longdouble that is wider than float64, as on Linux")
    deadline = time.monotonic() + 60 * options.minutes
    outcomes = []
    # Thousands of live executables exhaust a process's memory maps, so each worker is replaced in time.
    tasks = 10 if options.only == "regressions" or options.having else 100
    with (
        multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=tasks) as pool,
        contextlib.suppress(StopIteration, multiprocessing.TimeoutError, KeyboardInterrupt),
    ):
        pending = pool.imap_unordered(dispatch.examine, _cases(options))
        while True:
            outcomes.append(pending.next(max(deadline - time.monotonic(), 0)))
            _tell(outcomes[-1])
    summarise(outcomes)
    sys.exit(not outcomes or any(outcome.faults for outcome in outcomes))


if __name__ == "__main__":
    main()
