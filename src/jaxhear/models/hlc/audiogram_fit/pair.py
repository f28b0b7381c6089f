"""A recording and its preferred version, reduced to the levels that a fit compares.

A cell is one third octave of one 32 ms frame. Their number is fixed, so that one compiled fit
serves every length and sample rate.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int

from jaxhear.core.numerics import matmul
from jaxhear.dsp.envelope import follow, smoothing_rate
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.framing import frame_spectra
from jaxhear.dsp.levels import db_to_power, power_to_db
from jaxhear.models.hlc.bands import band_powers
from jaxhear.models.hlc.compensator import Compensator

Signal = Float[Array, " samples"]
Cells = Float[Array, "frames thirds"]

FRAMES, FRAME_SECONDS = 384, 0.032
THIRDS = 1000 * 2 ** (np.arange(-7, 10) / 3)
"""The centres of the cells, from 200 to 8000 Hz."""
SLICES = np.outer(2 ** (np.arange(-1, 2) / 9), THIRDS)
"""Each third octave in three parts, within which a gain counts as constant."""
TIME_OCTAVES = {"attack": np.linspace(-4.5, 3, 6), "release": np.linspace(-4.5, 4.5, 7)}
"""The time constants at which band levels are tabulated, in octaves above a `Prescription`'s."""
BLOCKS_AT_ONCE = 256

_QUIETEST_DB_SPL, _LEAKAGE_DB, _CUT_OFF_DB = 15.0, 50.0, 15.0
_INDEPENDENT_SECONDS, _INDEPENDENT_THIRDS = 0.25, 4


class Pair(NamedTuple):
    """What a fit knows of the two recordings.

    Attributes:
        starts: The first sample of each frame.
        powers: The recording's power in each slice of each cell, with 1 for 0 dB SPL.
        envelopes: Its level in dB SPL in the compensator's bands, for each attack and release.
        preferred: The level in dB SPL of each cell of the preferred version.
        quiet: That of each third octave in its pauses.
        informative: The cells that count.
        weight: The share of an independent observation that one cell is worth.
    """

    starts: Int[Array, " frames"]
    powers: Float[Array, "3 frames thirds"]
    envelopes: Float[Array, "attacks releases frames bands"]
    preferred: Cells
    quiet: Float[Array, " thirds"]
    informative: Bool[Array, "frames thirds"]
    weight: Float[Array, ""]


