"""The paper's tracker of each bin's log-power: its dynamics, its filter and its smoother.

The chain smoother and `track_in_parts` go beyond the paper.
"""

import abc
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxhear.core.constraints import POSITIVE, Bounded
from jaxhear.core.driver import run
from jaxhear.core.filter import SplitFilter, require_step_shape
from jaxhear.core.inputs import as_series, checked_count, in_default_precision
from jaxhear.core.loops import outer_loop
from jaxhear.core.module import FloatLike, Module, as_float, parameter
from jaxhear.core.numerics import select
from jaxhear.core.simulation import Generative
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.framing import stretches
from jaxhear.dsp.levels import power_at
from jaxhear.inference import gaussian_scale
from jaxhear.inference.gaussian import LOG_2PI, Gaussian, divergence, entropy
from jaxhear.inference.gaussian_scale import Observation
from jaxhear.models.logpower.fourier import Coefficients, ProbabilisticFourier

MAX_BINS = 65_536
MAX_ITERATIONS = 10_000
_NOISELESS = power_at(-200.0)  # Stands for a power of zero, whose logarithm is needed.

_LEAST_MARGIN = 64
_MARGINS_IN_A_WINDOW = 16


class Transition(NamedTuple):
    """ξ[t] ~ N(slope ξ[t-1] + offset, variance).

    Attributes:
        slope, offset, variance: Each is one number, or one for each bin.
    """

    slope: Float[Array, "..."]
    offset: Float[Array, "..."]
    variance: Float[Array, "..."]

    def predict(self, belief: Gaussian) -> Gaussian:
        """The belief one frame later."""
        mean = self.slope * belief.mean + self.offset
        return Gaussian(mean, self.slope**2 * belief.variance + self.variance)


class LogPowerDynamics(Module):
    """A first-order linear Gaussian model of the log-power. Subclass it for one of your own."""

    @abc.abstractmethod
    def transition(self) -> Transition:
        """The distribution of a frame's log-power given that of the frame before."""


class LogPowerWalk(LogPowerDynamics):
    """The random walk of eq. 6: ξ[t] ~ N(ξ[t-1], 1 / precision).

    Args:
        precision: One for each bin to fit each on its own, or one number to fit them together.
    """

    precision: Float[Array, "..."] = parameter(POSITIVE)

    def __init__(self, precision: FloatLike = 1.0) -> None:
        self.precision = as_float(precision)

    def transition(self) -> Transition:
        return Transition(jnp.ones(()), jnp.zeros(()), 1 / self.precision)


class LogPowerAR(LogPowerDynamics):
    """An autoregression: ξ[t] ~ N(mean + coefficient (ξ[t-1] - mean), 1 / precision).

    Args:
        precision, coefficient, mean: Each is one number, or one for each bin.
    """

    precision: Float[Array, "..."] = parameter(POSITIVE)
    coefficient: Float[Array, "..."] = parameter(Bounded(-1.0, 1.0))
    mean: Float[Array, "..."] = parameter()

    def __init__(
        self, precision: FloatLike = 1.0, *, coefficient: FloatLike, mean: FloatLike
    ) -> None:
        self.precision, self.coefficient, self.mean = map(as_float, (precision, coefficient, mean))

    def transition(self) -> Transition:
        mean, slope = jnp.broadcast_arrays(self.mean, self.coefficient)
        return Transition(slope, mean * (1 - slope), 1 / self.precision)


class Frame(NamedTuple):
    """The data of one frame.

    Attributes:
        observation: That of each bin.
        observed: Whether there is one.
    """

    observation: Observation
    observed: Bool[Array, "..."]

    def energy(self, belief: Gaussian) -> Float[Array, "..."]:
        """The free energy of the scale node and the noise."""
        return jnp.where(self.observed, gaussian_scale.node_energy(belief, self.observation), 0)


