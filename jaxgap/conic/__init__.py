"""The general route: any convex model as a cone program, its method, and the search for its proof.

`jaxgap.lowering.cones` makes a `ConicModel`, and `solve.outcome_of` starts a `ConicRun` on it. That takes the
steps of `interior_point`, and has `evidence` hand their last iterate to the package `proof`.

The same code runs in NumPy and SciPy on concrete numbers, where it compiles next to nothing and may factor
sparse matrices, and in JAX on traced ones.
"""
