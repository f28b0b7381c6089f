"""The exact filter for a sum of autoregressive sources in white noise."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE
from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.module import parameter
from jaxhear.inference import companion
from jaxhear.inference.companion import ARState
from jaxhear.inference.parallel import autoregressive_posteriors


class ARInput(NamedTuple):
    """Observations with the parameters that hold at each step. None keeps the model's own."""

    observation: Float[ArrayLike, "..."]
    coefficients: Float[ArrayLike, "... sources order"] | None = None
    variances: Float[ArrayLike, "... sources"] | None = None
    noise_variance: Float[ArrayLike, "..."] | None = None


class AROutput(NamedTuple):
    """Each source's posterior given the samples so far, and -ln p(sample | the past)."""

    mean: Float[Array, "*time sources"]
    variance: Float[Array, "*time sources"]
    free_energy: Float[Array, "*time"]


class ARKalman(Filter):
    """The Kalman filter for y[t] = Σ x[s, t] + N(0, noise_variance), where each source s follows

        x[s, t] = Σ coefficients[s, k] x[s, t-1-k] + N(0, variances[s])

    and is zero before the first sample. For another prior pass an `ARState` to `run`, and for
    parameters that change at every step pass an `ARInput` as the data. The free energy is the
    exact -ln p(y). `parallel` gives the same result by an associative scan, for accelerators.

    >>> import jaxhear, numpy as np
    >>> model = jaxhear.ARKalman([[1.6, -0.9], [-0.5, 0.0]], [1.0, 0.5], noise_variance=0.1)
    >>> _, outputs = jaxhear.run(model, np.sin(np.arange(100.0)))
    >>> outputs.mean.shape
    (100, 2)
    """

    coefficients: Float[Array, "sources order"] = parameter()
    variances: Float[Array, " sources"] = parameter(POSITIVE)
    noise_variance: Float[Array, ""] = parameter(NON_NEGATIVE)
    parallel: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        shapes = self.coefficients.shape, self.variances.shape, self.noise_variance.shape
        if len(shapes[0]) < 2 or 0 in shapes[0] or shapes[1:] != (shapes[0][:-1], shapes[0][:-2]):
            raise ValueError(
                "ARKalman needs coefficients of shape (sources, order), variances of shape "
                f"(sources,) and a scalar noise variance, but got shapes {shapes}."
            )

    def init(self) -> ARState:
        return companion.at_rest(*self.coefficients.shape)

    def step(self, state: ARState, x: Float[Array, ""] | ARInput) -> tuple[ARState, AROutput]:
        state, newest = self._advance(state, x)
        return state, self._output(newest, x)

    def scan(self, state: ARState, xs: Float[Array, " time"] | ARInput) -> tuple[ARState, AROutput]:
        state, newest = (_in_parallel if self.parallel else _in_sequence)(self, state, xs)
        return state, jax.vmap(ARKalman._output, (None, 0, 0))(self, newest, xs)

    def check(self, xs: PyTree) -> None:
        inputs = _as_input(xs)
        require_step_shape(self, inputs.observation, ())
        for name, values in zip(ARInput._fields[1:], inputs[1:], strict=True):
            wanted = (jnp.shape(inputs.observation)[0], *getattr(self, name).shape)
            if values is not None and jnp.shape(values) != wanted:
                raise ValueError(f"ARInput.{name} must have shape {wanted}: {jnp.shape(values)}.")

    def _advance(
        self, state: ARState, x: Float[Array, ""] | ARInput
    ) -> tuple[ARState, Float[Array, "rows sources"]]:
        """One step, and its prediction of the newest samples: the mean above the covariance.

        They share an array because each array that is stored costs the loop a kernel.
        """
        observation, coefficients, variances, noise_variance = self._complete(x)
        sources = len(variances)
        state = companion.predict(state, coefficients, variances)
        newest = jnp.vstack([state.mean[:sources], state.covariance[:sources, :sources]])
        return companion.update(state, observation, noise_variance, sources)[0], newest

    def _output(self, newest: Float[Array, "rows sources"], x: Array | ARInput) -> AROutput:
        observation, _, variances, noise_variance = self._complete(x)
        prior = ARState(newest[0], newest[1:])
        posterior, innovation, _ = companion.update(
            prior, observation, noise_variance, len(variances)
        )
        variance = jnp.maximum(jnp.diag(posterior.covariance), 0)
        return AROutput(
            posterior.mean, variance, companion.innovation_energy(innovation, observation)
        )

    def _complete(self, x: Float[Array, ""] | ARInput) -> tuple[Array, ...]:
        """The fields of one step's `ARInput`, with the model's own for those not given."""
        own = None, self.coefficients, self.variances, self.noise_variance
        pairs = zip(_as_input(x), own, strict=True)
        return tuple(jnp.asarray(default if given is None else given) for given, default in pairs)


def _as_input(x: PyTree) -> ARInput:
    return x if isinstance(x, ARInput) else ARInput(x)


def _in_parallel(model: ARKalman, state: ARState, xs: PyTree) -> tuple[ARState, Array]:
    states = autoregressive_posteriors(state, *jax.vmap(ARKalman._complete, (None, 0))(model, xs))
    before = jax.tree.map(lambda x: x[:-1], states)
    _, newest = jax.vmap(ARKalman._advance, (None, 0, 0))(model, before, xs)
    return jax.tree.map(lambda x: x[-1], states), newest


@jax.custom_jvp
def _in_sequence(model: ARKalman, state: ARState, xs: PyTree) -> tuple[ARState, Array]:
    return jax.lax.scan(functools.partial(ARKalman._advance, model), state, xs, unroll=4)


@_in_sequence.defjvp
def _differentiate_rolled(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    """The same recursion, in the form whose gradient is fastest: rolled up, storing only states."""

    def rolled(model: ARKalman, state: ARState, xs: PyTree) -> tuple[ARState, Array]:
        advance = jax.checkpoint(ARKalman._advance, prevent_cse=False)
        return jax.lax.scan(functools.partial(advance, model), state, xs)

    return jax.jvp(rolled, primals, tangents)