class LogPower(NamedTuple):
    """The belief about the natural logarithm of each bin's power.

    Attributes:
        mean, variance: Given this frame and those before it.
        free_energy: An upper bound on -ln p(frame | the belief before it).
    """

    mean: Float[Array, "*time bins"]
    variance: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class SmoothedLogPower(NamedTuple):
    """The belief about each bin's log-power, given all frames.

    Attributes:
        mean, variance: In each frame.
        free_energy: An upper bound on -ln p(frames).
        history: Its value after each iteration.
        frame_energy: Each frame's share of it.
    """

    mean: Float[Array, "*batch time bins"]
    variance: Float[Array, "*batch time bins"]
    free_energy: Float[Array, "*batch"]
    history: Float[Array, "*batch iterations"]
    frame_energy: Float[Array, "*batch time"]


class LogPowerTracker(SplitFilter, Generative):
    """The log-power ξ of each frequency, inferred from noisy `Coefficients` z.

        ξ[t] ~ N(ξ[t-1], 1 / precision),   c[t] ~ CN(0, exp ξ[t]),   z[t] ~ CN(c[t], r[t])

    This is the model of van Erp, Şenöz and de Vries, "Variational Log-Power Spectral Tracking".
    The free energy of a frame is an upper bound on -ln p(z[t]) under the Gaussian belief that the
    frames before it left. That of `smooth` is one on -ln p(z) itself.

    Args:
        bins: The number of frequencies.
        dynamics: In place of a random walk with a precision of 1 in each bin.
        rule: "free-energy", the update that minimises it, or one of the paper's: "sp-"
            (sum-product) or "vb-" (variational), and then "laplace-message", "laplace-marginal"
            or "quadrature".
        initial_mean, initial_variance: The prior of ξ before the first frame.
        node_iterations: How often a variational rule alternates between c and ξ. More than once
            matters only near the noise.

    >>> import jaxhear, numpy as np
    >>> from jaxhear.models.logpower import Coefficients
    >>> z = Coefficients(np.full((50, 1), np.exp(-2) + 0j), np.full((50, 1), 1e-9))
    >>> _, tracked = jaxhear.run(LogPowerTracker(1, LogPowerWalk(100.0)), z)
    >>> round(float(tracked.mean[-1, 0]))
    -4
    """

    dynamics: LogPowerDynamics
    initial_mean: Float[Array, "..."] = parameter(learned=False)
    initial_variance: Float[Array, "..."] = parameter(POSITIVE, learned=False)
    bins: int = eqx.field(static=True)
    rule: str = eqx.field(static=True)
    node_iterations: int = eqx.field(static=True)

    def __init__(
        self,
        bins: int,
        dynamics: LogPowerDynamics | None = None,
        *,
        rule: str = "free-energy",
        initial_mean: FloatLike = -10.0,
        initial_variance: FloatLike = 100.0,
        node_iterations: int = 3,
    ) -> None:
        self.bins, self.rule, self.node_iterations = bins, rule, node_iterations
        self.dynamics = dynamics or LogPowerWalk(np.ones(checked_count("bins", bins, MAX_BINS)))
        self.initial_mean, self.initial_variance = map(as_float, (initial_mean, initial_variance))

    @classmethod
    def paper(cls) -> "LogPowerTracker":
        """Section 5.1, for `ProbabilisticFourier.paper()`. The paper smooths by "mean-field"."""
        walk = LogPowerWalk(1e-3)
        return cls(15, walk, rule="vb-laplace-message", initial_mean=-5.0, initial_variance=1.0)

    def __check_init__(self) -> None:
        checked_count("bins", self.bins, MAX_BINS)
        checked_count("node_iterations", self.node_iterations, MAX_ITERATIONS)
        if self.rule not in gaussian_scale.RULES:
            raise ValueError(f"`rule` is {self.rule!r}: choose from {gaussian_scale.RULES}.")
        if not isinstance(self.dynamics, LogPowerDynamics):
            raise ValueError("`dynamics` must be a back end, such as LogPowerWalk(precision).")
        for leaf in jax.tree.leaves(self):
            if np.shape(leaf) not in ((), (self.bins,)):
                raise ValueError(
                    f"Give each parameter as one number or as {self.bins}, one for each bin, "
                    f"not with shape {np.shape(leaf)}."
                )

    def init(self) -> Gaussian:
        return Gaussian(*map(self._per_bin, (self.initial_mean, self.initial_variance)))

    def prepare(self, z: Coefficients, /) -> Frame:
        observed = jnp.isfinite(z.mean) & jnp.isfinite(z.variance)
        powers = power(jnp.where(observed, z.mean, 1)), jnp.where(observed, z.variance, 1)
        logs = (jnp.log(jnp.maximum(x, _NOISELESS)) for x in powers)
        return Frame(gaussian_scale.Observation(*logs), observed)

    def update(self, belief: Gaussian, frame: Frame) -> tuple[Gaussian, tuple]:
        predicted = self._transition().predict(belief)
        belief = self._posterior(predicted, frame)
        return belief, (predicted, belief)

    def report(self, record: tuple[Gaussian, Gaussian], frame: Frame) -> LogPower:
        predicted, belief = record
        energy = divergence(belief, predicted) + frame.energy(belief)
        return LogPower._make([*belief, energy.sum()])

    def draw_start(self, key: PRNGKeyArray) -> Float[Array, " bins"]:
        mean, variance = self.init()
        return mean + jnp.sqrt(variance) * jax.random.normal(key, (self.bins,))

    def draw_step(
        self, xi: Float[Array, " bins"], key: PRNGKeyArray, noise: Float[Array, "..."] | None
    ) -> tuple[Float[Array, " bins"], Coefficients]:
        """ξ, and z in noise of the variance r that `simulate` got as `inputs`, or else in none."""
        move, (change, real, imaginary) = self._transition(), jax.random.normal(key, (3, self.bins))
        xi = move.slope * xi + move.offset + jnp.sqrt(move.variance) * change
        noise = self._per_bin(as_float(_NOISELESS if noise is None else noise))
        sd = jnp.exp(jnp.logaddexp(xi, jnp.log(noise)) / 2) / 2**0.5
        return xi, Coefficients(jax.lax.complex(sd * real, sd * imaginary), noise)

    def smooth(
        self, frames: Coefficients, *, structure: str = "chain", iterations: int = 10
    ) -> SmoothedLogPower:
        """The posterior given all `frames`, differentiable through every iteration.

        Args:
            frames: With time first.
            structure: "chain" keeps the dependence between frames. The paper's "mean-field" drops
                it, and so understates the variance and overstates the free energy.
            iterations: The number of sweeps.

        Returns:
            The beliefs and the free energy.
        """
        if structure not in _SMOOTHERS:
            raise ValueError(f"`structure` is {structure!r}: choose from {tuple(_SMOOTHERS)}.")
        frames = as_series(frames)
        self.check(frames)
        iterations = checked_count("iterations", iterations, MAX_ITERATIONS)
        return _smooth(in_default_precision(self), frames, structure, iterations)

    def check(self, frames: Any, /) -> None:
        if not isinstance(frames, Coefficients):
            raise ValueError(
                "LogPowerTracker takes Coefficients(mean, variance): pass audio through a "
                "ProbabilisticFourier first."
            )
        for part in frames:
            require_step_shape(self, part, (self.bins,))

    def _posterior(self, prior: Gaussian, frame: Frame) -> Gaussian:
        belief = gaussian_scale.posterior(prior, frame.observation, self.rule, self.node_iterations)
        return select(frame.observed, belief, prior)

    def _transition(self) -> Transition:
        return Transition(*map(self._per_bin, self.dynamics.transition()))

    def _per_bin(self, value: Float[Array, "..."]) -> Float[Array, " bins"]:
        return jnp.broadcast_to(value, (self.bins,))


