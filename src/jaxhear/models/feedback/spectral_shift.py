"""The frequency shift for a device that already has a filter bank."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.models.feedback.shift import DEFAULT_CROSSOVER, DEFAULT_SHIFT, check_shift

__all__ = ["Rotation", "SpectralShift"]


class Rotation(NamedTuple):
    """A `SpectralShift`'s output.

    Attributes:
        gain: The complex gain of each bin.
        free_energy: Zero, for a shift observes nothing.
    """

    gain: Complex[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class SpectralShift(Filter):
    """Moves everything above `crossover` Hz up by `shift` Hz, by turning those bins frame by frame.

    Unlike `FrequencyShift` it adds no group delay. The phase moves in steps, which leaves sidebands
    at the frame rate: 36 dB down for the defaults, and higher for a larger shift.

    Args:
        bank: The device's filter bank.
        shift, crossover: In Hz.

    >>> import jaxhear, numpy as np
    >>> aid = jaxhear.HearingAid(
    ...     None, 8000, canceller=False, suppressor=False, compensation=False,
    ...     shift=SpectralShift(FilterBank(8000)),
    ... )
    >>> tone = np.sin(2 * np.pi * 2000 * np.arange(8000) / 8000)
    >>> int(np.abs(np.fft.rfft(jaxhear.process(aid, tone))).argmax())
    2010
    """

    bank: FilterBank
    shift: float = eqx.field(static=True, default=DEFAULT_SHIFT, kw_only=True)
    crossover: float = eqx.field(static=True, default=DEFAULT_CROSSOVER, kw_only=True)

    def __check_init__(self) -> None:
        check_shift(self.shift, self.crossover, self.bank.sample_rate)

    def init(self) -> Float[Array, ""]:
        return jnp.zeros(())

    def step(
        self, turns: Float[Array, ""], power: Float[Array, " bins"]
    ) -> tuple[Float[Array, ""], Rotation]:
        rising = np.clip(2 * self.bank.frequencies / self.crossover - 1.5, 0, 1)
        shifted, angle = jnp.asarray(np.sin(np.pi / 2 * rising) ** 2, float), 2 * jnp.pi * turns
        gain = jax.lax.complex(1 + shifted * (jnp.cos(angle) - 1), shifted * jnp.sin(angle))
        turns += self.shift * self.bank.hop
        return turns - jnp.round(turns), Rotation(gain, jnp.zeros(()))

    def check(self, xs: PyTree) -> None:
        require_step_shape(self, xs, self.bank.frequencies.shape)
