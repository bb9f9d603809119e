"""The public calls on a `Problem`, and what they share: the start, the precision and the last word."""
