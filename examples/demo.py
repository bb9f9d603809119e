"""A loss that no library has, on real data: robust regression of diabetes progression."""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_diabetes

import jaxgap as jg

jax.config.update("jax_enable_x64", True)

data = load_diabetes()
X, y = data.data / data.data.std(axis=0), (data.target - data.target.mean()) / data.target.std()


def loss(z):
    """Smooth, close to linear in the tails, and twice as hard on predictions that are too low."""
    residual = y - z
    return jnp.sum(1.5 * jnp.sqrt(1 + residual**2) + 0.5 * residual)


problem = jg.Problem(loss, lambda x: 15.0 * jnp.sum(jnp.abs(x)), X, intercept=True)
print(problem.explain(), end="\n\n")

run = jg.iterates(problem, jg.FISTA(), 60, every=5)
print(f"{'step':>4}  {'objective':>16}  {'gap':>8}")
for step, objective, gap in zip(run.step, run.objective, run.gap, strict=True):
    print(f"{step:4d}  {objective:16.10f}  {gap:8.1e}")

solution = jg.solve(problem)
coef, intercept = solution.params
print(f"\n{solution}")
print({name: round(float(c), 3) for name, c in zip(data.feature_names, coef, strict=True) if c})
