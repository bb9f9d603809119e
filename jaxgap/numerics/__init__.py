"""Pytrees, rounding, traced programs and inner iterations: nothing here knows of a problem."""
