"""Times jaxgap beside its peers, in float64, and prints Markdown tables."""

import argparse
import os
import platform
import warnings

import jax


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "filters", nargs="*", help="run what holds all the words of any filter: 'dense lasso' cold"
    )
    parser.add_argument("--data", help="the directory of the data files (default: $JAXGAP_DATA, or ./data)")
    parser.add_argument("--plot", help="a picture file for the speed-ups")
    parser.add_argument("--list", action="store_true", help="print the titles and stop")
    options = parser.parse_args()
    if options.data:
        os.environ["JAXGAP_DATA"] = options.data
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # Peers warn at each tolerance that they miss; the table says so too.
    from benchmarks import clock, report
    from benchmarks.cases import CASES
    from benchmarks.measures import MEASURES

    wanted = lambda title: any(set(words.split()) <= set(title.split()) for words in options.filters or [""])
    cases, measures = list(filter(wanted, CASES)), list(filter(wanted, MEASURES))
    if not cases + measures:
        parser.error("no title matches; see --list")
    if options.list:
        print(*cases, *measures, sep="\n")
        return
    print(f"jax {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores, {platform.machine()}")

    results = {}
    if cases:
        report.header("case (/10 is λmax/10)", "jaxgap", "fastest peer", "speed-up", "other peers")
    for title in cases:
        try:
            results[title] = clock.run_race(CASES[title]())
            report.race(title, results[title])
        except FileNotFoundError as missing:
            report.line(title, f"skipped: {missing}", "", "", "")
    results = {title: times for title, times in results.items() if not title.startswith("other")}
    if results:
        report.summary(results)
    if results and options.plot:
        report.plot(results, options.plot)

    if measures:
        report.header("measure", "jaxgap", "reference", "ratio", "target", "met")
    for title in measures:
        try:
            for row in MEASURES[title]():
                report.measure(row)
        except FileNotFoundError as missing:
            report.line(title, f"skipped: {missing}", "", "", "", "")


if __name__ == "__main__":
    main()
