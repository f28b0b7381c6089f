"""The density of two microphones, as the autoregression that `Beamformer` writes down."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhear.core.inputs import split_missing
from jaxhear.core.numerics import matmul
from jaxhear.dsp.levels import SILENCE
from jaxhear.inference.predictive import student_surprise
from jaxhear.models.loco.blockwise import average, preceding, with_history

_ORDER = 8
_SIZE = 2 * (_ORDER + 1)

_FREEDOM = 4.0
"""The samples that the expected variance of a block is worth: speech starts without warning."""

_FLOOR = 1e-4
"""White noise, as a share of each microphone's power, that keeps the regression well posed."""


class PredictorState(NamedTuple):
    """What the predictor remembers.

    Attributes:
        history: The latest samples.
        moments: The running mean of z zᵀ, where z = [..., F[t-1], R[t-1], F[t], R[t]].
        weight: The running mean of 1, which undoes the start from zero.
    """

    history: Float[Array, "order 2"]
    moments: Float[Array, "size size"]
    weight: Float[Array, ""]


def unheard() -> PredictorState:
    """Silence."""
    return PredictorState(jnp.zeros((_ORDER, 2)), jnp.zeros((_SIZE, _SIZE)), jnp.zeros(()))


def score(
    state: PredictorState,
    blocks: Float[Array, "blocks size 2"],
    hop: float,
    memory: Float[Array, ""],
) -> tuple[PredictorState, Float[Array, " blocks"]]:
    """-ln p of each block of `hop` seconds, as the `memory` seconds before it predict it."""
    (samples, observed), size = split_missing(blocks), blocks.shape[1]
    history, frames = with_history(state.history, samples)
    z = jnp.concatenate([frames[:, lag : lag + size] for lag in range(_ORDER + 1)], axis=2)
    moments = average(state.moments, matmul(z.mT, z) / size, hop, memory)
    weights = average(state.weight, jnp.ones(len(blocks)), hop, memory)
    heard = preceding(state.weight, weights)[:, None, None]
    before = preceding(state.moments, moments) / jnp.where(heard > 0, heard, 1)
    energy = jax.vmap(_surprise)(before, z, observed)
    return PredictorState(history, moments[-1], weights[-1]), energy


def _surprise(
    moments: Float[Array, "n n"], z: Float[Array, "size n"], observed: Bool[Array, "size 2"]
) -> Float[Array, ""]:
    """Each row of the inverse Cholesky factor regresses an element of z on those before it."""
    root = jnp.linalg.cholesky(moments + jnp.eye(_SIZE) * (_FLOOR * moments + SILENCE))
    whiteners = jax.scipy.linalg.solve_triangular(
        root, jnp.eye(_SIZE)[:, -2:], trans="T", lower=True
    )
    sd = jnp.stack([root[-2, -2], root[-1, -1]])
    errors = matmul(z, whiteners * sd[None])
    return jax.vmap(student_surprise, (1, 0, None, 1))(errors, sd**2, _FREEDOM, observed).sum()
