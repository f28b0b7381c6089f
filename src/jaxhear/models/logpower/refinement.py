"""The denoiser's second stage: a network corrects the suppressor's ln(speech / noise)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhear.core.driver import scan
from jaxhear.core.filter import Cascade, Filter
from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import Loop, outer_loop
from jaxhear.core.numerics import select
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.inference.hidden_markov import HiddenMarkovSource, HiddenMarkovState
from jaxhear.models.logpower.fine_cues import (
    LEARNED_CUES,
    Averages,
    fine_bands,
    frame_cues,
    learned_cues,
    no_averages,
)
from jaxhear.models.logpower.network import GROUP, BandNetwork, Hidden
from jaxhear.models.logpower.suppressor import (
    DIGITAL_SILENCE,
    POWER_RANGE,
    NoiseSuppressor,
    Suppression,
    SuppressorState,
    frame_energy,
)


class RefinementState(NamedTuple):
    """What the second stage carries from frame to frame.

    Attributes:
        averages: Those behind the cues.
        noise: The belief about the learned noise, if there is one.
        hidden: The network's.
        expected: The power that is predicted for the next frame, or zero if there is none.
    """

    averages: Averages
    noise: HiddenMarkovState | None
    hidden: Hidden
    expected: Float[Array, " bins"]


class Refined(Cascade):
    """A suppressor with the gain of its corrected ln(speech / noise). Its state is a pair.

    With a learned `noise` the network runs both with and without its cues, and the corrections are
    averaged, so that a sample that fits badly does little harm.

    The free energy is the suppressor's, with the corrected speech in the power that is predicted.
    With a learned `noise`, the noise in it is the mean of the tracked one and that source's own.
    """

    suppressor: NoiseSuppressor
    network: BandNetwork | None
    noise: HiddenMarkovSource | None

    def init(self) -> tuple[SuppressorState, RefinementState | None]:
        if self.network is None:
            return self.suppressor.init(), None
        belief, batch = (None, ()) if self.noise is None else (self.noise.init(), (2,))
        hidden = self.network.init(*batch)
        unknown = jnp.zeros(len(self.suppressor.bank.frequencies))
        return self.suppressor.init(), RefinementState(no_averages(), belief, hidden, unknown)

    def cascade(self, state: Any, powers: Float[Array, "time bins"]) -> tuple[Any, Suppression]:
        first, suppression = scan(self.suppressor, state[0], powers)
        if (network := self.network) is None:
            return (first, None), suppression

        def step(hidden: Hidden, frame: Observed) -> tuple[Hidden, Array]:
            if self.noise is None:
                return select(frame.heard, network(hidden, frame.cues), (hidden, 0))
            unaided = frame.cues.at[:, -LEARNED_CUES:].set(0)
            after, both = network(hidden, jnp.stack([frame.cues, unaided]))
            return select(frame.heard, (after, both.mean(axis=0)), (hidden, 0))

        bank, snr = self.suppressor.bank, suppression.speech - suppression.noise
        cue_state, frames = observe(bank, self.noise, state[1][:2], powers, suppression)
        hidden, correction = outer_loop(step, state[1].hidden, frames)
        better = _corrected(bank, snr, frames.snr, correction)
        gain = suppression.gain * (self.suppressor.gain(better) / self.suppressor.gain(snr))

        known, noise = split_missing(powers)[0], jnp.exp(suppression.noise)
        if frames.forecast is not None:
            noise = (noise + frames.forecast) / 2
        predicted = noise + jax.nn.sigmoid(better) ** 2 * known
        expected, energy = _score(bank, state[1].expected, predicted, known, frames.heard)
        refined = Suppression(gain, suppression.noise + better, suppression.noise, energy)
        return (first, RefinementState(*cue_state, hidden, expected)), refined


def _score(
    bank: FilterBank,
    expected: Float[Array, " bins"],
    predicted: Float[Array, "time bins"],
    powers: Float[Array, "time bins"],
    heard: Bool[Array, " time"],
) -> tuple[Float[Array, " bins"], Float[Array, " time"]]:
    """The last prediction, and the free energy of each frame under that of the frame before.

    A frame is scored only if both were heard.
    """
    predicted = jnp.concatenate([expected[None], jnp.where(heard[:, None], predicted, 0)])
    scored = heard & (predicted[:-1].mean(axis=1) > 0)
    floored = powers + POWER_RANGE * powers.mean(axis=1, keepdims=True)
    logs = (jnp.log(jnp.where(scored[:, None], x, 1)) for x in (floored, predicted[:-1]))
    return predicted[-1], jnp.where(scored, frame_energy(bank, *logs), 0)


def _corrected(
    bank: FilterBank,
    snr: Float[Array, "time bins"],
    band_snr: Float[Array, "time bands"],
    correction: Float[Array, "time bands"],
) -> Float[Array, "time bins"]:
    """Bins above the bands get the correction of the highest, and pass no more than those do."""
    index = fine_bands(bank).membership
    top, ceiling = (x[:, -GROUP:].mean(axis=1, keepdims=True) for x in (correction, band_snr))
    above = jnp.minimum(snr[:, len(index) :], ceiling) + top
    return jnp.hstack([snr[:, : len(index)] + correction[:, index], above])


class Observed(NamedTuple):
    """Frames as the network sees them.

    Attributes:
        cues: Its input.
        snr: The suppressor's ln(speech / noise) in each band.
        heard: False for a frame that is missing or digitally silent.
        forecast: The power that the learned noise predicts for the next frame, if there is one.
    """

    cues: Float[Array, "*time bands cues"]
    snr: Float[Array, "*time bands"]
    heard: Bool[Array, "*time"]
    forecast: Float[Array, "*time bins"] | None = None


def observe(
    bank: FilterBank,
    noise: HiddenMarkovSource | None,
    state: tuple[Averages, HiddenMarkovState | None],
    powers: Float[Array, "time bins"],
    suppression: Suppression,
) -> tuple[tuple[Averages, HiddenMarkovState | None], Observed]:
    """The next averages and belief about the learned `noise`, and the cues of these frames."""
    bands, (averages, belief) = fine_bands(bank), state
    known, observed = split_missing(powers)
    mean = known.mean(axis=1, keepdims=True)
    heard = observed.all(axis=1) & (mean[:, 0] > DIGITAL_SILENCE)
    level = jnp.log(jnp.where(heard[:, None], bands.of_bins(known) + 1e-9 * mean, 1))
    snr = suppression.speech - suppression.noise
    steady, band_snr = bands.of_bins(suppression.noise), bands.of_bins(snr)
    averages, cues = frame_cues(bank, averages, level, steady, band_snr, heard)
    learned, forecast = jnp.zeros((*level.shape, LEARNED_CUES)), None
    if noise is not None:
        # Only a part of the suppressor's speech is believed, for it takes sudden noises for speech.
        speech = known * (0.03 + 0.25 * jax.nn.sigmoid(snr) ** 2)
        belief, (posterior, offset, forecast) = scan(_Beside(noise), belief, (powers, speech))
        learned = learned_cues(noise, level, posterior, offset)
    cues = jnp.concatenate([cues, learned], axis=-1)
    return (averages, belief), Observed(cues, band_snr, heard, forecast)


class _Beside(Filter):
    """From the power and the variance of the others, to a source's power, level and forecast."""

    source: HiddenMarkovSource

    def init(self) -> HiddenMarkovState:
        return self.source.init()

    def step(self, state: HiddenMarkovState, frame: Any, /) -> tuple[HiddenMarkovState, Any]:
        state, belief = self.source.observe(state, *frame)
        return state, (belief.power, state.level.mean, self.source.expected_power(state))

    @property
    def fast_loop(self) -> Loop:
        return Loop(cheap=True)
