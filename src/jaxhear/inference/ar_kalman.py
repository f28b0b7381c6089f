"""The exact filter for a sum of autoregressive sources in white noise."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE
from jaxhear.core.filter import require_step_shape
from jaxhear.core.inputs import as_series, in_default_precision
from jaxhear.core.loops import Loop, checkpointed
from jaxhear.core.module import parameter
from jaxhear.core.numerics import matmul
from jaxhear.core.simulation import Generative
from jaxhear.inference import ar_blocks, companion
from jaxhear.inference.companion import AROutput, ARState, SourceModels
from jaxhear.inference.multivariate import Canonical
from jaxhear.inference.parallel import parallel_predictions

_COVARIANCES_IN_CACHE = 256


class ARInput(NamedTuple):
    """Observations with the parameters that hold at each step. None keeps the model's own.

    Attributes:
        observation: The samples.
        coefficients: As in `ARKalman`, with time first.
        variances: Likewise.
        noise_variance: Likewise.
    """

    observation: Float[ArrayLike, "..."]
    coefficients: Float[ArrayLike, "... sources order"] | None = None
    variances: Float[ArrayLike, "... sources"] | None = None
    noise_variance: Float[ArrayLike, "..."] | None = None


class ARKalman(Generative):
    """The Kalman filter for y[t] = Σ x[s, t] + N(0, noise_variance), where each source s follows

        x[s, t] = Σ coefficients[s, k] x[s, t-1-k] + N(0, variances[s])

    and is zero before the first sample. For another prior pass an `ARState` to `run`, and for
    parameters that change at every step pass an `ARInput` as the data. The free energy is the
    exact -ln p(y).

    Args:
        coefficients: Of each source, the latest lag first.
        variances: Of each source's innovations.
        noise_variance: It may be zero.
        parallel: Gives the same result by an associative scan, for accelerators.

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
        """One predict and update. `run` gets the same result from the kernel `series_scan`."""
        observation, models = self._complete(x)
        state, moments, _ = companion.advance(state, observation, models)
        return state, companion.observe(moments, observation, models.noise_variance)[0]

    def fast_scan(
        self, state: ARState, xs: Float[Array, " time"] | ARInput
    ) -> tuple[ARState, AROutput]:
        """`step` along a chunk, with only the recursion in the loop, or else in `parallel`."""
        observations, models = self._complete(xs)
        if self.parallel:
            by_step = jax.vmap(ARKalman._complete, (None, 0))(self, xs)
            state, predicted = parallel_predictions(state, *by_step)
        else:
            state, predicted = companion.predictions(state, observations, models, 0)
        noise_variances = jnp.broadcast_to(models.noise_variance, observations.shape)
        return state, jax.vmap(companion.observe)(predicted, observations, noise_variances)[0]

    def series_scan(self, state: ARState, xs: Float[Array, " time"] | ARInput) -> Any:
        """`step` along a whole series: by the block form where that pays, or by `fast_scan`."""
        chunk, steps = functools.partial(self.fast_scan), self.checkpoint_steps
        if self.parallel or not _suits_blocks(xs):
            return checkpointed(chunk, state, xs, steps)
        return ar_blocks.filtered(chunk, state, *self._complete(xs), steps)

    def smooth(self, y: Any, *, state: ARState | None = None) -> AROutput:
        """Each source's exact posterior given the whole signal, in linear time.

        Args:
            y: The samples, in which a NaN is missing, or an `ARInput`.
            state: The prior of the sources, which by default start at rest.

        Returns:
            The `mean` and `variance` of each source at each step, and the filter's `free_energy`.
        """
        model, y = in_default_precision(self), as_series(y)
        model.check(y)
        return _smooth(model, y, model.init() if state is None else in_default_precision(state))

    def draw_start(self, key: PRNGKeyArray) -> Float[Array, "sources order"]:
        """At rest."""
        return jnp.zeros_like(self.coefficients)

    def draw_step(
        self, recent: Float[Array, "sources order"], key: PRNGKeyArray, given: None
    ) -> tuple[Float[Array, "sources order"], Float[Array, ""]]:
        """The latest samples of each source, newest first, and the noisy sum of the newest."""
        noise = jax.random.normal(key, (len(recent) + 1,))
        newest = jax.vmap(matmul)(self.coefficients, recent) + jnp.sqrt(self.variances) * noise[1:]
        observation = newest.sum() + jnp.sqrt(self.noise_variance) * noise[0]
        return jnp.hstack([newest[:, None], recent[:, :-1]]), observation

    @property
    def fast_loop(self) -> Loop:
        return Loop(
            self.series_scan, None if self.parallel else _COVARIANCES_IN_CACHE, whole_series=True
        )

    def check(self, xs: PyTree) -> None:
        inputs = _as_input(xs)
        require_step_shape(self, inputs.observation, ())
        for name, values in zip(ARInput._fields[1:], inputs[1:], strict=True):
            wanted = (jnp.shape(inputs.observation)[0], *getattr(self, name).shape)
            if values is not None and jnp.shape(values) != wanted:
                raise ValueError(f"ARInput.{name} must have shape {wanted}: {jnp.shape(values)}.")

    def _complete(self, x: Array | ARInput) -> tuple[Array, SourceModels]:
        """The observations, and the parameters that come with them or else the model's own."""
        observation, *given = _as_input(x)
        pairs = zip(given, (self.coefficients, self.variances, self.noise_variance), strict=True)
        models = SourceModels._make(own if x is None else jnp.asarray(x) for x, own in pairs)
        return jnp.asarray(observation), models


@jax.jit
def _smooth(model: ARKalman, xs: Array | ARInput, state: ARState) -> AROutput:
    if _suits_blocks(xs):
        return ar_blocks.smoothed(state, *model._complete(xs), _COVARIANCES_IN_CACHE)
    observations, models = jax.vmap(ARKalman._complete, (None, 0))(model, xs)
    return companion.smoothed_sources(state, observations, models, Canonical.flat(len(state.mean)))[
        1
    ]


def _suits_blocks(xs: Array | ARInput) -> bool:
    observations, *given = _as_input(xs)
    return jnp.size(observations) >= ar_blocks.SHORTEST and all(x is None for x in given)


def _as_input(x: PyTree) -> ARInput:
    return x if isinstance(x, ARInput) else ARInput(x)
