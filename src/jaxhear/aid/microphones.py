"""Which of an aid's microphones work, and which stands in for each ear's front one.

A microphone is absent if it is missing (NaN), dead (constant, or far below the others) or a copy of
an earlier one. Only ratios of power decide, so no calibration is needed. The verdicts have no
gradient, and the sound of the stand-ins is linear in that of the microphones.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import plain_loop
from jaxhear.dsp.levels import SILENCE

AT_ONE_EAR, ACROSS_THE_HEAD, ALONE = 25.0, 40.0, 60.0
"""A microphone is dead this many dB below two others. If only one is louder, it takes `ALONE`.

The head can shadow an ear by 30 dB, and wind or a finger can make one microphone very loud.
"""

COPY = 1e-5
"""The share of a copy's power that a multiple of its original leaves unexplained."""

_PATIENCE, _FADE, _PEAK_TIME = 0.025, 0.02, 1.0  # seconds
_ABSENT, _RESTORED = 0.75, 0.25
_PAUSE = 0.01
"""A block with this share of the recent peak's power is too quiet to show that a fault is over."""


class CheckState(NamedTuple):
    """What the check carries from block to block.

    Attributes:
        suspicion: The running share of blocks in which each microphone seemed faulty, and dead.
        absent: 1 for each that is taken to be, and 0 for the rest.
        shares: Of each microphone in each ear's front signal.
        peak: The recent greatest power of any.
    """

    suspicion: Float[Array, "2 microphones"]
    absent: Float[Array, "2 microphones"]
    shares: Float[Array, "ears microphones"]
    peak: Float[Array, ""]


class Checked(NamedTuple):
    """The verdict on each block.

    Attributes:
        present: False for a microphone that is absent, or has a missing sample in this block.
        before, after: Each microphone's share in each ear's front signal, at the block's two ends.
    """

    present: Bool[Array, "time microphones"]
    before: Float[Array, "time ears microphones"]
    after: Float[Array, "time ears microphones"]

    def fronts(
        self, signals: Float[Array, "time microphones block"]
    ) -> Float[Array, "time ears block"]:
        """Each ear's front microphone or its stand-in, from the blocks or from a later stage's.

        While the front one works it is passed exactly. A sample is NaN only if it is missing from
        every microphone that has a share in it.
        """
        samples, observed = (x[:, None] for x in split_missing(signals))
        size = signals.shape[2]
        ramp = jnp.arange(1, size + 1, dtype=float).reshape(1, 1, 1, size) / size
        shares = self.before[..., None] + (self.after - self.before)[..., None] * ramp
        is_known = (observed & (shares > 0)).any(axis=2)
        return jnp.where(is_known, (shares * samples).sum(axis=2), jnp.nan)


def all_working(counts: tuple[int, ...]) -> CheckState:
    """The first state, for this many microphones at each ear: `(2,)` or `(3, 3)`, say."""
    zeros, fronts = jnp.zeros((2, sum(counts))), _preferences(counts).argmax(axis=1)
    return CheckState(zeros, zeros, jnp.eye(sum(counts))[fronts], jnp.zeros(()))


