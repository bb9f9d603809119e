"""Reads a traced function once, for both routes.

A `Reading` holds the function's graph, and `matching` gives each value that is not linear its atom.
`convexity` proves what it can from those. `function` and `objective` keep what the user wrote, to check
readings against.
"""
