"""The searches for the evidence that `proof.fenchel` checks. A mistake here costs only tightness.

They choose points, slopes, weights and distances. Cuts, splits and bounds they get from the proof, and pass
on as they are.
"""
