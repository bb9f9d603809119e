"""Certificates of a model: what `search` finds goes to `proof`, and its verdict to the caller."""
