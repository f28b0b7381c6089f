"""WOLA-LOCO: a Wiener gain on the beam, in a weighted overlap-add filter bank."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import Bounded
from jaxhear.core.driver import scan
from jaxhear.core.module import FloatLike, as_float
from jaxhear.dsp.filterbank import BankState, FilterBank, apply_gain, power
from jaxhear.inference.gaussian import LOG_2PI
from jaxhear.models.loco.beamformer import PAPER_RATE, Beam, Beamformer, BeamState
from jaxhear.models.loco.post_filter import (
    PAPER_FRAME,
    PostFilter,
    SpatialSpectra,
    SpectraState,
    beamformer_at,
    whole_blocks,
)


class WolaState(NamedTuple):
    """The memory of each stage.

    Attributes:
        beam, spectra: Of the beamformer, and of the spectra of speech and noise.
        bank, references: Of the filter bank, for the beam and for the signals behind the spectra.
    """

    beam: BeamState
    bank: BankState
    references: BankState
    spectra: SpectraState


class WolaOutput(NamedTuple):
    """What WOLA-LOCO makes of a block.

    Attributes:
        audio: The speech.
        gain: In each bin.
        beam: What the gain was applied to.
        free_energy: -ln p(the beam's frame | its spectra), for the block's share of the frame.
    """

    audio: Float[Array, "*time block"]
    gain: Float[Array, "*time bins"]
    beam: Beam
    free_energy: Float[Array, "*time"]


class WolaLOCO(PostFilter):
    """The beam times the gain speech / (speech + noise) in each bin: the Kalman LOCO's baseline.

    The free energy is Whittle's: each bin of the beam has the variance speech + noise. The frames
    overlap, so each counts for its new samples alone, and the sum is a composite likelihood.

    Args:
        sample_rate: In Hz.
        beamformer: One for that rate, in place of the default.
        frame: The seconds that are analysed.
        delay: The seconds at the end of each frame that are resynthesised.
        inferred, noise_scale, smoothing, memory: As for `KalmanLOCO`.

    >>> import jaxhear, numpy as np
    >>> jaxhear.process(WolaLOCO(16000), np.zeros((800, 2))).shape
    (800,)
    """

    beamformer: Beamformer
    spectra: SpatialSpectra
    bank: FilterBank

    _NOISE_SCALES: ClassVar = Bounded(1.5, 40.0)

    def __init__(
        self,
        sample_rate: int,
        *,
        beamformer: Beamformer | None = None,
        frame: float = 0.032,
        delay: float = 0.008,
        inferred: bool = True,
        noise_scale: FloatLike = 3.5,
        smoothing: FloatLike = 0.0034,
        memory: FloatLike = 0.33,
    ) -> None:
        self.beamformer = beamformer_at(sample_rate, beamformer)
        self.spectra = SpatialSpectra(inferred, *map(as_float, (noise_scale, smoothing, memory)))
        if delay > frame:
            raise ValueError(f"`delay` can be at most `frame`, {frame} s, but got {delay} s.")
        self.bank = FilterBank(
            sample_rate,
            frame=self.hop * whole_blocks(self.beamformer, frame, "frame"),
            hop=self.hop,
            delay=self.hop * whole_blocks(self.beamformer, delay, "delay"),
        )

    @classmethod
    def paper(cls, sample_rate: int = PAPER_RATE) -> "WolaLOCO":
        """The instantaneous Wiener filter of the two cardioids, on the paper's frames.

        Args:
            sample_rate: In Hz.

        Returns:
            The filter, on the paper's beam.
        """
        return cls(
            sample_rate,
            beamformer=Beamformer.paper(sample_rate),
            frame=PAPER_FRAME,
            delay=PAPER_FRAME,
            inferred=False,
            noise_scale=0.0,
            smoothing=1e-4,
        )

    @property
    def latency(self) -> int:
        return self.beamformer.latency + self.bank.latency

    def init(self) -> WolaState:
        bank = self.bank.init()._replace(offset=None)  # The beamformer has removed it.
        spectra = self.spectra.init(len(self.bank.frequencies))
        references = jax.tree.map(lambda silence: jnp.stack([silence, silence]), bank)
        return WolaState(self.beamformer.init(), bank, references, spectra)

    def cascade(
        self, state: WolaState, blocks: Float[Array, "blocks size 2"]
    ) -> tuple[WolaState, WolaOutput]:
        beam_state, beam = scan(self.beamformer, state.beam, blocks)
        analyse = jax.vmap(self.bank.analyse, in_axes=(0, 2), out_axes=(0, 1))
        references, frames = analyse(state.references, self.spectra.signals(beam))
        spectra_state, spectra = self.spectra(state.spectra, power(frames), self.hop)
        total = spectra.sources.sum(1)
        gain = spectra.sources[:, 0] / total
        if self.spectra.inferred:  # The first of the two signals is then the beam.
            bank, spectrum = state.bank, frames[:, 0]
        else:
            bank, spectrum = self.bank.analyse(state.bank, beam.audio)
        bank, audio = self.bank.synthesise(bank, apply_gain(spectrum, gain))
        whittle = (LOG_2PI + jnp.log(total) + power(spectrum) / total).mean(1) / 2
        whittle *= jnp.isfinite(blocks).all(-1).sum(1, dtype=whittle.dtype)
        output = WolaOutput(audio, gain, beam, whittle)
        return WolaState(beam_state, bank, references, spectra_state), output

    def replay(
        self, outputs: WolaOutput, blocks: Float[Array, "blocks size 2"]
    ) -> Float[Array, "blocks size"]:
        beam = self.beamformer.replay(outputs.beam, blocks)
        bank, spectrum = self.bank.analyse(self.init().bank, beam)
        return self.bank.synthesise(bank, apply_gain(spectrum, outputs.gain))[1]
