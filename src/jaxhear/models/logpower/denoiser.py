"""Noise reduction from samples to samples, in two stages.

The first is the suppressor. In the second, a network corrects its ln(speech / noise).
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhear.core.driver import scan
from jaxhear.core.filter import Cascade, Filter
from jaxhear.core.identifiability import Needs, of_stage
from jaxhear.core.inputs import AudioLike, split_missing
from jaxhear.core.loops import Loop, outer_loop, plain_loop, when
from jaxhear.core.module import OUTPUT_LOSS, FloatLike
from jaxhear.dsp.filterbank import BankState, FilterBank, SpectralProcessor, apply_spectral_gains
from jaxhear.inference.hidden_markov import HiddenMarkovSource, HiddenMarkovState
from jaxhear.models.logpower.network import (
    CUES,
    GROUP,
    LEARNED_CUES,
    Averages,
    BandNetwork,
    Features,
    Hidden,
    fine_bands,
    frame_cues,
    learned_cues,
    no_averages,
    stride,
)
from jaxhear.models.logpower.suppressor import (
    DIGITAL_SILENCE,
    MAX_ATTENUATION,
    POWER_RANGE,
    NoiseSuppressor,
    Suppression,
    SuppressorState,
    frame_energy,
)

_SETTLING = 0.25
"""At the short delay the correction fades in over these first seconds of sound. With so little to
go on, the network can take a voice that has already begun for noise."""


class NetworkState(NamedTuple):
    """What the network carries from frame to frame.

    Attributes:
        hidden: The state of its recurrences.
        steering: What that state adds to the features of each frame.
        wait: The frames until their next step.
    """

    hidden: Hidden
    steering: Features
    wait: Float[Array, ""]


class RefinementState(NamedTuple):
    """What the second stage carries from frame to frame.

    Attributes:
        averages: Those behind the cues.
        noise: The belief about the learned noise, if there is one.
        network: Its state.
        expected: The power that is predicted for the next frame, or zero if there is none.
    """

    averages: Averages
    noise: HiddenMarkovState | None
    network: NetworkState
    expected: Float[Array, " bins"]


class DenoiserState(NamedTuple):
    """What a denoiser carries from block to block.

    Attributes:
        bank, suppressor: Their states.
        refinement: That of the network and the learned noise, if there is a network.
    """

    bank: BankState
    suppressor: SuppressorState
    refinement: RefinementState | None = None


class Denoised(NamedTuple):
    """A block of output.

    Attributes:
        audio: The samples.
        gain: Of the amplitude in each bin.
        free_energy: -ln p(the frame's spectrum | earlier frames), scaled by the overlap.
    """

    audio: Float[Array, "*time block"]
    gain: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class Denoiser(SpectralProcessor, Cascade):
    """A causal one-microphone speech denoiser.

    A `NoiseSuppressor` infers ln(speech / noise) in each bin of a filter bank, and a small
    recurrent network corrects it. Given a learned `noise`, the network also sees its posterior.

    The free energy scores each frame's spectrum under the power that the frame before predicted:
    the noise, a learned one included, plus the speech that was estimated. Frames overlap, so it is
    a composite likelihood. The network and the suppressor's weights are supervised: they were
    trained against clean speech, and `fit` needs a loss on the output to move them.

    Args:
        sample_rate: In Hz.
        low_latency: For a delay of 8 ms in place of 32, counting the wait for a block. This is the
            hearing aid's `RefinedSuppressor`, and it takes no `noise`.
        max_attenuation: The most dB by which any frequency is turned down.
        noise: Some seconds of the noise alone at this sample rate, or a source learned from them.
        network: With False, the suppressor alone, which is quicker and removes less.

    >>> import jaxhear, numpy as np
    >>> noise = np.random.default_rng(0).normal(size=32000)
    >>> bool(jaxhear.process(Denoiser(16000), noise)[16000:].std() < 0.2)
    True
    """

    ADDED_FIELDS: ClassVar = {"network": None, "noise": None}

    suppressor: NoiseSuppressor
    network: BandNetwork | None
    noise: HiddenMarkovSource | None

    def __init__(
        self,
        sample_rate: int,
        low_latency: bool = False,
        *,
        max_attenuation: FloatLike = MAX_ATTENUATION,
        noise: HiddenMarkovSource | AudioLike | None = None,
        network: bool = True,
    ) -> None:
        bank = _bank(sample_rate, low_latency)
        self.suppressor = NoiseSuppressor(bank, max_attenuation=max_attenuation)
        self.network = BandNetwork.fitted(low_latency) if network else None
        if isinstance(noise, HiddenMarkovSource):
            self.noise = noise.for_bank(bank)
        else:
            self.noise = None if noise is None else HiddenMarkovSource.from_audio(noise, bank)

    def __check_init__(self) -> None:
        if not isinstance(self.network, BandNetwork | None):
            raise ValueError(f"`network` cannot be a {type(self.network).__name__}.")
        if self.noise is None:
            return
        if self.network is None or stride(self.bank) > 1:
            raise ValueError(
                "`noise` needs the network at 32 ms: not `low_latency` or `network=False`."
            )
        if not isinstance(self.noise, HiddenMarkovSource) or self.noise.bank != self.bank:
            raise ValueError("`noise` must be a HiddenMarkovSource in the denoiser's bank.")

    @property
    def bank(self) -> FilterBank:
        return self.suppressor.bank

    def init(self) -> DenoiserState:
        suppressor, refinement = Refined(self.suppressor, self.network, self.noise).init()
        return DenoiserState(self.bank.init(), suppressor, refinement)

    def unidentified(self) -> Needs:
        alone = "the `frame_powers` of that noise alone, and a `fit` of the source itself"
        return of_stage(self, "suppressor") | {"network": OUTPUT_LOSS, "noise": alone}

    def cascade(
        self, state: DenoiserState, blocks: Float[Array, "time block"]
    ) -> tuple[DenoiserState, Denoised]:
        stage = Refined(self.suppressor, self.network, self.noise)
        (bank, (suppressor, refinement)), audio, (suppression,) = apply_spectral_gains(
            self.bank, [stage], (state.bank, (state.suppressor, state.refinement)), blocks
        )
        state = DenoiserState(bank, suppressor, refinement)
        return state, Denoised(audio, suppression.gain, suppression.free_energy)


class RefinedSuppressor(Cascade, NoiseSuppressor):
    """A `NoiseSuppressor` whose ln(speech / noise) the denoiser's network corrects.

    It is the `Denoiser` without its filter bank, so it can be a stage of an aid: it takes the power
    in each bin, and gives a `Suppression`. In the aid's bank the network's recurrences step on
    every fourth frame, and the rest of it on each. It keeps speech, and turns down all else: music
    and alarms too. Its state is a pair, of the suppressor's and the network's.

    Args:
        bank: Whose frames it takes: `FilterBank(sample_rate)`, or a `Denoiser`'s.
        max_attenuation: The most dB by which a gain is down.

    >>> import jaxhear, numpy as np
    >>> suppressor = RefinedSuppressor(jaxhear.FilterBank(16000))
    >>> jaxhear.run(suppressor, np.ones((10, 257)))[1].gain.shape
    (10, 257)
    """

    network: BandNetwork

    def __init__(self, bank: FilterBank, *, max_attenuation: FloatLike = MAX_ATTENUATION) -> None:
        if bank not in (_bank(bank.sample_rate, short) for short in (False, True)):
            raise ValueError(
                "The network was fitted in the default `FilterBank`, and in one with hop=0.016 and "
                "delay=0.032. In another, use a `NoiseSuppressor`."
            )
        NoiseSuppressor.__init__(self, bank, max_attenuation=max_attenuation)
        self.network = BandNetwork.fitted(low_latency=stride(bank) > 1)

    def init(self) -> Any:
        return self._stages().init()

    def cascade(self, state: Any, powers: Float[Array, "time bins"]) -> tuple[Any, Suppression]:
        return self._stages().cascade(state, powers)

    def _stages(self) -> "Refined":
        def parts(model: NoiseSuppressor) -> list[Any]:
            return [getattr(model, field.name) for field in dataclasses.fields(NoiseSuppressor)]

        alone = eqx.tree_at(parts, NoiseSuppressor(self.bank), parts(self))
        return Refined(alone, self.network, None)


def _bank(sample_rate: int, low_latency: bool) -> FilterBank:
    return FilterBank(sample_rate, **({} if low_latency else {"hop": 0.016, "delay": 0.032}))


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
        network = NetworkState(hidden, jnp.zeros_like(hidden.groups), jnp.zeros(()))
        unknown = jnp.zeros(len(self.suppressor.bank.frequencies))
        return self.suppressor.init(), RefinementState(no_averages(), belief, network, unknown)

    def cascade(self, state: Any, powers: Float[Array, "time bins"]) -> tuple[Any, Suppression]:
        first, suppression = scan(self.suppressor, state[0], powers)
        if (network := self.network) is None:
            return (first, None), suppression

        bank, snr = self.suppressor.bank, suppression.speech - suppression.noise

        def step(past: NetworkState, frame: Observed) -> tuple[NetworkState, Array]:
            cues = frame.cues
            if self.noise is not None:
                cues = jnp.stack([cues, cues.at[:, -LEARNED_CUES:].set(0)])
            features = network.encode(cues)

            def recur(slow: tuple[Hidden, Features]) -> tuple[Hidden, Features]:
                hidden = network.recur(slow[0], features)
                return hidden, network.mixer(hidden.groups)

            hidden, steering = when(frame.heard & (past.wait == 0), recur, past[:2])
            wait = jnp.where(past.wait == 0, stride(bank), past.wait) - 1
            correction = network.decode(steering, features).reshape(-1, len(frame.snr)).mean(axis=0)
            now = NetworkState(hidden, steering, jnp.where(frame.heard, wait, past.wait))
            return now, jnp.where(frame.heard, correction, 0)

        cue_state, frames = observe(bank, self.noise, state[1][:2], powers, suppression)
        loop = outer_loop if len(powers) > 1 else plain_loop
        after, correction = loop(step, state[1].network, frames)
        if stride(bank) > 1:
            count = state[1].averages.frames + jnp.cumsum(frames.heard.astype(float))
            correction *= jnp.minimum(count * (bank.hop / _SETTLING), 1)[:, None]
        better = _corrected(bank, snr, frames.snr, correction)
        gain = suppression.gain * (self.suppressor.gain(better) / self.suppressor.gain(snr))

        known, noise = split_missing(powers)[0], jnp.exp(suppression.noise)
        if frames.forecast is not None:
            noise = (noise + frames.forecast) / 2
        predicted = noise + jax.nn.sigmoid(better) ** 2 * known
        expected, energy = _score(bank, state[1].expected, predicted, known, frames.heard)
        refined = Suppression(gain, suppression.noise + better, suppression.noise, energy)
        return (first, RefinementState(*cue_state, after, expected)), refined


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
    snr = suppression.speech - suppression.noise
    power, steady, band_snr = bands.of_bins(jnp.stack([known, suppression.noise, snr]))
    level = jnp.log(jnp.where(heard[:, None], power + 1e-9 * mean, 1))
    averages, cues = frame_cues(bank, averages, level, steady, band_snr, heard)
    learned, forecast = jnp.zeros((*level.shape, CUES - cues.shape[2])), None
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

    def step(self, state: HiddenMarkovState, frame: tuple, /) -> tuple[HiddenMarkovState, tuple]:
        state, belief = self.source.observe(state, *frame)
        return state, (belief.power, state.level.mean, self.source.expected_power(state))

    @property
    def fast_loop(self) -> Loop:
        return Loop(cheap=True)
