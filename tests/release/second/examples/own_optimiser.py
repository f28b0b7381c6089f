"""Fit a model with an optax loop of your own. Its variances cannot become negative."""

import jax
import optax

import jaxhear

truth = jaxhear.ARKalman([[0.9]], variances=[0.05], noise_variance=0.02)
data = jaxhear.simulate(truth, jax.random.key(0), 2000).observations

start = jaxhear.ARKalman([[0.5]], variances=[1.0], noise_variance=1.0)
optimiser = optax.adam(0.05)


@jax.jit
def step(free: jaxhear.ARKalman, state: optax.OptState) -> tuple[jaxhear.ARKalman, optax.OptState]:
    gradient = jax.grad(lambda x: jaxhear.free_energy(jaxhear.constrain(start, x)[0], data))(free)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(free, updates), state


free = jaxhear.unconstrain(start)
state = optimiser.init(free)
for _ in range(600):
    free, state = step(free, state)
fitted, _ = jaxhear.constrain(start, free)
print(fitted.coefficients, fitted.variances, fitted.noise_variance)
