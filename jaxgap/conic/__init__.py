"""The general route: any convex model as a cone program, its method, and the search for its proof.

`jaxgap.lowering.cones` makes a `ConicModel`, and `solve.outcome_of` solves it:

- On the host, `search` asks the methods that `costs` picks. `sequential` has Clarabel, the `engine`, solve
  expansions of the program; `path` takes the dense steps of `interior_point`. No proposal is believed:
  `repair` mends it, and `checks` hands it to the package `proof`.
- Under a trace, a small program takes the dense steps and their proof in JAX (`traced`), and a large one goes
  to the host by a `callback`.
- `outcome` has the user's own functions judge the answer, and `implicit` gives its derivatives.
"""
