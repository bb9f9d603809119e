"""Every inequality that turns evidence into a bound. Evidence is checked, never believed, and never sought.

`fenchel` bounds the minimum for f and g taken whole, and `conic` that of a cone program. `conjugates` bounds
the conjugates of single functions, and `products` the errors of Ax and Aᵀw. `objective` bounds the value at a
point, and `gap` sets it against a bound.
"""
