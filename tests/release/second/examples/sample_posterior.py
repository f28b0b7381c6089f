"""Sample a model's parameters with BlackJAX, and set the result beside Laplace's approximation."""

import blackjax
import jax
import jax.numpy as jnp
from jax.scipy.stats import expon, norm

import jaxhear

truth = jaxhear.ARKalman([[0.9]], variances=[1.0], noise_variance=2.0)
data = jaxhear.simulate(truth, jax.random.key(0), 600).observations
gaussian = jaxhear.laplace(truth, data)


def log_density(free: jaxhear.ARKalman) -> jax.Array:
    """The priors are over the parameters in their own units, hence the Jacobian."""
    model, log_jacobian = jaxhear.constrain(truth, free)
    variances = jnp.append(model.variances, model.noise_variance)
    log_prior = norm.logpdf(model.coefficients).sum() + expon.logpdf(variances, scale=10).sum()
    return log_prior + log_jacobian - jaxhear.free_energy(model, data)


scales = jnp.array([0.02, 0.15, 0.1])
sampler = blackjax.hmc(log_density, 0.3, inverse_mass_matrix=scales**2, num_integration_steps=6)
_, (states, _) = blackjax.util.run_inference_algorithm(
    jax.random.key(1), sampler, 500, initial_position=jaxhear.unconstrain(gaussian.model)
)
draws, _ = jax.vmap(jaxhear.constrain, in_axes=(None, 0))(truth, states.position)

print(f"sampled: {draws.noise_variance.mean():.2f} ± {draws.noise_variance.std():.2f}")
print(f"Laplace: {gaussian.model.noise_variance:.2f} ± {gaussian.sd.noise_variance:.2f}")
