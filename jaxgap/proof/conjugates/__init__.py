"""Upper bounds on functions and on their conjugates, over whole boxes: one file for each family.

Forms keep the promises of `Atom` by calling these. They take arrays, or a user's own programs.
"""
