"""What `TVAR` runs, against the AR node's public messages called one by one."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxhear.inference import ar_node, chains
from jaxhear.inference.ar_node import Canonical, MultivariateGaussian
from jaxhear.inference.gamma import Gamma
from jaxhear.inference.multivariate import condition
from jaxhear.models.tvar import TVAR
from jaxhear.models.tvar.beliefs import TVARState, measurement_message

ORDER, Y, NOISE_PRECISION = 2, 0.7, 4.0


def belief(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(ORDER, 4)) / 4
    return MultivariateGaussian(rng.normal(size=ORDER) / 2, factor @ factor.T)


def assert_close(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-10)


def test_a_step_ends_at_a_fixed_point_of_the_messages_with_their_free_energy(float64):
    model = TVAR(ORDER, noise_precision=NOISE_PRECISION, iterations=100)
    prior = TVARState(belief(0), belief(1), Gamma(3.0, 2.0), model.noise_precision)

    @jax.jit
    def both(prior):
        state, output = model.step(prior, jnp.asarray(Y))
        _, theta, gamma, noise = state
        heard = Canonical.flat(ORDER).times(measurement_message(jnp.asarray(Y), noise))
        joint = ar_node.joint_marginal(prior.samples, heard, theta, gamma)
        weights, divergence = condition(prior.coefficients, ar_node.to_coefficients(joint, gamma))
        process = prior.process_precision.condition(ar_node.to_precision(joint, theta))
        samples = condition(ar_node.to_next(prior.samples, theta, gamma), heard)[0]
        past, past_divergence = condition(prior.samples, ar_node.to_previous(heard, theta, gamma))
        new_variance = jnp.linalg.det(joint.covariance) / jnp.linalg.det(past.covariance)
        complexity = (
            ar_node.average_energy(joint, theta, gamma)
            - jnp.log(2 * jnp.pi * jnp.e * new_variance) / 2
            + past_divergence
            + divergence
            + process.divergence(prior.process_precision)
        )
        return (
            (state.samples, state.samples, theta, gamma, output.complexity),
            (joint.head(ORDER), samples, weights, process, complexity),
        )

    assert_close(*both(prior))


def test_the_smoothers_chain_has_the_joint_marginals_of_the_messages(float64):
    @jax.jit
    def both(start, theta, gamma):
        heard = Canonical(jnp.array([[Y], [-1.0]]), jnp.full((2, 1, 1), NOISE_PRECISION))
        first, second = (
            Canonical.flat(ORDER).times(Canonical(*x)) for x in zip(*heard, strict=True)
        )
        backward = ar_node.to_previous(second, theta, gamma).times(first)
        forward = condition(ar_node.to_next(start, theta, gamma), first)[0]
        joints = (
            ar_node.joint_marginal(start, backward, theta, gamma),
            ar_node.joint_marginal(forward, second, theta, gamma),
        )
        chain = chains.ar_posterior(start, heard, theta, gamma)
        return chains.joint_marginals(chain)[1], jax.tree.map(lambda *x: jnp.stack(x), *joints)

    assert_close(*both(belief(0), belief(1), Gamma(3.0, 2.0)))