@eqx.filter_jit
def _smooth(
    model: LogPowerTracker, frames: Coefficients, structure: str, iterations: int
) -> SmoothedLogPower:
    (beliefs, energies), history = _SMOOTHERS[structure](
        model.init(), model._transition(), model._posterior, model.prepare(frames), iterations
    )
    return SmoothedLogPower._make([*beliefs, history[-1], history, energies])


def paper_preset() -> tuple[ProbabilisticFourier, LogPowerTracker]:
    """Section 5.1 of the paper.

    Returns:
        `ProbabilisticFourier.paper()` and `LogPowerTracker.paper()`.
    """
    return ProbabilisticFourier.paper(), LogPowerTracker.paper()


Update = Callable[[Gaussian, Frame], Gaussian]
Sweeps = tuple[tuple[Gaussian, Float[Array, " time"]], Float[Array, " iterations"]]
"""The last beliefs with each frame's share of the free energy, and its sum after each sweep."""


class _Message(NamedTuple):
    """exp(shift ξ - precision ξ² / 2), which may be flat.

    Attributes:
        shift, precision: Its natural parameters.
    """

    shift: Float[Array, "..."]
    precision: Float[Array, "..."]

    def plus(self, other: "_Message") -> "_Message":
        return _Message(self.shift + other.shift, self.precision + other.precision)

    def on(self, belief: Gaussian) -> Gaussian:
        """The normalised product with a belief."""
        variance = belief.variance / (1 + self.precision * belief.variance)
        gradient = self.shift - self.precision * belief.mean
        return Gaussian(belief.mean + variance * gradient, variance)

    def before(self, move: Transition) -> "_Message":
        """The message that this one sends to the previous frame."""
        passed = move.slope / (1 + self.precision * move.variance)
        shift = passed * (self.shift - self.precision * move.offset)
        return _Message(shift, passed * move.slope * self.precision)