@eqx.filter_jit
def measure_pair(system: Compensator, recording: Signal, preferred: Signal, top: Any) -> Pair:
    """Measure both signals at frames that are spread over the sound that they share.

    Args:
        system: Gives the sample rate, the calibration and the usual time constants.
        recording: Mono audio, whose length is a multiple of `BLOCKS_AT_ONCE` blocks.
        preferred: Audio at the same rate and calibration, aligned with it. NaN is missing.
        top: The frequency in Hz up to which both were recorded.

    Returns:
        The `Pair`.
    """
    size = round(FRAME_SECONDS * system.sample_rate)
    starts = jnp.arange(0, len(recording) - size, size // 2)
    powers, after = _slice_powers(system, recording, starts), cell_levels(system, preferred, starts)
    recorded = jnp.asarray(THIRDS * 2 ** (1 / 6), float) < 0.95 * top
    informative = _informative(power_to_db(powers.sum(0)), after) & recorded[None]

    # Frames are taken evenly from the useful ones. If those are too few, the last is repeated.
    useful = jnp.cumsum(informative.any(axis=1))
    count, places = jnp.minimum(useful[-1], FRAMES), jnp.arange(FRAMES)
    ranks = jnp.minimum(1 + places * (useful[-1] - 1) // jnp.maximum(count - 1, 1), useful[-1])
    chosen, counts = jnp.searchsorted(useful, ranks), (places < count)[:, None]
    starts, after = starts[chosen], jnp.nan_to_num(after[chosen])
    stretches = 1 + jnp.count_nonzero(
        jnp.diff(starts // int(_INDEPENDENT_SECONDS * system.sample_rate))
    )
    return Pair(
        starts,
        jnp.nan_to_num(powers[:, chosen], nan=1.0),
        _envelopes(system, recording, (starts + size // 2 + system.latency) // system.block_size),
        after,
        jnp.nan_to_num(jnp.nanpercentile(jnp.where(counts, after, jnp.nan), 10.0, axis=0)),
        informative[chosen] & counts,
        stretches / (jnp.maximum(count, 1) * _INDEPENDENT_THIRDS),
    )


@eqx.filter_jit
def cell_levels(system: Compensator, audio: Signal, starts: Int[Array, " frames"]) -> Cells:
    """The level in dB SPL of each third octave of the frames that begin at `starts`."""
    return power_to_db(_slice_powers(system, audio, starts).sum(0))


def _slice_powers(system: Compensator, audio: Signal, starts: Array) -> Array:
    """The power in each slice, frame and third octave. A bin on the edge of a slice is split."""
    size = round(FRAME_SECONDS * system.sample_rate)
    centres, bins = SLICES.reshape(-1, 1) * size / system.sample_rate, np.arange(size // 2 + 1)
    low, high = (np.clip(centres * 2 ** (side / 18) - bins + 0.5, 0, 1) for side in (-1, 1))

    window = scipy.signal.windows.hann(size, sym=False)

    def of_frame(start: Array) -> Array:
        spectrum = frame_spectra(jax.lax.dynamic_slice(audio, (start,), (size,)), window)
        return matmul(power(spectrum), (high - low).T * 2 / size).reshape(SLICES.shape)

    powers = jax.lax.map(of_frame, starts, batch_size=4096).swapaxes(0, 1)
    return powers * db_to_power(system.reference_level) + 1e-3


def _informative(before: Cells, after: Cells) -> Bool[Array, "frames thirds"]:
    """Cells with sound of their own, but for the outer bands that the other device cuts off."""
    floor = jnp.maximum(before.max(axis=1, keepdims=True) - _LEAKAGE_DB, _QUIETEST_DB_SPL)
    cells = (before > floor) & jnp.isfinite(after)
    gains = jnp.nanmedian(jnp.where(cells, after - before, jnp.nan), axis=0)
    passed = gains > jnp.minimum(jnp.nanmedian(gains), 0) - _CUT_OFF_DB
    return cells & ((jnp.cumsum(passed) > 0) & (jnp.cumsum(passed[::-1])[::-1] > 0))[None]


def _envelopes(system: Compensator, recording: Signal, blocks: Int[Array, " frames"]) -> Array:
    """The tabulated band levels at the end of each of the ascending `blocks`."""
    bank, stage = system.bank, system.compensation
    attack, release = (
        smoothing_rate(bank.hop, jnp.outer(jnp.asarray(2**octaves, float), getattr(stage, name)))
        for name, octaves in TIME_OCTAVES.items()
    )

    def analyse(state: Any, audio: Array) -> tuple[Any, Array]:
        state, spectra = bank.analyse(state, audio)
        return state, band_powers(bank, power(spectra))

    def step(state: tuple[Array, Array], block: tuple[Array, Array]) -> tuple[Any, None]:
        (envelope, table), (bands, next_frame) = state, block
        envelope = follow(envelope, bands[None, None], attack[:, None], release[None])
        return (envelope, table.at[next_frame].set(envelope, mode="drop")), None

    chunks = jnp.nan_to_num(recording).reshape(-1, BLOCKS_AT_ONCE, bank.block_size)
    powers = jax.lax.collapse(jax.lax.scan(analyse, bank.init(), chunks)[1], 0, 2)
    table = jnp.zeros((len(blocks), len(attack), len(release), powers.shape[1]))
    next_frames = jnp.searchsorted(blocks, jnp.arange(len(powers)))
    (_, table), _ = jax.lax.scan(step, (table[0], table), (powers, next_frames))
    return power_to_db(jnp.moveaxis(table, 0, 2) * db_to_power(system.reference_level) + 0.01)
