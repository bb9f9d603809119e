"""Convex functions: the public `Function`s, and the `Form`s that they resolve to."""
