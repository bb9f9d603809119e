"""Certificates of a model: what `dual_search` finds goes to `proof`, and its verdict to the caller."""
