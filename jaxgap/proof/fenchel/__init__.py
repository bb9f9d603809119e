"""Lower bounds on D(x) = f(Ax) + g(x), from cuts of f and of g taken whole.

`free` says which cuts of f are admissible. `intercept` makes one along one free column, `hull` along a few
directions, and `enclosure` with `forest` along many. `bound` turns it into a bound, and `findings` sets
the best beside the objective. `weaker` puts a minorant in the place of g, and `screening` draws zeros from a
gap.

A search chooses every argument that is a plain array. Any other argument is the problem's own, or else a
result of this package, which the search hands back unchanged.
"""
