"""Other libraries, given the same model as jaxhear."""

import jax
import jax.numpy as jnp
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from jaxtyping import Array, Float

from jaxhear import ARKalman


def dynamax_free_energy(model: ARKalman, y: Float[Array, " time"]) -> Float[Array, ""]:
    """-ln p(y) from dynamax's Kalman filter, with the model in block companion form."""
    sources, order = model.coefficients.shape
    blocks = [jnp.eye(order, k=-1).at[0].set(row) for row in model.coefficients]
    drive = jnp.diag(jnp.zeros(sources * order).at[::order].set(model.variances))
    parameters = make_lgssm_params(
        initial_mean=jnp.zeros(sources * order),
        initial_cov=drive,
        dynamics_weights=jax.scipy.linalg.block_diag(*blocks),
        dynamics_cov=drive,
        emissions_weights=jnp.zeros((1, sources * order)).at[0, ::order].set(1),
        emissions_cov=model.noise_variance[None, None],
    )
    return -lgssm_filter(parameters, jnp.asarray(y)[:, None]).marginal_loglik
