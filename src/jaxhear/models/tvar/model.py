"""The paper's time-varying autoregressive model, by structured variational message passing.

First come its results, then `TVAR` with the filter, then the forecast.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxhear.core.constraints import NON_NEGATIVE
from jaxhear.core.filter import SplitFilter, require_step_shape
from jaxhear.core.identifiability import Needs
from jaxhear.core.inputs import as_series, checked_count, in_default_precision, split_missing
from jaxhear.core.loops import Loop, iterate
from jaxhear.core.module import FloatLike, Module, as_float, is_traced, parameter
from jaxhear.core.simulation import Generative
from jaxhear.inference import ar_node
from jaxhear.inference.gamma import Gamma, KnownPrecision, Precision, error_message
from jaxhear.inference.gaussian import Gaussian, entropy
from jaxhear.inference.matrices import apply, bordered, root
from jaxhear.inference.multivariate import Canonical, MultivariateGaussian, condition
from jaxhear.models.tvar.beliefs import (
    FreeEnergy,
    TVARState,
    measurement_errors,
    measurement_message,
    split_bias,
)
from jaxhear.models.tvar.smoother import TVARPosterior, posterior_given

MAX_ORDER = 128
MAX_ITERATIONS = 100_000
MAX_FORECAST = 10_000_000

_STANDARD = Gaussian(0.0, 1.0)


class TVAROutput(NamedTuple):
    """The posterior given the samples so far.

    Attributes:
        signal, coefficients, bias: The marginals of x, of θ and of the bias, if there is one.
        process_precision, noise_precision: The beliefs about γ and τ.
        accuracy, complexity, free_energy: This sample's share of each, in nats.
    """

    signal: Gaussian
    coefficients: Gaussian
    bias: Gaussian | None
    process_precision: Precision
    noise_precision: Precision
    accuracy: Float[Array, "*time"]
    complexity: Float[Array, "*time"]
    free_energy: Float[Array, "*time"]


class Forecast(NamedTuple):
    """Each coming sample.

    Attributes:
        signal, observation: The mean and variance of x, and of y.
    """

    signal: Gaussian
    observation: Gaussian


class TVARDraw(NamedTuple):
    """The hidden variables, as `simulate` gives them.

    Attributes:
        samples: The last `order` of the signal x, newest first.
        coefficients: θ.
        bias: Zero if the model has none.
        process_precision, noise_precision: γ and τ. Like the bias, they are drawn once.
    """

    samples: Float[Array, "*time order"]
    coefficients: Float[Array, "*time order"]
    bias: Float[Array, "*time"]
    process_precision: Float[Array, "*time"]
    noise_precision: Float[Array, "*time"]


class _Summary(NamedTuple):
    """What the free energy needs to know of an `update`.

    Attributes:
        divergence: Of the earlier samples and of the coefficients, from their priors.
        variance: Of the new sample, given the earlier ones.
        process_error, noise_error: The expected squared errors.
    """

    divergence: Float[Array, "*time"]
    variance: Float[Array, "*time"]
    process_error: Float[Array, "*time"]
    noise_error: Float[Array, "*time"]


class TVARPrior(Module):
    """Independent Gaussians, which `fit` leaves alone unless it is told their fields."""

    mean: Float[Array, "..."] = parameter(learned=False)
    variance: Float[Array, "..."] = parameter(NON_NEGATIVE, learned=False)


class TVAR(SplitFilter, Generative):
    """An autoregressive signal x, whose coefficients θ may drift, observed in noise as y:

        θ[t] = θ[t-1] + N(0, drift I)
        x[t] = Σ θ[t, k] x[t-1-k] + bias + N(0, 1 / process_precision)
        y[t] = x[t] + N(0, 1 / noise_precision)

    The free energy bounds -ln p(y), and equals it if θ, the bias and both precisions are known.
    After Podusenko, Kouw and de Vries, "Message Passing-Based Inference for Time-Varying
    Autoregressive Models", Entropy 23(6):683, 2021. The defaults suit a series of unit variance.

    Args:
        order: The number of coefficients.
        drift: The variance of each one's step.
        coefficients, bias, initial: The priors of θ[0], of the bias if there is one, and of the
            samples before the first. A variance of zero makes a value known.
        process_precision, noise_precision: A known number or a `Gamma` prior, by default (1, 1).
        iterations: The variational updates for each filtered sample.

    >>> import numpy as np
    >>> model = TVAR(2, noise_precision=100.0, process_precision=Gamma(1.0, 0.01))
    >>> posterior = model.smooth(np.sin(np.pi / 3 * np.arange(300)))
    >>> posterior.coefficients.mean.round(1)
    Array([ 1., -1.], dtype=float32)
    """

    coefficients: TVARPrior
    bias: TVARPrior | None
    initial: TVARPrior
    drift: Float[Array, "..."] = parameter(NON_NEGATIVE)
    process_precision: Precision
    noise_precision: Precision
    order: int = eqx.field(static=True)
    drifts: bool = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    def __init__(
        self,
        order: int | np.integer,
        *,
        drift: FloatLike = 0.0,
        coefficients: Gaussian = _STANDARD,
        bias: Gaussian | None = None,
        initial: Gaussian = _STANDARD,
        process_precision: Precision | FloatLike | None = None,
        noise_precision: Precision | FloatLike | None = None,
        iterations: int = 5,
    ) -> None:
        self.order = checked_count("order", order, MAX_ORDER)
        self.coefficients = _prior("coefficients", coefficients, (self.order,))
        self.bias = None if bias is None else _prior("bias", bias, ())
        self.initial = _prior("initial", initial, (self.order,))
        self.drift = as_float(drift)
        self.drifts = is_traced(drift) or bool(np.any(drift))
        self.process_precision = _precision(process_precision)
        self.noise_precision = _precision(noise_precision)
        self.iterations = iterations

    def __check_init__(self) -> None:
        checked_count("order", self.order, MAX_ORDER)
        checked_count("iterations", self.iterations, MAX_ITERATIONS)
        scalars = self.drift, self.bias, self.process_precision, self.noise_precision
        shapes = {leaf.shape for leaf in jax.tree.leaves(scalars)}
        shapes |= {x.shape[:-1] for x in jax.tree.leaves((self.coefficients, self.initial))}
        if len(shapes) != 1 or self.coefficients.mean.shape[-1:] != (self.order,):
            raise ValueError("TVAR needs one number for its drift and for each precision.")

    @classmethod
    def random_walk(cls, **settings: Any) -> "TVAR":
        """x[t] = x[t-1] + noise: the model of order 1 whose coefficient is known to be 1.

        Args:
            **settings: As for `TVAR`, but for the order and the coefficients.

        Returns:
            The model.
        """
        return cls(1, coefficients=Gaussian(1.0, 0.0), **settings)

    def init(self) -> TVARState:
        weights = [self.coefficients] if self.bias is None else [self.coefficients, self.bias]
        return TVARState(
            _joined([self.initial]), _joined(weights), self.process_precision, self.noise_precision
        )

    def update(self, state: TVARState, y: Float[Array, ""]) -> tuple[TVARState, tuple]:
        """Minimise the free energy of one sample, by turns.

        The first turn counts the variance of the coefficients as process noise. Started from the
        prior instead, broad coefficients pull the samples to zero and the data are put down to
        noise.
        """
        prior = state._replace(coefficients=_diffuse(state.coefficients, self.weight_drift))
        seen = split_missing(y)[1].astype(y.dtype)
        samples_root, weights_root = (root(belief.covariance) for belief in prior[:2])

        unextended = jax.tree.map(lambda x: jnp.pad(x, (1, 0)), prior.samples)
        extra = ar_node.coefficient_variance(unextended, prior.coefficients)

        def refine(turn: Array | int, carry: tuple) -> tuple[TVARState, _Summary]:
            (_, weights, process, noise), first = carry[0], turn == 0
            joint, past_divergence, variance = ar_node.infer_samples(
                prior.samples,
                Canonical.flat(self.order).times(measurement_message(y, noise)),
                weights._replace(covariance=jnp.where(first, 0, weights.covariance)),
                KnownPrecision(process.mean / (1 + jnp.where(first, process.mean * extra, 0))),
                samples_root,
            )

            to_weights = ar_node.to_coefficients(joint, process, bias=prior.has_bias).power(seen)
            weights, weights_divergence = condition(prior.coefficients, to_weights, weights_root)

            to_process = ar_node.to_precision(joint, weights)
            process = prior.process_precision.condition(to_process.power(seen))

            _, noise_error = measurement_errors(y, Gaussian(joint.mean[0], joint.covariance[0, 0]))
            noise = prior.noise_precision.condition(error_message(seen, noise_error))

            divergence = past_divergence + weights_divergence
            summary = _Summary(divergence, variance, 2 * to_process.rate, noise_error)
            return TVARState(joint.head(self.order), weights, process, noise), summary

        state, summary = iterate(refine, (prior, _Summary(*[jnp.zeros(())] * 4)), self.iterations)
        signal = Gaussian(state.samples.mean[0], state.samples.covariance[0, 0])
        return state, (signal, state.coefficients.marginals, prior[2:], state[2:], summary)

    def report(self, record: tuple, y: Float[Array, ""]) -> TVAROutput:
        """The free energy of an `update`. Nothing depends on it, so it need not be in the loop."""
        signal, weights, priors, (process, noise), summary = record
        seen = split_missing(y)[1].astype(y.dtype)
        complexity = (
            summary.divergence
            + process.energy(1, summary.process_error)
            - entropy(Gaussian(0.0, summary.variance))
            + process.divergence(priors[0])
            + noise.divergence(priors[1])
        )
        energy = FreeEnergy(-noise.energy(seen, summary.noise_error), seen * complexity)
        fields = signal, *split_bias(weights, self.order), process, noise, *energy, energy.total
        return TVAROutput._make(fields)

    def draw_start(self, key: PRNGKeyArray) -> TVARDraw:
        """A draw from the prior, whose elements are independent."""
        prior, keys = self.init(), jax.random.split(key, 4)
        samples, weights = (
            x.mean + jnp.sqrt(x.marginals.variance) * jax.random.normal(key, x.mean.shape)
            for x, key in zip(prior[:2], keys[:2], strict=True)
        )
        precisions = (
            jax.random.gamma(key, x.shape) / x.rate if isinstance(x, Gamma) else x.mean
            for x, key in zip(prior[2:], keys[2:], strict=True)
        )
        return TVARDraw(samples, weights[: self.order], weights[self.order :].sum(), *precisions)

    def draw_step(self, hidden: TVARDraw, key: PRNGKeyArray, _: Any) -> tuple[TVARDraw, Array]:
        """The next hidden variables, and the observation."""
        samples, theta, bias, process_precision, noise_precision = hidden
        noise = jax.random.normal(key, (self.order + 2,))
        theta += jnp.sqrt(self.drift if self.drifts else 0.0) * noise[2:]
        x = (theta * samples).sum() + bias + noise[0] / jnp.sqrt(process_precision)
        y = x + noise[1] / jnp.sqrt(noise_precision)
        return hidden._replace(samples=jnp.append(x, samples[:-1]), coefficients=theta), y

    def unidentified(self) -> Needs:
        return {} if self.drifts else {"drift": "a model that was built with a drift above zero"}

    @property
    def fast_loop(self) -> Loop:
        return super().fast_loop._replace(small=True)

    def check(self, xs: PyTree) -> None:
        require_step_shape(self, xs, ())
        if len(xs) == 0:
            raise ValueError("TVAR needs at least one sample.")

    def smooth(
        self,
        y: ArrayLike | list,
        *,
        iterations: int = 20,
        guess: Gaussian | None = None,
        accelerate: bool = False,
    ) -> TVARPosterior:
        """Minimise the free energy of a whole series, by iterations that never raise it.

        Args:
            y: The series, in which NaN is missing.
            iterations: The sweeps over all factors.
            guess: At the signal. The start is a least-squares fit to it, or else to `y`.
            accelerate: Start each iteration a little further along the last one's path, which
                needs far fewer of them when both precisions are unknown.

        Returns:
            The posterior given all of `y`.
        """
        y, guess = checked_series(self, y, guess)
        iterations = checked_count("iterations", iterations, MAX_ITERATIONS)
        return _smooth(in_default_precision(self), y, guess, iterations, accelerate)

    def forecast(self, state: TVARState, steps: int) -> Forecast:
        """Predict the samples to come.

        Args:
            state: From `run` or from `smooth`.
            steps: How many.

        Returns:
            The mean and variance of each, as `signal` and as `observation`.
        """
        steps = checked_count("steps", steps, MAX_FORECAST, least=0)
        state, drift = in_default_precision((state, self.weight_drift))
        return _forecast(state, drift, steps)

    @property
    def weight_drift(self) -> Float[Array, " n"] | None:
        """The drift of each of `TVARState.coefficients`, or None if the model is static."""
        if not self.drifts:
            return None
        return jnp.pad(jnp.full(self.order, self.drift), (0, int(self.bias is not None)))


def checked_series(model: TVAR, y: ArrayLike | list, guess: Gaussian | None) -> tuple[Array, Any]:
    """A series for `model` and any guess at its signal, as arrays of one length."""
    samples = as_series(y)
    model.check(samples)
    if guess is None:
        return samples, None
    if not isinstance(guess, Gaussian) or {np.shape(part) for part in guess} != {samples.shape}:
        raise ValueError(f"`guess` must be a Gaussian with {len(samples)} means and variances.")
    return samples, Gaussian(as_float(guess.mean), as_float(guess.variance))


@eqx.filter_jit
def _smooth(model: TVAR, *arguments: Any) -> TVARPosterior:
    return posterior_given(model.init(), model.weight_drift, *arguments)


def _prior(name: str, belief: Any, shape: tuple[int, ...]) -> TVARPrior:
    parts = [as_float(part) for part in belief] if isinstance(belief, Gaussian) else []
    if not parts or any(part.shape not in ((), shape) for part in parts):
        sizes = f"numbers or of shape {shape}" if shape else "numbers"
        raise ValueError(f"`{name}` must be a Gaussian(mean, variance) whose parts are {sizes}.")
    broadcast = jnp.broadcast_to if is_traced(parts) else np.broadcast_to
    return TVARPrior(*(as_float(broadcast(part, shape)) for part in parts))


def _precision(value: Precision | FloatLike | None) -> Precision:
    if value is None:
        return Gamma(1.0, 1.0)
    return value if isinstance(value, Precision) else KnownPrecision(as_float(value))


def _joined(priors: list[TVARPrior]) -> MultivariateGaussian:
    variance = jnp.hstack([prior.variance for prior in priors])
    return MultivariateGaussian(jnp.hstack([prior.mean for prior in priors]), jnp.diag(variance))


def _diffuse(
    belief: MultivariateGaussian, drift: Float[Array, " n"] | None
) -> MultivariateGaussian:
    """The belief about the coefficients one sample later."""
    if drift is None:
        return belief
    return belief._replace(covariance=belief.covariance + jnp.diag(drift))


@eqx.filter_jit
def _forecast(state: TVARState, drift: Float[Array, " n"] | None, steps: int) -> Forecast:
    """Carry the samples forward jointly with the coefficients, whose errors add up over steps."""
    order, size = state.order, len(state.coefficients.mean)
    theta = state.coefficients.mean[:order]

    def step(carry: tuple, _: None) -> tuple[tuple, Gaussian]:
        samples, weights, coupling = carry
        weights = _diffuse(weights, drift)
        regressor = jnp.append(samples.mean, 1.0)[:size]
        with_samples = apply(samples.covariance, theta) + apply(coupling, regressor)
        with_weights = apply(coupling.T, theta) + apply(weights.covariance, regressor)
        mean = (weights.mean * regressor).sum()
        variance = (
            (with_samples * theta).sum()
            + (with_weights * regressor).sum()
            + (weights.covariance[:order, :order] * samples.covariance).sum()
            + state.process_precision.error_variance
        )
        covariance = bordered(jnp.append(variance, with_samples), samples.covariance)
        samples = MultivariateGaussian(jnp.append(mean, samples.mean), covariance).head(order)
        coupling = jnp.concatenate([with_weights[None], coupling[:-1]])
        return (samples, weights, coupling), Gaussian(mean, variance)

    start = state.samples, state.coefficients, jnp.zeros((order, size))
    _, signal = jax.lax.scan(step, start, length=steps)
    noise_variance = state.noise_precision.error_variance
    return Forecast(signal, Gaussian(signal.mean, signal.variance + noise_variance))
