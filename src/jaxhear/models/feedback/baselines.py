"""The gradient-descent cancellers that the paper compares with."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, UNIT_INTERVAL
from jaxhear.core.identifiability import Needs
from jaxhear.core.loops import inner_loop
from jaxhear.core.module import FloatLike, as_float, parameter
from jaxhear.dsp.filterbank import power
from jaxhear.models.feedback.canceller import LOOP_LOSS, Canceller, Observation, Update
from jaxhear.models.feedback.partitions import PaperCanceller

__all__ = ["FDAF", "NLMS"]

_LARGEST_TAP = 1e3
_STEP = ("step_size", "regularisation")


class FDAF(PaperCanceller):
    """PEM-FDAF, with several `partitions` PEM-PBFDAF, and with `order=0` the plain FDAF.

        F(κ+1) = F(κ) + G¹⁰ μ conj(U) E / (δ + |U|²)    (Bernardi et al. 2017, eq. 73)

    Args:
        sample_rate, length, partitions, overlap, order, window: As for `FDKF`.
        step_size, regularisation: μ and δ.
        smoothing: The share of |U|² that is kept from block to block. Zero gives the equation as
            printed, which can diverge, so the taps are bounded.
    """

    step_size: Float[Array, ""] = parameter(UNIT_INTERVAL)
    regularisation: Float[Array, ""] = parameter(POSITIVE)
    smoothing: Float[Array, ""] = parameter(UNIT_INTERVAL)

    def __init__(
        self,
        sample_rate: int,
        *,
        length: float = 0.005,
        partitions: int = 1,
        overlap: int = 1,
        order: int = 14,
        window: float = 0.01,
        step_size: FloatLike = 0.01,
        regularisation: FloatLike = 5e-5,
        smoothing: FloatLike = 0.9,
    ) -> None:
        super().__init__(sample_rate, length, partitions, overlap, order, window)
        self.step_size, self.regularisation = as_float(step_size), as_float(regularisation)
        self.smoothing = as_float(smoothing)

    def unidentified(self) -> Needs:
        return super().unidentified() | dict.fromkeys((*_STEP, "smoothing"), LOOP_LOSS)

    def init_adaptation(self) -> Float[Array, "partitions bins"]:
        return jnp.zeros((self.partitions, self.span + 1))

    def adapt(
        self,
        path: Float[Array, " taps"],
        played: Float[Array, "partitions bins"],
        evidence: Observation,
    ) -> Update:
        spectra = self.transform(path, evidence.whitened_loudspeaker, evidence.error)
        played = self.smoothing * played + (1 - self.smoothing) * power(spectra.loudspeaker)
        step = self.step_size / (self.regularisation + played)
        path += self.constrain(spectra.correction(step))
        return Update(jnp.clip(path, -_LARGEST_TAP, _LARGEST_TAP), played)


class NLMS(Canceller):
    """Normalised least mean squares, and with an `order` above zero PEM-AFROW.

        f(t+1) = f(t) + μ u(t) e(t) / (δ + |u(t)|²)

    The path moves at every sample. For PEM-AFROW, u and e are whitened by a predictor that is
    fitted once in each block, to the output that the path at the start of the block would give.
    That suits feedback, where the wanted sound is the louder. With an echo alone the predictor is
    fitted to the echo, and takes away the frequencies where the path is strong. One step size
    serves all frequencies, so those are hardly learned: use `order=0` or `FDKF` there.

    Args:
        sample_rate, length, order, window: As for `FDKF`.
        block_size: In samples, by default as many as the path has.
        step_size, regularisation: μ and δ.
    """

    sample_rate: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    taps: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    window_size: int = eqx.field(static=True)
    step_size: Float[Array, ""] = parameter(UNIT_INTERVAL)
    regularisation: Float[Array, ""] = parameter(POSITIVE)

    def __init__(
        self,
        sample_rate: int,
        *,
        length: float = 0.005,
        block_size: int | None = None,
        order: int = 0,
        window: float = 0.01,
        step_size: FloatLike = 0.005,
        regularisation: FloatLike = 5e-5,
    ) -> None:
        self.sample_rate, self.order = sample_rate, order
        self.taps, self.window_size = round(length * sample_rate), round(window * sample_rate)
        self.block_size = self.taps if block_size is None else block_size
        self.step_size, self.regularisation = as_float(step_size), as_float(regularisation)

    @classmethod
    def paper(cls, sample_rate: int = 16000, **settings: Any) -> "NLMS":
        """The paper's settings, which are the defaults. Its PEM-AFROW has `order=14`."""
        return cls(sample_rate, **settings)

    def unidentified(self) -> Needs:
        return super().unidentified() | dict.fromkeys(_STEP, LOOP_LOSS)

    def init_adaptation(self) -> None:
        return None

    def adapt(self, path: Float[Array, " taps"], adaptation: None, evidence: Observation) -> Update:
        newest_first = jnp.stack([evidence.whitened_loudspeaker, evidence.loudspeaker])[:, ::-1]

        def each_sample(moved: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
            age, error = sample
            whitened, played = jax.lax.dynamic_slice_in_dim(newest_first, age, self.taps, axis=1)
            error -= jnp.sum(moved * whitened)
            step = self.step_size / (self.regularisation + jnp.sum(whitened**2))
            return moved + step * error * whitened, jnp.sum(moved * played)

        samples = jnp.arange(self.block_size)[::-1], evidence.error
        moved, further_feedback = inner_loop(each_sample, jnp.zeros_like(path), samples)
        return Update(path + moved, None, further_feedback)