def _chain(
    initial: Gaussian, move: Transition, update: Update, frames: Frame, iterations: int
) -> Sweeps:
    """A Gaussian q that keeps the dependence of each frame on the last.

    Each scale node is replaced by the Gaussian message that has the effect of its `update`, given
    the messages from the past and the future. The first forward pass is thus the filter.
    """

    def forward(past: Gaussian, inputs: tuple[Frame, _Message]) -> tuple[Gaussian, _Message]:
        frame, future = inputs
        predicted = move.predict(past)
        others = future.on(predicted)
        belief = update(others, frame)
        precision = jnp.maximum(1 / belief.variance - 1 / others.variance, 0)
        shift = precision * belief.mean + (belief.mean - others.mean) / others.variance
        node = _Message(shift, precision)
        return node.on(predicted), node

    def backward(future: _Message, node: _Message) -> tuple[_Message, _Message]:
        return node.plus(future).before(move), future

    def sweep(carry: tuple[_Message, tuple], _: None) -> tuple[tuple, Float[Array, ""]]:
        nodes = jax.lax.scan(forward, initial, (frames, carry[0]))[1]
        flat = _Message(jnp.zeros_like(initial.mean), jnp.zeros_like(initial.mean))
        start, futures = jax.lax.scan(backward, flat, nodes, reverse=True)
        beliefs, costs = _marginals(initial, move, start, nodes.plus(futures))
        energies = costs + frames.energy(beliefs).sum(axis=1)
        return (futures, (beliefs, energies)), energies.sum()

    zeros = jnp.zeros_like(frames.observation.log_power)
    start = _Message(zeros, zeros), (Gaussian(zeros, zeros), zeros[:, 0])
    (_, last), history = outer_loop(sweep, start, length=iterations)
    return last, history


