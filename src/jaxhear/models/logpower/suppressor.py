"""Noise reduction on the frames of a filter bank."""

import functools
import importlib.resources
import json
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, Bounded
from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.identifiability import Needs, everything
from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import Loop
from jaxhear.core.module import OUTPUT_LOSS, FloatLike, Module, as_float, parameter
from jaxhear.core.numerics import select
from jaxhear.dsp.envelope import smoothing_rate
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import db_to_amplitude, power_at
from jaxhear.inference.gaussian import Gaussian
from jaxhear.models.logpower.priors import (
    BandFollowers,
    BandFrame,
    Envelope,
    EnvelopePrior,
    Memory,
    NoisePrior,
    PitchBelief,
    PitchPrior,
    bands_of,
    cues,
    to_remember,
)

MAX_ATTENUATION = 26.0
DIGITAL_SILENCE = power_at(-100.0)
POWER_RANGE = 1e-9
"""Each bin is given this share of its frame's mean power, so that none is empty."""


class SuppressorState(NamedTuple):
    """What a suppressor has inferred.

    Attributes:
        snr: ln(speech / noise) in each bin.
        noise: The belief about its log-power.
        expected: The log-power expected of the next frame.
        trace: What the recent speech in each bin adds to its `snr`.
        memory: The followers of each band.
        pitch: The belief about it.
        age: The seconds of sound heard.
    """

    snr: Float[Array, " bins"]
    noise: Gaussian
    expected: Float[Array, " bins"]
    trace: Float[Array, " bins"]
    memory: Float[Array, "fields bands"]
    pitch: PitchBelief
    age: Float[Array, ""]


class Suppression(NamedTuple):
    """The result for one frame.

    Attributes:
        gain: Of the amplitude in each bin.
        speech, noise: The log-powers behind it.
        free_energy: -ln p(the frame's complex spectrum | earlier frames), scaled by the overlap.
    """

    gain: Float[Array, "*time bins"]
    speech: Float[Array, "*time bins"]
    noise: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class SpeechTrace(Module):
    """A bin that held speech in the last `time` seconds is likelier to hold it now."""

    time: Float[Array, ""] = parameter(POSITIVE)
    presence_weight: Float[Array, ""] = parameter()
    level_weight: Float[Array, ""] = parameter()

    def update(self, trace: Array, hop: float, speech_share: Array, excess: Array) -> Array:
        latest = speech_share * (self.presence_weight + self.level_weight * excess)
        return trace + smoothing_rate(hop, self.time) * (latest - trace)


