"""Processors that work by setting a gain in each bin of a filter bank."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.driver import scan
from jaxhear.core.filter import Filter
from jaxhear.core.inputs import split_missing
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import FilterBank, apply_gain, power

__all__ = ["SpectralProcessor", "apply_spectral_gains"]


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


def apply_spectral_gains(
    bank: FilterBank,
    stages: Sequence[Filter | None],
    state: Sequence[Any],
    blocks: Float[Array, "time block"],
) -> tuple[list[Any], Float[Array, "time block"], list[Any]]:
    """Let each stage in turn see the power in each frame, and apply the `gain` that it gives.

    Args:
        bank: Analyses the blocks, and resynthesises them.
        stages: None is a stage left out.
        state: The bank's, and then each stage's.
        blocks: One with a missing sample is a missing observation for the stages.

    Returns:
        The next state, the audio, and each stage's whole output.
    """
    blocks, observed = split_missing(blocks)
    bank_state, spectra = bank.analyse(state[0], blocks)
    states, outputs = [], []
    for stage, own in zip(stages, state[1:], strict=True):
        output = None
        if stage is not None:
            powers = jnp.where(observed.all(axis=1, keepdims=True), power(spectra), jnp.nan)
            own, output = scan(stage, own, powers)
            spectra = apply_gain(spectra, output.gain)
        states.append(own)
        outputs.append(output)
    bank_state, audio = bank.synthesise(bank_state, spectra)
    return [bank_state, *states], audio, outputs