def _mean_field(
    initial: Gaussian, move: Transition, update: Update, frames: Frame, iterations: int
) -> Sweeps:
    """The paper's q, a product over frames. Each factor starts as `initial`, and q(ξ0) stays so."""

    def forward(past: Gaussian, inputs: tuple[Frame, _Message]) -> tuple[Gaussian, tuple]:
        frame, future = inputs
        predicted = move.predict(Gaussian(past.mean, 0.0))
        belief = update(future.on(predicted), frame)
        error = (
            (belief.mean - predicted.mean) ** 2 + belief.variance + move.slope**2 * past.variance
        )
        energy = (LOG_2PI + jnp.log(move.variance) + error / move.variance) / 2
        return belief, (belief, jnp.sum(energy - entropy(belief) + frame.energy(belief)))

    def from_next(mean: Float[Array, " bins"], exists: Bool[Array, ""]) -> _Message:
        weight = jnp.where(exists, move.slope / move.variance, 0)
        return _Message(weight * (mean - move.offset), weight * move.slope)

    def sweep(last: tuple[Gaussian, Array], _: None) -> tuple[tuple, Float[Array, ""]]:
        has_next = jnp.arange(count) < count - 1
        futures = jax.vmap(from_next)(jnp.roll(last[0].mean, -1, axis=0), has_next)
        beliefs, energies = jax.lax.scan(forward, initial, (frames, futures))[1]
        return (beliefs, energies), energies.sum()

    count = len(frames.observed)
    start = jax.tree.map(lambda x: jnp.broadcast_to(x, frames.observed.shape), initial)
    return outer_loop(sweep, (start, jnp.zeros(count)), length=iterations)


def _marginals(
    initial: Gaussian, move: Transition, start: _Message, messages: _Message
) -> tuple[Gaussian, Float[Array, " time"]]:
    """The marginals of a chain, from the messages of each frame and all after it, and their KLs."""

    def forward(past: Gaussian, message: _Message) -> tuple[Gaussian, tuple]:
        prior = move.predict(Gaussian(past.mean, 0.0))
        given_past = message.on(prior)
        kept, spread = given_past.variance / move.variance, move.slope**2 * past.variance
        belief = Gaussian(given_past.mean, given_past.variance + kept**2 * spread)
        cost = divergence(given_past, prior) + (1 - kept) ** 2 * spread / (2 * move.variance)
        return belief, (belief, cost.sum())

    first = start.on(initial)
    _, (beliefs, costs) = jax.lax.scan(forward, first, messages)
    return beliefs, costs.at[0].add(divergence(first, initial).sum())


_SMOOTHERS = {"chain": _chain, "mean-field": _mean_field}
"""Each sweep of either visits the frames in order."""


def track_in_parts(
    fourier: ProbabilisticFourier,
    tracker: LogPowerTracker,
    chunks: Iterable[np.ndarray],
    smoother: dict[str, Any] | None,
) -> Iterator[tuple[Coefficients, LogPower]]:
    """Consecutive frames and their log-power, by `smooth(**smoother)` or with None by the filter.

    A recording of any length takes constant memory. The smoother works on overlapping windows and
    drops their margins. Those span many times the frames over which the random walk drifts by one
    unit of log-power, so the seams do not show.
    """
    drift = float(np.min(tracker.dynamics.transition().variance))
    margin = 0 if smoother is None else max(_LEAST_MARGIN, math.ceil(16 / math.sqrt(drift)))
    window, hop = _MARGINS_IN_A_WINDOW * max(margin, _LEAST_MARGIN), fourier.hop_size
    # One sample short of a further frame, so that whatever follows a window fills a frame too.
    size, state = window * hop + fourier.frame_size - 1, tracker.init()
    for index, (audio, last) in enumerate(stretches(chunks, size, (window - 2 * margin) * hop)):
        frames = fourier(audio)
        if smoother is None:
            state, tracked = run(tracker, frames, state=state)
        else:
            smoothed = tracker.smooth(frames, **smoother)
            tracked = LogPower(smoothed.mean, smoothed.variance, smoothed.frame_energy)
        kept = slice(margin if index else 0, None if last else window - margin)
        yield jax.tree.map(lambda x, kept=kept: np.asarray(x)[kept], (frames, tracked))
