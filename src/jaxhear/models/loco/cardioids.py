"""The fixed filters that turn two microphones into equalised cardioids.

With z the delay of sound from one microphone to the other, the cardioids are front - z rear and
rear - z front, and their equaliser is E = 1 / (1 - z²). E is infinite at 0 Hz and wherever the
spacing is a multiple of half a wavelength. It therefore covers only the band between the first two
of those, and outside that band the front microphone stands in for the beam.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxhear.core.module import Module
from jaxhear.dsp.framing import frame
from jaxhear.models.loco.averaging import accumulate, preceding

SPEED_OF_SOUND = 343.0
DEFAULT_SPACING = 0.022
MAX_BLOCK_SIZE = 2048

_CORNERS = np.array([12.0, 3.0])
"""In Hz. The equaliser stops rising below the first, and falls to zero below the second."""


class Paths(NamedTuple):
    """Each microphone as it is and through E and z E, and the front one outside E's band."""

    plain: Float[Array, "blocks size 2"]
    direct: Float[Array, "blocks size 2"]
    delayed: Float[Array, "blocks size 2"]
    outside: Float[Array, "blocks size"]

    def cardioids(self, gain: Float[Array, "blocks #size"]) -> tuple[Array, Array]:
        """The front and the back cardioid, once the rear microphone is scaled by `gain`."""
        front = self.direct[..., 0] - gain * self.delayed[..., 1]
        return front, gain * self.direct[..., 1] - self.delayed[..., 0]


class CardioidState(NamedTuple):
    """The integrator's two modes, and the recent samples before and after it."""

    modes: Float[Array, "2 2"]
    plain: Float[Array, "latency 2"]
    integrated: Float[Array, "past 2"]


class CardioidFilters(Module):
    """E and z E, as a leaky integrator followed by short fractional-delay filters."""

    sample_rate: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not 8000 <= self.sample_rate <= 192000:
            raise ValueError(f"`sample_rate` must be 8000 to 192000 Hz, not {self.sample_rate}.")
        if not 1 <= self.block_size <= MAX_BLOCK_SIZE:
            raise ValueError(
                f"A block must be 1 to {MAX_BLOCK_SIZE} samples, not {self.block_size}."
            )
        if not 0.002 <= self.spacing <= 0.1:
            raise ValueError(f"`spacing` must be 0.002 to 0.1 metres, not {self.spacing}.")

    @property
    def latency(self) -> int:
        """Half the length of the fractional-delay filters."""
        return round(max(0.0005, 7 * self.spacing / SPEED_OF_SOUND) * self.sample_rate)

    def init(self) -> CardioidState:
        """Silence."""
        return CardioidState(*(jnp.zeros((n, 2)) for n in (2, self.latency, 2 * self.latency)))

    def __call__(
        self, state: CardioidState, blocks: Float[Array, "blocks size 2"]
    ) -> tuple[CardioidState, Paths]:
        """Filter whole blocks, by matrix products: only the two modes are left to recur."""
        count, size, _ = blocks.shape
        integrator = _integrator(self.sample_rate, size)
        within, into_modes, from_modes, decay = (jnp.asarray(m, blocks.dtype) for m in integrator)
        modes = accumulate(state.modes, _product(into_modes, blocks), decay[:, None])
        integrated = _product(within, blocks) + _product(from_modes, preceding(state.modes, modes))
        integrated = jnp.concatenate([state.integrated, integrated.reshape(-1, 2)])

        delays = jnp.asarray(
            _delays(self.sample_rate, self.spacing, self.latency, size), blocks.dtype
        )
        filtered = _product(delays, frame(integrated, size + 2 * self.latency, size))
        direct, delayed, twice_delayed = jnp.split(filtered, 3, axis=1)

        samples = jnp.concatenate([state.plain, blocks.reshape(-1, 2)])
        plain = samples[: count * size].reshape(blocks.shape)
        outside = (plain - direct + twice_delayed)[..., 0]
        state = CardioidState(modes[-1], samples[count * size :], integrated[count * size :])
        return state, Paths(plain, direct, delayed, outside)


def _product(
    matrix: Float[Array, "rows size"], blocks: Float[Array, "blocks size 2"]
) -> Float[Array, "blocks rows 2"]:
    return jnp.einsum("rs,bsm->brm", matrix, blocks, precision="highest")


def _integrator(sample_rate: int, size: int) -> tuple[np.ndarray, ...]:
    """(1 - q) / (1 - p₁ q)(1 - p₂ q), with q a delay of one sample, as matrices over a block."""
    poles = np.exp(-2 * np.pi * _CORNERS / sample_rate)
    residues = (poles - 1) / (poles - poles[::-1])
    powers = poles[None] ** np.arange(size + 1)[:, None]
    within = np.tril(scipy.linalg.toeplitz(powers[:-1] @ residues))
    return within, powers[-2::-1].T, powers[1:] * residues, powers[-1]


@functools.lru_cache(8)
def _delays(sample_rate: int, spacing: float, latency: int, size: int) -> np.ndarray:
    """What E, z E and z² E leave once the integrator is taken out, as stacked convolutions."""
    delay = spacing / SPEED_OF_SOUND * sample_rate
    omega = np.pi * (np.arange(16 * latency) + 0.5) / (16 * latency)
    edge = np.pi / max(delay, 1)
    band = np.sin(np.pi / 2 * np.clip((edge - omega) / (0.4 * edge), 0, 1)) ** 2
    z = np.exp(-1j * np.minimum(omega, 0.999 * edge) * delay)
    wanted = band * (1 - np.exp(-1j * omega)) / (1 - z**2) * z ** np.arange(3)[:, None]
    basis = np.exp(-1j * np.outer(np.arange(-latency, latency + 1), omega))
    weight = 1 / np.minimum(omega, edge)  # The integrator magnifies errors by this much.
    basis, wanted = (np.hstack([(m * weight).real, (m * weight).imag]).T for m in (basis, wanted))
    taps = np.linalg.solve(basis.T @ basis, basis.T @ wanted).T
    return np.vstack(
        [scipy.linalg.convolution_matrix(h, size + 2 * latency, "valid") for h in taps]
    )
