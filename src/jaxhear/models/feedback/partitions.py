"""A path cut into partitions, and the overlap-save transforms that adapt it bin by bin."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxhear.dsp.convolution import pad_to
from jaxhear.dsp.filterbank import apply_gain, power
from jaxhear.dsp.framing import frame
from jaxhear.models.feedback.canceller import Canceller, Observation

MAX_PARTITIONS = 256


class PartitionedCanceller(Canceller):
    """A canceller that adapts in the frequency domain, on `partitions` of equal length."""

    sample_rate: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    taps: int = eqx.field(static=True)
    partitions: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    window_size: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not 1 <= self.partitions <= MAX_PARTITIONS or self.taps % self.partitions:
            raise ValueError(
                f"There must be 1 to {MAX_PARTITIONS} partitions of equal length, but got "
                f"{self.partitions} for {self.taps} taps. Shorten the path or lengthen the "
                "partitions."
            )

    @property
    def partition_size(self) -> int:
        """The taps in each partition."""
        return self.taps // self.partitions

    def _explained(
        self, variance: Float[Array, "partitions bins"], whitened: Float[Array, " played"]
    ) -> Float[Array, ""]:
        """The power of f * u, where each bin of f has zero mean and this `variance`."""
        size = self.partition_size + self.span
        spectra = jnp.fft.rfft(frame(whitened, size, self.partition_size)[::-1])
        return jnp.sum(variance * power(spectra)) / (size * spectra.shape[1])


class Spectra(NamedTuple):
    """Unnormalised DFTs.

    Attributes:
        path, loudspeaker: The paper's F and U, for each partition.
        error: Its E.
    """

    path: Complex[Array, "partitions bins"]
    loudspeaker: Complex[Array, "partitions bins"]
    error: Complex[Array, "1 bins"]


def transform(path: Float[Array, " taps"], evidence: Observation, partitions: int) -> Spectra:
    """All three in one call, at the size M = L + V of a partition plus the span of the errors."""
    length = len(path) // partitions
    size = length + len(evidence.error)
    rows = [
        pad_to(path.reshape(partitions, length), size),
        frame(evidence.whitened_loudspeaker, size, length)[::-1],
        jnp.pad(evidence.error, (length, 0))[None],
    ]
    spectra = jnp.fft.rfft(jnp.concatenate(rows))
    return Spectra(*jnp.split(spectra, [partitions, 2 * partitions]))


def correction(
    spectra: Spectra, step: Float[Array, "partitions bins"], taps: int, span: int
) -> Float[Array, " taps"]:
    """The taps of `step` conj(U) E."""
    return constrain(apply_gain(spectra.loudspeaker.conj() * spectra.error, step), taps, span)


def constrain(
    spectrum: Complex[Array, "partitions bins"], taps: int, span: int
) -> Float[Array, " taps"]:
    """The taps of `spectrum`, each partition cut to its own length (the paper's G¹⁰)."""
    length = taps // len(spectrum)
    return jnp.fft.irfft(spectrum, length + span)[:, :length].reshape(taps)


def paper_sizes(sample_rate: int, length: float, partitions: int, overlap: int) -> tuple[int, int]:
    """The taps, rounded up to fill the partitions, and the block size R = taps / (P γ)."""
    if partitions < 1 or overlap < 1:
        raise ValueError(
            f"`partitions` and `overlap` must be at least 1, but got {partitions} and {overlap}."
        )
    block_size = -(-round(length * sample_rate) // (partitions * overlap))
    return block_size * partitions * overlap, block_size
