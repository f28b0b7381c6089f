"""Tracking the log-power spectrum."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE
from jaxhear.core.filter import SplitFilter, require_step_shape
from jaxhear.core.inputs import as_series, checked_count, in_default_precision
from jaxhear.core.module import FloatLike, as_float, parameter
from jaxhear.core.numerics import select
from jaxhear.dsp.filterbank import power
from jaxhear.inference import gaussian_scale
from jaxhear.inference.gaussian import Gaussian, divergence
from jaxhear.models.logpower import smoothing
from jaxhear.models.logpower.dynamics import LogPowerDynamics, LogPowerWalk, Transition
from jaxhear.models.logpower.fourier import Coefficients
from jaxhear.models.logpower.smoothing import Evidence

MAX_BINS = 65_536
MAX_ITERATIONS = 10_000
_SMOOTHERS = {"chain": smoothing.chain, "mean-field": smoothing.mean_field}
_LEAST_POWER = 1e-30  # What float32 can hold with room for a gradient: -300 dB full scale.


class LogPower(NamedTuple):
    """The belief about the natural logarithm of each bin's power."""

    mean: Float[Array, "*time bins"]
    variance: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class SmoothedLogPower(NamedTuple):
    """The belief given all frames, and the free energy: in all, after each iteration, by frame."""

    mean: Float[Array, "*batch time bins"]
    variance: Float[Array, "*batch time bins"]
    free_energy: Float[Array, "*batch"]
    history: Float[Array, "*batch iterations"]
    frame_energy: Float[Array, "*batch time"]


class LogPowerTracker(SplitFilter):
    """The log-power ξ of each frequency, inferred from noisy `Coefficients` z.

        ξ[t] ~ N(ξ[t-1], 1 / precision),   c[t] ~ CN(0, exp ξ[t]),   z[t] ~ CN(c[t], r[t])

    This is the model of van Erp, Şenöz and de Vries, "Variational Log-Power Spectral Tracking".
    `dynamics` replaces the random walk. `rule` is "free-energy", the update that minimises it, or
    one of the paper's: "sp-" (sum-product) or "vb-" (variational), and then "laplace-message",
    "laplace-marginal" or "quadrature". A variational rule alternates `node_iterations` times
    between c and ξ; more than one matters only near the noise.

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
        self.dynamics = (
            LogPowerWalk(np.ones(checked_count("bins", bins, MAX_BINS)))
            if dynamics is None
            else dynamics
        )
        self.initial_mean, self.initial_variance = map(as_float, (initial_mean, initial_variance))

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

    def prepare(self, frame: Coefficients) -> Evidence:
        return _evidence(frame)

    def update(self, belief: Gaussian, evidence: Evidence) -> tuple[Gaussian, tuple]:
        predicted = self._transition().predict(belief)
        belief = self._posterior(predicted, evidence)
        return belief, (predicted, belief)

    def report(self, record: tuple[Gaussian, Gaussian], evidence: Evidence) -> LogPower:
        predicted, belief = record
        energy = divergence(belief, predicted) + evidence.energy(belief)
        return LogPower._make([*belief, energy.sum()])

    def smooth(
        self, frames: Coefficients, *, structure: str = "chain", iterations: int = 10
    ) -> SmoothedLogPower:
        """The posterior given all `frames`, differentiable through every iteration.

        The "chain" `structure` keeps the dependence between frames. The paper's "mean-field" drops
        it, and so understates the variance and overstates the free energy.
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

    def _posterior(self, prior: Gaussian, evidence: Evidence) -> Gaussian:
        belief = gaussian_scale.posterior(prior, evidence.seen, self.rule, self.node_iterations)
        return select(evidence.observed, belief, prior)

    def _transition(self) -> Transition:
        return Transition(*map(self._per_bin, self.dynamics.transition()))

    def _per_bin(self, value: Float[Array, "..."]) -> Float[Array, " bins"]:
        return jnp.broadcast_to(value, (self.bins,))


@eqx.filter_jit
def _smooth(
    model: LogPowerTracker, frames: Coefficients, structure: str, iterations: int
) -> SmoothedLogPower:
    (beliefs, energies), history = _SMOOTHERS[structure](
        model.init(), model._transition(), model._posterior, _evidence(frames), iterations
    )
    return SmoothedLogPower._make([*beliefs, history[-1], history, energies])


def _evidence(frames: Coefficients) -> Evidence:
    observed = jnp.isfinite(frames.mean) & jnp.isfinite(frames.variance)
    powers = power(jnp.where(observed, frames.mean, 1)), jnp.where(observed, frames.variance, 1)
    seen = gaussian_scale.Observation(*(jnp.log(jnp.maximum(x, _LEAST_POWER)) for x in powers))
    return Evidence(seen, observed)
