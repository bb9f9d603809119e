"""Tunes the λ of a Lasso by gradient descent on the validation loss, through `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgap as jg

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
X = rng.normal(size=(200, 150))
y = X[:, :8] @ rng.normal(size=8) + rng.normal(size=200)


def validation_loss(log_lam):
    problem = jg.Problem(jg.LeastSquares(y[:100]), jg.L1(jnp.exp(log_lam)), X[:100])
    return jnp.mean((X[100:] @ jg.solve(problem).params - y[100:]) ** 2)


loss_and_slope = jax.jit(jax.value_and_grad(validation_loss))
optimizer, log_lam = optax.adam(0.15), jnp.log(80.0)
state, losses = optimizer.init(log_lam), []
for step in range(41):
    loss, slope = loss_and_slope(log_lam)
    losses.append(loss)
    if step % 5 == 0:
        print(f"step {step:2d}: λ = {jnp.exp(log_lam):6.2f}, validation loss = {loss:.4f}")
    update, state = optimizer.update(slope, state)
    log_lam = optax.apply_updates(log_lam, update)
assert losses[-1] < losses[0] / 2
