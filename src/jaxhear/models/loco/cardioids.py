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
import scipy
from jaxtyping import Array, Float

from jaxhear.core.module import Module
from jaxhear.core.numerics import matmul
from jaxhear.dsp.envelope import accumulate, preceding
from jaxhear.dsp.framing import delay, with_history

SPEED_OF_SOUND = 343.0
DEFAULT_SPACING = 0.02
MAX_BLOCK_SIZE = 2048

_CORNERS = np.array([[16.0, 4.0], [90.0, 50.0]])
"""In Hz, where an integrator stops rising and where it falls: for E, and for the low band."""


class Paths(NamedTuple):
    """The microphones through each of the fixed filters.

    Attributes:
        plain, low: Each as it is, and in the low band.
        direct, delayed: Each through E, and through z E.
        outside: The front one, outside the band of E.
    """

    plain: Float[Array, "blocks size 2"]
    low: Float[Array, "blocks size 2"]
    direct: Float[Array, "blocks size 2"]
    delayed: Float[Array, "blocks size 2"]
    outside: Float[Array, "blocks size"]

    def cardioids(
        self,
        gain: Float[Array, "blocks #size"] | float = 1.0,
        leak: Float[Array, "blocks #size"] | float = 0.0,
    ) -> tuple[Float[Array, "blocks size"], Float[Array, "blocks size"]]:
        """The front and the back cardioid, with the rear microphone scaled by `gain`.

        Taking `leak` of each from the other makes them those of a spacing that is
        (1 - leak) / (1 + leak) times the nominal one.
        """
        front = self.direct[..., 0] - gain * self.delayed[..., 1]
        back = gain * self.direct[..., 1] - self.delayed[..., 0]
        return (front - leak * back) / (1 - leak), (back - leak * front) / (1 - leak)


class CardioidState(NamedTuple):
    """What the fixed filters remember.

    Attributes:
        modes: The state of both integrators.
        plain, integrated: The latest samples, before and after the integrator of E.
    """

    modes: Float[Array, "4 2"]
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
        return round(max(0.0005 * self.sample_rate, 7 * self._travel))

    @property
    def hop(self) -> float:
        """The seconds in a block."""
        return self.block_size / self.sample_rate

    def responses(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """z, and how far E applies from 0 to 1, in the bins of a real FFT that it covers."""
        z, band = _delay_and_band(2 * np.pi * np.fft.rfftfreq(size), self._travel)
        return z[band > 0], band[band > 0]

    def init(self) -> CardioidState:
        """Silence."""
        return CardioidState(*(jnp.zeros((n, 2)) for n in (4, self.latency, 2 * self.latency)))

    def __call__(
        self, state: CardioidState, blocks: Float[Array, "blocks size 2"]
    ) -> tuple[CardioidState, Paths]:
        """Filter whole blocks, by matrix products: only the modes are left to recur."""
        rate, size = self.sample_rate, self.block_size
        within, into_modes, from_modes, decay = _integrators(rate, size)
        fractional = _delays(self._travel, self.latency, size)
        decays = jnp.asarray(decay[:, None], float)
        modes = accumulate(state.modes, _product(into_modes, blocks), decays)
        integrated = _product(within, blocks) + _product(from_modes, preceding(state.modes, modes))
        integrated, low = jnp.split(integrated, 2, axis=1)
        recent, frames = with_history(state.integrated, integrated)
        direct, delayed, twice_delayed = jnp.split(_product(fractional, frames), 3, axis=1)
        waiting, plain = delay(state.plain, blocks)
        outside = (plain - direct + twice_delayed)[..., 0]
        paths = Paths(plain, low, direct, delayed, outside)
        return CardioidState(modes[-1], waiting, recent), paths

    @property
    def _travel(self) -> float:
        """The samples that sound takes from one microphone to the other."""
        return self.spacing / SPEED_OF_SOUND * self.sample_rate


def _product(
    matrix: Float[np.ndarray, "rows size"], blocks: Float[Array, "blocks size 2"]
) -> Float[Array, "blocks rows 2"]:
    return matmul(blocks.mT, matrix.T).mT


def _integrators(sample_rate: int, size: int) -> tuple[np.ndarray, ...]:
    """Both leaky integrators, (1 - q) / (1 - p₁ q)(1 - p₂ q) for a delay q, as block matrices."""
    poles = np.exp(-2 * np.pi * _CORNERS / sample_rate)
    residues = (poles - 1) / (poles - poles[:, ::-1])
    powers = poles[:, None] ** np.arange(size + 1)[None, :, None]
    terms = powers * residues[:, None]
    within = np.vstack([np.tril(scipy.linalg.toeplitz(h)) for h in terms[:, :-1].sum(-1)])
    into_modes = np.hstack(list(powers[:, -2::-1])).T
    return within, into_modes, scipy.linalg.block_diag(*terms[:, 1:]), powers[:, -1].ravel()


def _delay_and_band(omega: np.ndarray, travel: float) -> tuple[np.ndarray, np.ndarray]:
    edge = np.pi / max(travel, 1)
    band = np.sin(np.pi / 2 * np.clip((edge - omega) / (0.4 * edge), 0, 1)) ** 2
    return np.exp(-1j * np.minimum(omega, 0.999 * edge) * travel), band


@functools.lru_cache(8)
def _delays(travel: float, latency: int, size: int) -> np.ndarray:
    """What E, z E and z² E leave once the integrator is taken out, as stacked convolutions."""
    omega = np.pi * (np.arange(16 * latency) + 0.5) / (16 * latency)
    z, band = _delay_and_band(omega, travel)
    wanted = band * (1 - np.exp(-1j * omega)) / (1 - z**2) * z ** np.arange(3)[:, None]
    basis = np.exp(-1j * np.outer(np.arange(-latency, latency + 1), omega))
    weight = 1 / np.minimum(omega, np.pi / travel)  # The integrator magnifies errors by this much.
    basis, wanted = (np.hstack([(m * weight).real, (m * weight).imag]).T for m in (basis, wanted))
    taps = np.linalg.solve(basis.T @ basis, basis.T @ wanted).T
    return np.vstack(
        [scipy.linalg.convolution_matrix(h, size + 2 * latency, "valid") for h in taps]
    )
