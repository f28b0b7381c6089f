"""The density of the samples that a suppressor hears, with each sample counted once.

Blocks do not overlap, and their cosine transform (DCT) is orthonormal, so the density of its
coefficients x is that of the samples. Each is steady noise, or more of what was just heard:

    x ~ 0.37 N(0, 0.9 noise) + 0.63 t₂(0, 0.5 recent + 0.12 noise)

`noise` is the suppressor's estimate at that frequency before the block came, and `recent` the mean
x² of the five nearest coefficients of the block before. t₂ is Student's t of 2 degrees of freedom
with this squared scale. The suppressor's estimate of the speech stays out: with it, the likeliest
model calls every changing noise speech. The constants are those with which a fit kept closest to
the default's sound, on 28 mixtures.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.core.module import OUTPUT_LOSS
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import SILENCE
from jaxhear.inference.predictive import (
    Tracked,
    nothing_tracked,
    student_surprise,
    tracked_surprise,
)
from jaxhear.models.logpower.suppressor import NoiseSuppressor

_STEADY_SHARE, _STEADY_SCALE = 0.37, 0.9
_FROM_RECENT, _FROM_NOISE = 0.5, 0.12
_NEIGHBOURS = 5
_VAGUE = 0.1
"""The degrees of freedom of a block's level at the start, after silence, and in or after a gap."""


class Forecast(NamedTuple):
    """The powers `noise` and `recent` for the next block. `recent` is zero if nothing is known."""

    noise: Float[Array, "*time block"]
    recent: Float[Array, "*time block"]


def initial_forecast(suppressor: Any, bank: FilterBank) -> Forecast | Tracked:
    """The state of `input_surprise` before the first block."""
    if not isinstance(suppressor, NoiseSuppressor):
        return nothing_tracked()
    return Forecast(*jnp.zeros((2, bank.block_size)))


def input_surprise(
    state: Forecast | Tracked,
    blocks: Float[Array, "time block"],
    suppression: Any,
    bank: FilterBank,
) -> tuple[Forecast | Tracked, Float[Array, " time"]]:
    """The next state, and -ln p(block | the past), given the suppressor's output for each block.

    Without a `NoiseSuppressor`, the density is that of `tracked_surprise`.
    """
    if isinstance(state, Tracked):
        return tracked_surprise(state, blocks, bank.sample_rate)
    samples, observed = split_missing(blocks)
    complete = observed.all(axis=1)
    powers = _dct(samples) ** 2
    padded = jnp.pad(powers, [(0, 0), (_NEIGHBOURS // 2,) * 2], mode="symmetric")
    recent = sum(padded[:, k : k + bank.block_size] for k in range(_NEIGHBOURS)) / _NEIGHBOURS
    noise = jnp.exp(suppression.noise[:, _nearest_bins(bank)]).mean(axis=1)
    after = Forecast(noise, jnp.where(complete[:, None], recent, 0))
    before = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs])[:-1], state, after)

    known = complete & (before.recent.mean(axis=1) > SILENCE)
    vague = jax.vmap(student_surprise, (0, None, None, 0))(samples, SILENCE, _VAGUE, observed)
    energies = jnp.where(known, _mixture_surprise(powers, before).sum(axis=1), vague)
    return jax.tree.map(lambda xs: xs[-1], after), energies


def unidentified_by_input(suppressor: Any) -> dict[str, str]:
    """All of a model's `suppressor` but the level at which its estimate of the noise settles."""
    if not isinstance(suppressor, NoiseSuppressor):
        return {"suppressor": OUTPUT_LOSS}
    paths = [f"noise.{field.name}" for field in dataclasses.fields(suppressor.noise)]
    paths += [field.name for field in dataclasses.fields(suppressor)]
    return {f"suppressor.{x}": OUTPUT_LOSS for x in paths if x not in ("noise", "noise.offset")}


def _mixture_surprise(powers: Float[Array, "*shape"], forecast: Forecast) -> Float[Array, "*shape"]:
    noise = forecast.noise + SILENCE
    root = jax.lax.rsqrt(2 * _STEADY_SCALE * noise)
    steady = root * jnp.exp(-powers * root**2) / math.sqrt(math.pi)
    scale = _FROM_RECENT * forecast.recent + _FROM_NOISE * noise
    changing = scale * jax.lax.rsqrt(2 * scale + powers) ** 3
    density = _STEADY_SHARE * steady + (1 - _STEADY_SHARE) * changing
    return -jnp.log(density + jnp.finfo(density.dtype).tiny)


def _dct(blocks: Float[Array, "time block"]) -> Float[Array, "time block"]:
    """By Makhoul's method. `jax.scipy.fft.dct` works out its phases anew for every block."""
    size = blocks.shape[1]
    spectra = jnp.fft.rfft(jnp.hstack([blocks[:, ::2], blocks[:, 1::2][:, ::-1]]))
    k = np.arange(spectra.shape[1])[None]
    phases = np.exp(-0.5j * np.pi * k / size) * np.sqrt(np.where(k, 2, 1) / size)
    spectra *= jnp.asarray(phases, spectra.dtype)
    return jnp.hstack([spectra.real, -spectra.imag[:, (size - 1) // 2 : 0 : -1]])


def _nearest_bins(bank: FilterBank) -> np.ndarray:
    """In each column, the bins of the bank that a coefficient of the block spans."""
    spacing = bank.fft_size / (2 * bank.block_size)
    centres, count = np.rint(np.arange(bank.block_size) * spacing).astype(int), round(spacing)
    return np.clip(centres + np.arange(count)[:, None] - count // 2, 0, bank.fft_size // 2)
