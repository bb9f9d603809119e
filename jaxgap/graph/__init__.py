"""The one representation of a function: a graph of flat vectors, and what can be told of its values.

`building` makes the graph of a program, once `loops` has straightened it. An affine value is left as the
steps that compute it, and `linear` says what each of those does. Constants are folded by `numbers`. `pieces`,
`signs` and `jets` know of functions of one variable, and `conditions` of constraints.
"""
