"""A search for false certificates. Run `python -m benchmarks.soundness --help`."""
