"""A pair of hearing aids that work as one device."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.aid.binaural_state import BinauralOutput, BinauralStages, BinauralState
from jaxhear.aid.evidence import summed_energy, unidentified_stages
from jaxhear.aid.hearing_aid import Choice, HearingAid
from jaxhear.aid.linking import init_ears, limit_ears, louder_ear, scan_ears
from jaxhear.core.driver import advance, scan
from jaxhear.core.filter import Filter
from jaxhear.core.identifiability import Needs
from jaxhear.core.inputs import checked_count, split_missing
from jaxhear.core.module import FloatLike
from jaxhear.core.processor import Processor
from jaxhear.dsp.filterbank import FilterBank, apply_gain, power
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.dsp.limiter import DEFAULT_LIMIT, Limiter
from jaxhear.dsp.offset import Offset, remove_offset
from jaxhear.dsp.spectral import SpectralProcessor
from jaxhear.models.feedback import CancellerInput
from jaxhear.models.hlc import Audiogram, Ears, HearingLoss
from jaxhear.models.logpower import NoiseSuppressor
from jaxhear.models.scene import SceneModel
from jaxhear.models.scene.model import MAX_MICROPHONES

__all__ = ["BinauralAid"]

ATTENUATION_AFTER_SCENE = 15.0
"""The `max_attenuation` in dB of the default suppressor, where a scene model comes before it."""


class BinauralAid(SpectralProcessor):
    """Hearing aids for both ears that share their microphones, with 8 ms of delay.

    The input has the left ear's microphones, front first, and then the right ear's. The output has
    the left ear and the right. Noise reduction, compression and limiting are linked, which keeps
    the level difference between the ears.

    Each stage is True for the default, False for none, or your own `Filter`. The free energy is
    the sum of the stages' own, at every microphone and ear, and each is in the output's `stages`.
    A plain `fit` moves only the default canceller's `drift`.

    Args:
        hearing: `Ears`, or one audiogram or loss for both. An ear that is None is not aided: it
            gets its front microphone, through the limiter alone.
        sample_rate: In Hz.
        rule: For the default compensation, as in a `Compensator`.
        microphones: From 1 to 3 at the left ear and at the right, or one number for both.
        canceller: As in a `HearingAid`. Each microphone runs a copy, for its own ear's loudspeaker.
        scene: Takes the spectra of `FilterBank(sample_rate)` in the shape (microphones, bins), and
            gives the `spectra` of the talker ahead, (2, bins). Without one, each ear uses its
            front microphone.
        suppressor, shift: As in a `HearingAid`. Each gives one gain for both ears.
        compensation: As in a `HearingAid`, or `Ears` with a stage for each. Both see the power at
            the louder ear.
        limit: The level in dB SPL that no output sample passes.
        reference_level: The level in dB SPL of an RMS of 1, in and out.

    >>> import jaxhear, numpy as np
    >>> ears = jaxhear.Ears(*map(jaxhear.Audiogram.standard, ("N3", "S2")))
    >>> aid = jaxhear.BinauralAid(ears, 16000, microphones=(3, 2))
    >>> aid.sample_shape, aid.output_shape
    ((5,), (2,))
    """

    canceller: Filter | None
    scene: Filter | None
    suppressor: Filter | None
    compensation: Ears | None
    shift: Filter | None
    limiter: Limiter
    bank: FilterBank
    microphones: tuple[int, int] = eqx.field(static=True)

    def __init__(
        self,
        hearing: Ears | Audiogram | HearingLoss | None,
        sample_rate: int,
        *,
        rule: str = "restoration",
        microphones: Any = (3, 3),
        canceller: Choice = True,
        scene: Choice = True,
        suppressor: Choice = True,
        compensation: Choice | Ears = True,
        shift: Choice = True,
        limit: FloatLike = DEFAULT_LIMIT,
        reference_level: FloatLike = REFERENCE_LEVEL,
    ) -> None:
        self.microphones, self.bank = _counts(microphones), FilterBank(sample_rate)
        self.scene = SceneModel(self.bank, self.microphones) if scene is True else scene or None
        if suppressor is True and self.scene is not None:
            suppressor = NoiseSuppressor(self.bank, max_attenuation=ATTENUATION_AFTER_SCENE)
        shared: dict[str, Any] = {"canceller": canceller, "suppressor": suppressor, "shift": shift}
        shared |= {"rule": rule, "limit": limit, "reference_level": reference_level}
        left, right = (
            None
            if ear is None and hearing is not None and own is not False
            else HearingAid(ear, sample_rate, compensation=own, **shared)
            for ear, own in zip(_both(hearing), _both(compensation), strict=True)
        )
        if (aid := left or right) is None:
            raise ValueError("Neither ear has an audiogram.")
        self.canceller, self.suppressor = aid.canceller, aid.suppressor
        self.shift, self.limiter = aid.shift, aid.limiter
        stages = Ears(left and left.compensation, right and right.compensation)
        self.compensation = stages if stages.measured() else None

    def __check_init__(self) -> None:
        if self.microphones != _counts(self.microphones):
            raise ValueError(f"`microphones` must be a pair, not {self.microphones}.")
        if isinstance(self.scene, Processor):
            name = type(self.scene).__name__
            raise ValueError(f"The scene must take spectra and give them, but {name} takes audio.")
        stages = self.stages._asdict()
        ears = stages.pop("compensation") or Ears(None, None)
        stages |= {f"{side} compensation": stage for side, stage in ears.measured().items()}
        for name, stage in stages.items():
            for setting in ("sample_rate", "block_size", "bank", "microphones"):
                if getattr(stage, setting, ours := getattr(self, setting)) != ours:
                    raise ValueError(f"The {name} must have the aid's {setting}, {ours}.")

    @property
    def stages(self) -> BinauralStages:
        return BinauralStages(*(getattr(self, name) for name in BinauralStages._fields))

    @property
    def hearing(self) -> Ears:
        """Each ear's audiogram or loss, where its compensation has one."""
        return Ears(*(getattr(stage, "hearing", None) for stage in _both(self.compensation)))

    @property
    def reference_level(self) -> Float[Array, ""]:
        return self.limiter.reference_level

    @property
    def channels(self) -> int:
        return sum(self.microphones)

    @property
    def output_channels(self) -> int:
        return 2

    @property
    def nearest_outputs(self) -> tuple[int, ...]:
        return (0,) * self.microphones[0] + (1,) * self.microphones[1]

    @property
    def cheap_step(self) -> bool:
        return self.canceller is not None

    def unidentified(self) -> Needs:
        return unidentified_stages(self)

    def init(self) -> BinauralState:
        canceller, scene, suppressor, shift = (
            None if stage is None else stage.init()
            for stage in (self.canceller, self.scene, self.suppressor, self.shift)
        )
        bank = self.bank.init()._replace(offset=None)
        canceller, analysis, offsets = _copies(
            (canceller, bank, Offset(*jnp.zeros(3))), self.channels
        )
        limiter, synthesis, silence = _copies(
            (self.limiter.init(), bank, jnp.zeros(self.block_size)), 2
        )
        compensation = self.compensation and init_ears(self.compensation)
        stages = BinauralStages(canceller, scene, suppressor, compensation, shift, limiter)
        return BinauralState(stages, analysis, synthesis, silence, offsets)

    def step(
        self, state: BinauralState, block: Float[Array, "block microphones"]
    ) -> tuple[BinauralState, BinauralOutput]:
        state, outputs = self._blocks(state, block[None])
        return state, jax.tree.map(lambda x: x[0], outputs)

    def fast_scan(self, state: BinauralState, blocks: Float[Array, "time block ..."]) -> Any:
        """Without a canceller nothing feeds back, so each stage can take all the blocks at once."""
        return self._blocks(state, blocks) if self.canceller is None else NotImplemented

    @property
    def _unaided(self) -> list[int]:
        """The ears that have no compensation, where the other has."""
        stages = _both(self.compensation) if self.compensation else ()
        return [ear for ear, stage in enumerate(stages) if stage is None]

    def _blocks(
        self, state: BinauralState, blocks: Float[Array, "time block microphones"]
    ) -> tuple[BinauralState, BinauralOutput]:
        """Any number of steps, or with a canceller one."""
        samples, observed = split_missing(blocks.transpose(0, 2, 1))
        offsets, signals = _each(remove_offset, state.offsets, samples, self.sample_rate)
        state, cancelled = state._replace(offsets=offsets), None
        if (canceller := self.canceller) is not None:
            aided = [0 * x if e in self._unaided else x for e, x in enumerate(state.loudspeakers)]
            played = jnp.stack([aided[ear] for ear in self.nearest_outputs])
            heard = CancellerInput(jnp.where(observed, signals, jnp.nan)[0], played)
            own, cancelled = jax.vmap(lambda *x: advance(canceller, *x))(
                state.stages.canceller, heard
            )
            state = state._replace(stages=state.stages._replace(canceller=own))
            cancelled = jax.tree.map(lambda x: x[None], cancelled)
            signals = jnp.where(observed, cancelled.audio, 0)
        state, outputs = self._forward(state, signals, observed.all(axis=2))
        audio = outputs.limiter.audio.transpose(0, 2, 1)
        outputs = outputs._replace(canceller=cancelled)
        return state, BinauralOutput(audio, outputs, summed_energy(outputs))

    def _forward(
        self, state: BinauralState, signals: Float[Array, "time microphones block"], complete: Array
    ) -> tuple[BinauralState, BinauralStages]:
        """The path from the microphones, less their feedback, to the loudspeakers."""
        states, outputs = state.stages._asdict(), dict.fromkeys(BinauralStages._fields)

        def run(name: str, xs: Array, loop: Any = scan) -> Any:
            states[name], outputs[name] = loop(getattr(self, name), states[name], xs)
            return outputs[name]

        analysis, spectra = _each(self.bank.analyse, state.analysis, signals)
        fronts = slice(0, self.microphones[0] + 1, self.microphones[0])
        ears = unaided = spectra[:, fronts]
        heard = complete[:, fronts if self.scene is None else slice(None)].any(1, keepdims=True)
        if self.scene is not None:
            ears = run("scene", jnp.where(complete[..., None], spectra, jnp.nan)).spectra
        if self.suppressor is not None:
            mean = jnp.where(heard, power(ears).mean(axis=1), jnp.nan)
            ears = apply_gain(ears, run("suppressor", mean).gain[:, None])
        louder, gains = louder_ear(ears), jnp.ones_like(ears)
        if self.compensation is not None:
            each = _both(run("compensation", jnp.where(heard, louder, jnp.nan), scan_ears))
            unity = gains[:, 0]
            gains = jnp.stack([unity if x is None else apply_gain(unity, x.gain) for x in each], 1)
            ears *= gains
        if self.shift is not None:
            amplified = jnp.where(heard, louder_ear(ears), jnp.nan)
            ears = apply_gain(ears, run("shift", amplified).gain[:, None])
        for ear in self._unaided:
            ears = ears.at[:, ear].set(unaided[:, ear])

        synthesis, audio = _each(self.bank.synthesise, state.synthesis, ears)
        states["limiter"], limited = limit_ears(
            self.limiter, states["limiter"], audio, louder, gains
        )
        state = state._replace(
            stages=BinauralStages(**states),
            analysis=analysis,
            synthesis=synthesis,
            loudspeakers=limited.audio[-1],
        )
        return state, BinauralStages(**outputs)._replace(limiter=limited)


def _counts(microphones: Any) -> tuple[int, int]:
    pair = microphones if isinstance(microphones, tuple | list) else (microphones,) * 2
    if len(pair) != 2:
        raise ValueError(f"`microphones` is one number, or one for each ear, not {microphones}.")
    left, right = (checked_count("microphones", count, MAX_MICROPHONES) for count in pair)
    return left, right


def _both(either: Any) -> tuple[Any, Any]:
    return (either.left, either.right) if isinstance(either, Ears) else (either, either)


def _copies(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.stack([x] * count), tree)


def _each(function: Any, states: Any, xs: Array, *settings: Any) -> tuple[Any, Array]:
    """`function(state, xs, *settings)` for each channel, which is the second axis of `xs`."""
    return jax.vmap(lambda *x: function(*x, *settings), (0, 1), (0, 1))(states, xs)