def check_microphones(
    state: CheckState,
    blocks: Float[Array, "time microphones block"],
    counts: tuple[int, ...],
    sample_rate: int,
) -> tuple[CheckState, Checked]:
    """Judge each block in turn, causally. For one, pass `block[None]`.

    A fault, or its end, is believed after about 35 ms. Each ear then fades within 20 ms to its
    foremost working microphone, or to the other ear's if it has none. A copy still serves its own
    ear, for it holds the sound. Digital silence or a gap in all the microphones changes nothing.

    Args:
        state: From `all_working`, or an earlier call.
        blocks: As they come from the microphones, ear by ear and front first. A simulated source
            with no noise, equally far from two of them, makes the second a copy.
        counts: The microphones at each ear.
        sample_rate: In Hz.

    Returns:
        The next state, and the verdicts.

    >>> blocks = np.random.default_rng(0).normal(size=(20, 2, 64)) * np.array([[0.0], [1.0]])
    >>> _, checked = check_microphones(all_working((2,)), jnp.asarray(blocks), (2,), 16000)
    >>> checked.present[-1].tolist(), checked.after[-1].tolist()
    ([False, True], [[0.0, 1.0]])
    """
    seconds, preferences = blocks.shape[2] / sample_rate, jnp.asarray(_preferences(counts), float)
    samples, observed = split_missing(jax.lax.stop_gradient(blocks))
    complete = observed.all(axis=2)
    centred = jnp.where(complete[..., None], samples - samples[..., :1], 0)
    powers = centred.var(axis=2)
    dead = are_dead(powers, counts)
    faulty = jnp.stack([dead | copies(centred).any(axis=2), dead], axis=1)

    def update(past: CheckState, block: tuple[Array, Array]) -> tuple[CheckState, tuple]:
        faulty, loudest = block
        peak = jnp.maximum(loudest, past.peak * math.exp(-seconds / _PEAK_TIME))
        telling = (loudest > SILENCE) & (faulty | (past.absent == 0) | (loudest > _PAUSE * peak))
        rate = jnp.where(telling, -math.expm1(-seconds / _PATIENCE), 0.0)
        suspicion = past.suspicion + rate * (faulty.astype(float) - past.suspicion)
        absent = suspicion > jnp.where(past.absent > 0, _RESTORED, _ABSENT)

        ranks = jnp.where(absent[1:], preferences - 1.0, preferences)
        wanted = (ranks == ranks.max(axis=1, keepdims=True)).astype(float)
        distance = jnp.abs(wanted - past.shares).max(axis=1, keepdims=True)
        kept = 1 - seconds / _FADE / jnp.maximum(distance, seconds / _FADE)
        shares = wanted + jnp.where(kept > 1e-3, kept, 0) * (past.shares - wanted)
        now = CheckState(suspicion, absent.astype(float), shares, peak)
        return now, (absent[0], past.shares, shares)

    state = jax.lax.stop_gradient(state)
    state, (absent, before, after) = plain_loop(update, state, (faulty, powers.max(axis=1)))
    return state, Checked(complete & ~absent, before, after)


def are_dead(
    powers: Float[Array | np.ndarray, "time microphones"], counts: tuple[int, ...]
) -> Bool[Array | np.ndarray, "time microphones"]:
    """Whether each microphone is far below the others. Of a pair, one other is enough."""
    ears = np.repeat(np.arange(len(counts)), counts)
    margins = 10 ** (np.where(ears[:, None] == ears, AT_ONE_EAR, ACROSS_THE_HEAD) / 10)
    louder = powers[:, None] > powers[..., None] * margins[None].astype(powers.dtype)
    drowned = powers.max(axis=1, keepdims=True) > powers * 10 ** (ALONE / 10)
    return drowned | (louder.sum(axis=2) >= (2 if len(ears) > 2 else 1))


def copies(
    blocks: Float[Array | np.ndarray, "time microphones block"],
) -> Bool[Array | np.ndarray, "time microphones microphones"]:
    """Whether each microphone is a multiple of each earlier one.

    It compares the steps between samples, for the bass alone is much the same at two neighbours.
    """
    steps = blocks[..., 1:] - blocks[..., :-1]
    products = (steps[:, :, None] * steps[:, None]).sum(axis=3)
    sizes = (steps**2).sum(axis=2) ** 0.5
    is_alike = abs(products) > math.sqrt(1 - COPY) * sizes[..., None] * sizes[:, None]
    return is_alike & np.tri(blocks.shape[1], k=-1, dtype=bool)[None]


def _preferences(counts: tuple[int, ...]) -> Float[np.ndarray, "ears microphones"]:
    """Between 0 and 1, and highest for an ear's own microphones, front first."""
    ears, order = np.repeat(np.arange(len(counts)), counts), np.arange(sum(counts))
    is_other = np.arange(len(counts))[:, None] != ears
    return 1 - (1 + order + len(order) * is_other) / (2 * len(order) + 1)
