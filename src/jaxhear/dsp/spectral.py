"""Processors that work by setting a gain in each bin of a filter bank."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.filter import Filter
from jaxhear.core.inputs import split_missing
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import BankState, FilterBank, apply_gain, power


class SpectralProcessor(Processor):
    """A `Processor` that keeps the time of its `bank`."""

    if TYPE_CHECKING:

        @property
        def bank(self) -> FilterBank: ...
    else:
        bank: eqx.AbstractVar[FilterBank]

    @property
    def sample_rate(self) -> int:
        return self.bank.sample_rate

    @property
    def block_size(self) -> int:
        return self.bank.block_size

    @property
    def latency(self) -> int:
        return self.bank.latency


def through_gains(
    bank: FilterBank,
    stage: Filter,
    state: tuple[BankState, Any],
    blocks: Float[Array, "time block"],
) -> tuple[tuple[BankState, Any], Float[Array, "time block"], Any]:
    """Apply the `gain` that `stage` gives for each frame's power. Also returns its whole output.

    A block with a missing sample is a missing observation for the stage.
    """
    blocks, observed = split_missing(blocks)
    bank_state, spectra = bank.analyse(state[0], blocks)
    powers = jnp.where(observed.all(axis=1, keepdims=True), power(spectra), jnp.nan)
    stage_state, outputs = stage.scan(state[1], powers)
    bank_state, audio = bank.synthesise(bank_state, apply_gain(spectra, outputs.gain))
    return (bank_state, stage_state), audio, outputs
