"""The suppressor's priors: a random walk for the noise, and the speech's envelope and pitch.

The envelope comes from cues: what the present and the past of each band suggest about speech. Only
ratios of power appear in them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, UNIT_INTERVAL, Real
from jaxhear.core.module import Module, parameter
from jaxhear.core.numerics import matmul
from jaxhear.dsp.bands import Bands, triangles, warped
from jaxhear.dsp.envelope import follow, smoothing_rate
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.matrices import apply, product

SPEECH_BANDS = 16
"""The bands from 30 Hz to 7 kHz. Any above them have the parameters of the last."""

PerBand = Float[Array, " bands"]

_RATIOS = {
    "loudness": ("level", "near peak"),
    "snr": ("level", "noise"),
    "dip": ("noise", "level"),
    "onset": ("level", "recent"),
    "over trough": ("level", "trough"),
    "over floor": ("level", "floor"),
    "range": ("peak", "floor"),
    "syllable snr": ("syllable", "noise"),
    "talker snr": ("talker", "noise"),
    "overall snr": ("whole talker", "noise"),
}
CUES = (
    *_RATIOS,
    *("excess", "recent excess", "harmonicity", "voicing", "recent voicing"),
    *("non-stationarity", "start"),
)

REGIONS = 8
"""A kind of sound is recognised from this many broad regions of the spectrum."""

PERIODS = np.arange(18, 114) / 8000
"""The candidates, in seconds: from 444 Hz down to 71 Hz."""

_HIGHEST_HARMONIC = 4000.0  # Hz
_GLIDE = 0.5  # The typical change in the logarithm of the pitch, per root second.


@functools.lru_cache(maxsize=16)
def bands_of(bank: FilterBank) -> Bands:
    """Bands 80 Hz apart at first, and later 0.3 octaves, whatever the sample rate.

    An empty one borrows the nearest bin.
    """
    place = warped(bank.frequencies, 30, 7000, SPEECH_BANDS, corner=350)
    count = max(int(place[-1]) + 1, SPEECH_BANDS)
    spread = triangles(np.arange(count), place)
    nearest = np.abs(place - np.arange(count)[:, None]).argmin(axis=1)
    weights = spread + 1e-6 * (np.arange(len(place)) == nearest[:, None])
    return Bands.weighted(weights, spread)


class BandFrame(NamedTuple):
    """One frame in bands: two log-powers, and summaries of the bins within.

    Attributes:
        level, noise: The log-powers of the frame and of the noise.
        excess: How far the bins lie above the noise.
        harmonicity: How much of that is at the harmonics of the pitch.
        voicing: The evidence for any pitch, alike in all bands.
    """

    level: PerBand
    noise: PerBand
    excess: PerBand
    harmonicity: PerBand
    voicing: PerBand


class Memory(NamedTuple):
    """Running values, each of which rises and falls at its own pace.

    Attributes:
        recent, peak, trough, floor: Of the frame's log-power.
        syllable, talker: Of the speech's log-power.
        excess, voicing: Of those of a `BandFrame`.
        nonstationarity: Of the squared distance from the noise, where there is no speech.
    """

    recent: PerBand
    peak: PerBand
    trough: PerBand
    floor: PerBand
    syllable: PerBand
    talker: PerBand
    excess: PerBand
    voicing: PerBand
    nonstationarity: PerBand


class BandFollowers(Module):
    """The seconds that each field of `Memory` takes to rise and to fall."""

    rise_times: Float[Array, " fields"] = parameter(POSITIVE)
    fall_times: Float[Array, " fields"] = parameter(POSITIVE)

    def update(
        self, memory: Float[Array, "fields bands"], inputs: Array, hop: float, age: Float[Array, ""]
    ) -> Float[Array, "fields bands"]:
        """Move towards `inputs`, and faster while `age`, the seconds heard so far, is small."""
        times = jnp.stack([self.rise_times, self.fall_times])
        rise, fall = jnp.maximum(smoothing_rate(hop, times), hop / (2 * (age + hop)))[..., None]
        return follow(memory, inputs, rise, fall)


def to_remember(frame: BandFrame, snr: PerBand) -> Float[Array, "fields bands"]:
    """What each field of `Memory` follows, given the inferred ln(speech / noise)."""
    speech = frame.level + 2 * jax.nn.log_sigmoid(snr)
    deviation = jax.nn.sigmoid(-snr) * jnp.minimum((frame.level - frame.noise) ** 2, 4)
    return jnp.stack([*[frame.level] * 4, speech, speech, frame.excess, frame.voicing, deviation])


def cues(frame: BandFrame, past: Memory, age: Float[Array, ""]) -> Float[Array, "cues bands"]:
    """The values of `CUES`, each of order one."""
    levels = {name: getattr(past, name) for name in Memory._fields[:6]}
    levels |= {"level": frame.level, "noise": frame.noise, "near peak": past.peak - 1}
    levels["whole talker"] = jnp.full_like(past.talker, past.talker[:SPEECH_BANDS].mean())
    # One product, and log(1 + x), run several times as fast as ten differences and softplus.
    signs = [[(name == a) - (name == b) for name in levels] for a, b in _RATIOS.values()]
    log_ratios = product(jnp.array(signs, float), jnp.stack(list(levels.values())))
    compressed = jnp.log(1 + jnp.log(1 + jnp.exp(jnp.minimum(log_ratios, 40))))
    start = jnp.full_like(frame.level, 1 / (1 + age / 0.15))
    others = [frame.excess, past.excess, frame.harmonicity, frame.voicing, past.voicing]
    others += [past.nonstationarity, start]
    return jnp.concatenate([compressed - 0.7, jnp.stack(others) - 0.3])


class NoisePrior(Module):
    """A Kalman filter whose observation counts for less, the likelier it is to be speech.

    `drift` is the variance that the walk gains in a second, and `precision` what a second of plain
    noise tells. A bin that speech holds still gives a share `leak` of that, so that a lasting rise
    is followed, and one far below the noise gives a share `fall` more.
    """

    initial_offset: Float[Array, ""] = parameter()
    initial_variance: Float[Array, ""] = parameter(POSITIVE)
    drift: Float[Array, ""] = parameter(POSITIVE)
    precision: Float[Array, ""] = parameter(POSITIVE)
    masking: Float[Array, ""] = parameter(UNIT_INTERVAL)
    leak: Float[Array, ""] = parameter(POSITIVE)
    fall: Float[Array, ""] = parameter(POSITIVE)
    skew: Float[Array, ""] = parameter(UNIT_INTERVAL)
    offset: Float[Array, ""] = parameter()

    def start(self, log_power: Float[Array, " bins"]) -> Gaussian:
        """A broad belief below the first frame heard, which may well be speech."""
        variance = jnp.broadcast_to(self.initial_variance, log_power.shape)
        return Gaussian(log_power + self.initial_offset, variance)

    def update(
        self,
        belief: Gaussian,
        seconds: float,
        log_ratio: Float[Array, " bins"],
        excess: Float[Array, " bins"],
        trust: Float[Array, " bins"],
        speech_share: Float[Array, " bins"],
    ) -> Gaussian:
        """The belief `seconds` later, given ln(power / noise) and ln(1 + power / noise).

        The Laplace message of the scale node is `log_ratio`. Adding `skew` times the `excess` moves
        it towards the exact likelihood, which is steeper above the mean than below.
        """
        weight = (
            trust * (1 - self.masking * speech_share) + self.leak + self.fall / (1 + 7 * excess)
        )
        predicted = belief.variance + seconds * self.drift
        precision = seconds * self.precision * weight
        variance = predicted / (1 + predicted * precision)
        innovation = log_ratio + self.skew * excess + self.offset
        return Gaussian(belief.mean + variance * precision * innovation, variance)


class Envelope(NamedTuple):
    """What is inferred in each band.

    Attributes:
        snr: The expected ln(speech / noise).
        noise_trust: How far its bins tell the noise, from 0 to 1.
        harmonic_depth, detail: The weights of the harmonics and of a bin's own excess in its `snr`.
    """

    snr: Float[Array, " n"]
    noise_trust: Float[Array, " n"]
    harmonic_depth: Float[Array, " n"]
    detail: Float[Array, " n"]


class EnvelopePrior(Module):
    """Each band's cues, weighed by frequency, plus the template of the kind of sound being heard.

    The first row of `weights` and of `bias` gives the log-odds that a band on its own holds speech,
    and the rest give the fields of `Envelope`. The posterior over kinds of sound is that of
    Gaussian classes with a shared covariance: a softmax, linear in the `signatures`.
    """

    weights: Float[Array, "5 cues knots"] = parameter()
    bias: Float[Array, "5 speech_bands"] = parameter(Real(0.5))
    signatures: Float[Array, "kinds features"] = parameter()
    templates: Float[Array, "kinds speech_bands"] = parameter(Real(1.5))
    offsets: Float[Array, "kinds 3"] = parameter()
    presence_weights: Float[Array, " 4"] = parameter()

    def infer(self, cues: Float[Array, "cues bands"]) -> Envelope:
        """The envelope of one frame."""
        count, knots = cues.shape[1], self.weights.shape[2]
        places = np.arange(count) / (SPEECH_BANDS - 1)
        weights = matmul(self.weights, triangles(np.linspace(0, 1, knots), places))
        above = [(0, 0), (0, count - SPEECH_BANDS)]
        bias, templates = (jnp.pad(x, above, mode="edge") for x in (self.bias, self.templates))
        local = (weights * cues[None]).sum(1) + bias
        presence = jax.nn.sigmoid(local[0])

        regions = triangles(np.linspace(0, 1, REGIONS), places[:SPEECH_BANDS])
        shapes = presence - 0.4, cues[CUES.index("loudness")]
        regional = [matmul(shape[:SPEECH_BANDS], regions.T) for shape in shapes]
        voicing = cues[CUES.index("voicing"), :1]
        features = jnp.concatenate([*regional, voicing, jnp.ones(1)])
        kind = jax.nn.softmax(apply(self.signatures, features))

        template = apply(templates.T, kind)
        snr = local[1] + template + self.presence_weights[0] * presence
        rest = local[2:] + apply(self.offsets.T, kind)[:, None]
        rest += self.presence_weights[1:, None] * jax.nn.sigmoid(snr)[None]
        return Envelope(snr, jax.nn.sigmoid(rest[0]), rest[1], rest[2])


class PitchBelief(NamedTuple):
    """The belief about the period of the voice.

    Attributes:
        now: The probability of each period. The rest is "unvoiced".
        histogram: Its long-run mean.
    """

    now: Float[Array, " periods"]
    histogram: Float[Array, " periods"]


class PitchPrior(Module):
    """A pitch glides, or starts afresh near a `typical` one or where this talker's has often been.

    That pitch histogram spans `habit_time` seconds and has the weight `habit_weight`.
    The log-likelihood of a period is the correlation of the spectrum with its comb, weighted by
    `sharpness` (period / 6 ms)^`slope` / (1 + frequency / `corner`).
    """

    typical: Float[Array, ""] = parameter(POSITIVE)
    spread: Float[Array, ""] = parameter(POSITIVE)
    onset: Float[Array, ""] = parameter(POSITIVE)
    persistence: Float[Array, ""] = parameter(POSITIVE)
    habit_weight: Float[Array, ""] = parameter(POSITIVE)
    habit_time: Float[Array, ""] = parameter(POSITIVE)
    sharpness: Float[Array, ""] = parameter(POSITIVE)
    slope: Float[Array, ""] = parameter()
    corner: Float[Array, ""] = parameter(POSITIVE)
    saturation: Float[Array, ""] = parameter(POSITIVE)

    def init(self) -> PitchBelief:
        """Unvoiced, with an empty histogram."""
        return PitchBelief(jnp.zeros(len(PERIODS)), jnp.zeros(len(PERIODS)))

    def update(
        self, bank: FilterBank, belief: PitchBelief, excess: Float[Array, " bins"]
    ) -> tuple[PitchBelief, Float[Array, ""], Float[Array, " bins"]]:
        """One step of the forward algorithm, given ln(1 + power / noise) in each bin.

        Also the log-evidence for any pitch, and the expected cosine that peaks at its harmonics.
        """
        combs, glide = _tables(bank)
        used, periods = combs.shape[1], jnp.asarray(PERIODS, float)
        distance = (jnp.log(periods) + jnp.log(self.typical)) / self.spread
        now, histogram = belief
        onsets = self.onset * jnp.exp(-(distance**2) / 2) * (1 + self.habit_weight * histogram)
        odds = self.persistence * matmul(now, glide) + onsets + 1e-12

        weights = 1 / (1 + jnp.asarray(bank.frequencies[:used], float) / self.corner)
        match = matmul(weights * excess[:used] / (1 + excess[:used] / self.saturation), combs.T)
        log_odds = jnp.log(odds) + self.sharpness * (periods / 0.006) ** self.slope * match
        evidence = jax.nn.softplus(jax.nn.logsumexp(log_odds))
        now = jnp.exp(log_odds - evidence)

        histogram += smoothing_rate(bank.hop, self.habit_time) * (now - histogram)
        harmonics = jnp.pad(matmul(now, combs), (0, len(excess) - used))
        return PitchBelief(now, histogram), evidence, harmonics


@functools.lru_cache(maxsize=16)
def _tables(bank: FilterBank) -> tuple[np.ndarray, np.ndarray]:
    """A cosine over frequency for each period, less its peak at 0 Hz, and the transition matrix."""
    cycles = np.outer(PERIODS, bank.frequencies[bank.frequencies < _HIGHEST_HARMONIC])
    combs = np.cos(2 * np.pi * cycles) * np.clip(2 * cycles - 0.5, 0, 1)
    steps = np.abs(np.log(PERIODS[:, None] / PERIODS)) / (_GLIDE * np.sqrt(bank.hop))
    glide = np.exp(-np.minimum(steps, 20))
    return combs, glide / glide.sum(axis=1, keepdims=True)