class NoiseSuppressor(Filter):
    """The gain that gives the posterior mean of the speech, from the power of each frame of `bank`.

        s ~ CN(0, exp ξ),   n ~ CN(0, exp ν),   E[s | s + n, ξ, ν] = (s + n) sigmoid(ξ - ν)

    Speech and noise each have the Gaussian scale model of van Erp, Şenöz and de Vries. ν is a
    random walk. ξ - ν is the sum of an envelope, the harmonics of the pitch, the bin's own detail
    and the trace of its past, whose weights were fitted by gradient on the error of the output.

    The free energy is -ln p of complex spectra with these powers, given the first. Each bin is a
    complex Student's t of 4 degrees of freedom, whose variance is the noise plus the power of the
    estimated speech in the frame before. Frames overlap, so each counts for its share of new
    samples, and the sum is a composite likelihood. Its best noise takes in some of the speech, so
    a plain `fit` moves nothing. A frame that is digitally silent or holds a NaN is neither used nor
    scored.

    Args:
        bank: Whose frames it takes.
        max_attenuation: The most dB by which a gain is down.

    >>> import jaxhear, numpy as np
    >>> suppressor = NoiseSuppressor(jaxhear.FilterBank(16000))
    >>> jaxhear.run(suppressor, np.ones((10, 257)))[1].gain.shape
    (10, 257)
    """

    bank: FilterBank
    max_attenuation: Float[Array, ""] = parameter(Bounded(0.0, 100.0), learned=False)
    noise: NoisePrior
    pitch: PitchPrior
    followers: BandFollowers
    envelope: EnvelopePrior
    trace: SpeechTrace

    def __init__(self, bank: FilterBank, *, max_attenuation: FloatLike = MAX_ATTENUATION) -> None:
        self.bank, self.max_attenuation = bank, as_float(max_attenuation)
        fitted = _fitted("low_latency" if 2 * bank.synthesis_size <= bank.frame_size else "default")
        self.noise, self.pitch = NoisePrior(**fitted["noise"]), PitchPrior(**fitted["pitch"])
        self.followers = BandFollowers(**fitted["followers"])
        self.envelope = EnvelopePrior(**fitted["envelope"])
        self.trace = SpeechTrace(**fitted["trace"])

    def init(self) -> SuppressorState:
        bands, bins = bands_of(self.bank).spread.shape
        zeros, memory = jnp.zeros(bins), jnp.zeros((len(Memory._fields), bands))
        noise = Gaussian(zeros, zeros)
        return SuppressorState(zeros, noise, zeros, zeros, memory, self.pitch.init(), jnp.zeros(()))

    def step(
        self, state: SuppressorState, power: Float[Array, " bins"]
    ) -> tuple[SuppressorState, Suppression]:
        power, observed = split_missing(power)
        heard = observed.all() & (power.mean() > DIGITAL_SILENCE)
        updated, energy = self._update(
            state, jnp.where(heard, power + POWER_RANGE * power.mean(), 1)
        )
        state = select(heard, updated, state)
        gain, noise = self.gain(state.snr), jnp.asarray(state.noise.mean)
        return state, Suppression(gain, noise + state.snr, noise, jnp.where(heard, energy, 0))

    def gain(self, snr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The gain of the amplitude where ln(speech / noise) is `snr`."""
        floor = db_to_amplitude(-self.max_attenuation)
        return floor + (1 - floor) * jax.nn.sigmoid(snr)

    @property
    def fast_loop(self) -> Loop:
        return Loop(small=True, cheap=True)

    def unidentified(self) -> Needs:
        return everything(self, OUTPUT_LOSS)

    def check(self, powers: Any, /) -> None:
        require_step_shape(self, powers, self.bank.frequencies.shape)
        if jnp.iscomplexobj(powers):
            raise ValueError("NoiseSuppressor takes powers: pass abs(spectra) ** 2.")

    def _update(
        self, state: SuppressorState, power: Float[Array, " bins"]
    ) -> tuple[SuppressorState, Float[Array, ""]]:
        bands, hop, first = bands_of(self.bank), self.bank.hop, state.age == 0
        log_power, level = jnp.log(power), jnp.log(bands.of_bins(power))
        noise = select(first, self.noise.start(bands.in_bins(level)), state.noise)

        log_ratio = jnp.clip(log_power - noise.mean, -25, 25)
        ratio = jnp.exp(log_ratio)
        excess = jnp.log(1 + ratio)
        pitch, evidence, harmonics = self.pitch.update(self.bank, state.pitch, excess)

        sums = [bands.of_bins(x) for x in (ratio, excess, excess * harmonics)]
        voicing = jnp.broadcast_to(jnp.log1p(evidence), level.shape)
        frame = BandFrame(level, level - jnp.log(sums[0]), jnp.log(1 + sums[1]), sums[2], voicing)
        memory = jnp.where(first, to_remember(frame, jnp.zeros_like(level)), state.memory)
        envelope = self.envelope.infer(cues(frame, Memory(*memory), state.age))
        memory = self.followers.update(memory, to_remember(frame, envelope.snr), hop, state.age)

        local, own_excess = Envelope._make(map(bands.in_bins, envelope)), jnp.log(1 + excess)
        snr = local.snr + local.harmonic_depth * harmonics + state.trace
        snr += local.detail * (own_excess - bands.in_bins(frame.excess))
        share = jax.nn.sigmoid(snr)

        expected = noise.mean + jnp.log(1 + share**2 * ratio)
        noise = self.noise.update(noise, hop, log_ratio, excess, local.noise_trust, share)
        trace = self.trace.update(state.trace, hop, share, own_excess)
        energy = jnp.where(first, 0, frame_energy(self.bank, log_power, state.expected))
        state = SuppressorState(snr, noise, expected, trace, memory, pitch, state.age + hop)
        return state, energy


def frame_energy(
    bank: FilterBank, log_power: Float[Array, "*time bins"], expected: Float[Array, "*time bins"]
) -> Float[Array, "*time"]:
    """-ln p of a frame of `bank`, times the share of its samples that are new.

    Each bin's precision is Gamma of shape 2, about the `expected` log-power.
    """
    by_bin = math.log(math.pi / 2) + expected + 3 * jax.nn.softplus(log_power - expected)
    return by_bin.sum(axis=-1) * (bank.block_size / bank.frame_size)


@functools.cache
def _fitted(name: str) -> dict[str, dict[str, Any]]:
    """The parameters that experiments/logpower/fit_suppressor.py wrote."""
    file = importlib.resources.files("jaxhear.models.logpower") / "fitted" / f"{name}.json"
    return json.loads(file.read_text(encoding="utf-8"))
