"""What a sound shows of its kind: a few measures of its spectrum, and of how that changes.

A voice comes in syllables and its harmonics glide. Music holds its notes, an alarm has its power in
a few lines, and noise has neither lines nor pauses. What a directional stage keeps of the sound
tells whether it comes from ahead, and a share that varies tells of more than one source.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.numerics import matmul
from jaxhear.dsp.bands import triangles, warped
from jaxhear.dsp.envelope import smoothing_rate
from jaxhear.dsp.levels import power_at

INTERVAL = 0.032
"""The seconds of sound in each spectrum."""

_BANDS, _LOWEST, _HIGHEST = 12, 60, 7000
_WINDOW = 48  # Spectra, among which each band's least level is its floor.
_NOTE = 3  # Spectra, for which a note holds its pitch and a syllable does not.
_MEMORIES = (0.06, 1.0)  # Seconds of the quick and the slow mean of each measure.
_THRESHOLD = power_at(20.0)


class Measures(NamedTuple):
    """Of one spectrum. Most are means over frequency, in which the louder parts count for more.

    Attributes:
        width: The log of the number of bins that hold the power.
        centre: The mean of the log of the frequency.
        bass: The log of the lowest band's share of the amplitude.
        ripple: The depth of the fine structure, such as harmonics.
        voiced, held, lasting: Its correlation with the last, with that of 0.1 s before, and with
            that of the last second.
        flux: The change of the bands' levels in 0.1 s.
        rise: Their height over their floors.
        kept: The share of the amplitude that the directional stage keeps.
        straying: How far that share is from each band's usual one.
        altered: The log of the distance between the fine structures before and after that stage.
        held_ahead, flux_ahead: As `held` and `flux`, of what is kept.
    """

    width: Array
    centre: Array
    bass: Array
    ripple: Array
    voiced: Array
    held: Array
    lasting: Array
    flux: Array
    rise: Array
    kept: Array
    straying: Array
    altered: Array
    held_ahead: Array
    flux_ahead: Array


CUES = 2 * len(Measures._fields) + 3


class CueState(NamedTuple):
    """What is remembered of the spectra. An axis of two is for what is heard and what is kept.

    Attributes:
        levels: The latest log-amplitudes of each band, the newest first.
        ripples: The latest fine structures, each of length one.
        usual_ripple, usual_bands: Slow means, of the fine structure and of the bands' amplitudes.
        sums: The quick and the slow mean of each measure times the amplitude, and of the amplitude.
        settled: Rises from 0 to 1 as the slow means fill.
    """

    levels: Float[Array, "*batch window 2 bands"]
    ripples: Float[Array, "*batch note 2 bins"]
    usual_ripple: Float[Array, "*batch bins"]
    usual_bands: Float[Array, "*batch 2 bands"]
    sums: Float[Array, "*batch 2 measures"]
    settled: Float[Array, "*batch"]


def first_cues(frequencies: Float[np.ndarray, " all"]) -> CueState:
    """Nothing has been heard."""
    bins = len(frequencies[_heard(frequencies)])
    shapes = (_WINDOW, 2, _BANDS), (_NOTE, 2, bins), bins, (2, _BANDS)
    return CueState(*map(jnp.zeros, (*shapes, (2, len(Measures._fields) + 1), ())))


def next_cues(
    state: CueState, powers: Float[Array, "2 all"], frequencies: Float[np.ndarray, " all"]
) -> tuple[CueState, Float[Array, " cues"]]:
    """Take in the spectra of one `INTERVAL`.

    Args:
        state: After the interval before.
        powers: The mean power in each bin, before the directional stage and after it.
        frequencies: Of the bins.

    Returns:
        The next state, and `CUES` numbers: the quick and the slow mean of each of the `Measures`,
        the level, the level of the floor, and how far the slow means have filled.
    """
    hertz = frequencies[_heard(frequencies)]
    powers = powers[:, _heard(frequencies)] / len(frequencies) + _THRESHOLD / len(hertz)
    bands = triangles(np.arange(_BANDS), warped(hertz, _LOWEST, _HIGHEST, _BANDS, corner=500))
    levels = jnp.log(matmul(powers, bands.T) + _THRESHOLD / len(hertz)) / 2
    history = jnp.where(state.settled > 0, state.levels, levels[None])
    floor = jnp.minimum(history[:, 0].min(axis=0), levels[0])

    # Rumble counts for little, as it does for the ear.
    emphasis = hertz**2 / (hertz**2 + 300**2)
    by_band = np.sqrt(bands @ emphasis / np.maximum(bands.sum(axis=1), 1e-9))
    amplitudes = jnp.exp(levels) * jnp.asarray(by_band[None], float)
    weights, spectrum = _shares(amplitudes), _shares(powers[0] * jnp.asarray(emphasis, float))
    ripples, depths = _fine_structure(powers, hertz, emphasis)
    held = jnp.sum(ripples * state.ripples[-1], axis=1)
    flux = jnp.sum(weights * jnp.tanh(jnp.abs(levels - history[_NOTE - 1])), axis=1)

    quick, slow = (smoothing_rate(INTERVAL, memory) for memory in _MEMORIES)
    settled = state.settled + slow * (1 - state.settled)
    usual_bands = state.usual_bands + slow * (jnp.exp(levels) - state.usual_bands)
    kept, usual = (jnp.tanh(x[1] / x[0]) for x in (jnp.exp(levels), usual_bands))
    measures = Measures(
        width=-jnp.log(jnp.sum(spectrum**2)),
        centre=jnp.sum(spectrum * jnp.asarray(np.log(hertz / 1000), float)),
        bass=jnp.log(_shares(jnp.exp(levels[0]))[0]),
        ripple=depths[0],
        voiced=jnp.sum(ripples[0] * state.ripples[0, 0]),
        held=held[0],
        lasting=jnp.sum(ripples[0] * state.usual_ripple) / settled,
        flux=flux[0],
        rise=jnp.log1p(jnp.sum(weights[0] * (levels[0] - floor))),
        kept=jnp.sum(weights[0] * kept),
        straying=jnp.sum(weights[0] * jnp.abs(kept - usual)),
        altered=jnp.log(1.02 - jnp.sum(ripples[0] * ripples[1])),
        held_ahead=held[1],
        flux_ahead=flux[1],
    )
    terms = amplitudes[0].sum() * jnp.stack([*measures, jnp.ones(())])
    sums = state.sums + jnp.stack([quick, slow])[:, None] * (terms[None] - state.sums)
    loudness = [jnp.log(jnp.exp(2 * x).sum() / _THRESHOLD) for x in (levels[0], floor)]
    state = CueState(
        jnp.concatenate([levels[None], history[:-1]]),
        jnp.concatenate([ripples[None], state.ripples[:-1]]),
        state.usual_ripple + slow * (ripples[0] - state.usual_ripple),
        usual_bands,
        sums,
        settled,
    )
    return state, jnp.append(sums[:, :-1] / sums[:, -1:], jnp.stack([*loudness, settled]))


def _heard(frequencies: Float[np.ndarray, " all"]) -> slice:
    return slice(*np.searchsorted(frequencies, [_LOWEST, _HIGHEST]))


def _shares(values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    return values / values.sum(axis=-1, keepdims=True)


def _fine_structure(
    powers: Float[Array, "2 bins"], hertz: Float[np.ndarray, " bins"], emphasis: np.ndarray
) -> tuple[Float[Array, "2 bins"], Float[Array, " 2"]]:
    """Each bin's level over the mean of its neighbours, as a direction and a depth."""
    near = np.maximum(1 - np.abs(hertz[:, None] - hertz) / 250, 0)
    envelope = matmul(powers, near / near.sum(axis=0))
    weights = _shares(jnp.sqrt(envelope * jnp.asarray(emphasis[None], float)))
    ripples = jnp.log(powers / envelope + 0.1)
    ripples = jnp.sqrt(weights) * (ripples - jnp.sum(weights * ripples, axis=1, keepdims=True))
    depths = jnp.sqrt(jnp.sum(ripples**2, axis=1) + 1e-3)
    return ripples / depths[:, None], depths
