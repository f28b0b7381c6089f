"""The tracker of each bin's log-power, and the settings of the paper's speech experiment."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhear.core.constraints import POSITIVE
from jaxhear.core.filter import SplitFilter, require_step_shape
from jaxhear.core.inputs import as_series, checked_count, in_default_precision
from jaxhear.core.module import FloatLike, as_float, parameter
from jaxhear.core.numerics import select
from jaxhear.core.simulation import Generative
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.levels import power_at
from jaxhear.inference import gaussian_scale
from jaxhear.inference.gaussian import Gaussian, divergence
from jaxhear.models.logpower import smoothing
from jaxhear.models.logpower.dynamics import LogPowerDynamics, LogPowerWalk, Transition
from jaxhear.models.logpower.fourier import Coefficients, ProbabilisticFourier
from jaxhear.models.logpower.smoothing import Frame

__all__ = ["LogPower", "LogPowerTracker", "SmoothedLogPower", "paper_preset"]

MAX_BINS = 65_536
MAX_ITERATIONS = 10_000
_SMOOTHERS = {"chain": smoothing.chain, "mean-field": smoothing.mean_field}
_NOISELESS = power_at(-200.0)  # Stands for a power of zero, whose logarithm is needed.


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
