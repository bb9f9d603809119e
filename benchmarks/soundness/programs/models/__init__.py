"""Small general models, which test whether jaxgap reads the function that JAX computes.

Read `rules`, `grammar` and `words` for what is drawn; `formulas`, `witnesses` and `judge` for how a claim is
judged; and `trial` for how jaxgap is called. Only `trial` imports jaxgap.
"""
