"""Upper bounds on functions and on their conjugates, over whole boxes: one file for each family.

Forms keep the promises of `Convex` by calling these. They take arrays, a form's hooks, or a user's programs.
"""
