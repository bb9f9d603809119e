"""The searches for the evidence that `proof.fenchel` checks.

They choose points, slopes, weights and distances, in which a mistake costs only tightness. Cuts, splits,
bounds and the check of flat directions they get from trusted code, and must pass on as they are.
"""
