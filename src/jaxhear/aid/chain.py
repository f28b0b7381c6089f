"""The chain of stages from the microphones to the loudspeakers, for one ear or two.

Compression and limiting keep the level difference between the ears, by one principle: each ear
applies its own settings to the sound at the louder ear.
"""

import abc
import functools
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import GetAttrKey
from jaxtyping import Array, Complex, Float

from jaxhear.aid.microphones import Checked, CheckState, all_working, check_microphones
from jaxhear.aid.programme import Programme, ProgrammeState, Setting
from jaxhear.core.driver import advance, scan
from jaxhear.core.filter import Filter
from jaxhear.core.identifiability import Needs, of_stage
from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import Loop, plain_loop
from jaxhear.core.module import OUTPUT_LOSS
from jaxhear.core.processor import Processor
from jaxhear.core.summary import summary
from jaxhear.dsp.filterbank import BankState, SpectralProcessor, apply_gain, power
from jaxhear.dsp.framing import delay
from jaxhear.dsp.levels import REFERENCE_LEVEL, SILENCE, db_to_power
from jaxhear.dsp.limiter import Limited, Limiter
from jaxhear.dsp.offset import Offset, remove_offset, remove_offsets
from jaxhear.models.feedback import CancellerInput
from jaxhear.models.feedback.canceller import LOOP_LOSS
from jaxhear.models.hlc import Ears
from jaxhear.models.hlc.gain_filter import PREFERENCES
from jaxhear.models.loco.beamformer import BeamState

_IN_THE_BANK = ("scene", "suppressor", "compensation", "shift")


class AidState(NamedTuple):
    """What an aid carries from block to block.

    Attributes:
        stages: Their states.
        analysis, synthesis: The filter bank's, for each signal that it takes and for each ear.
        loudspeakers: The last block of output, which is being played.
        offsets: What is known of each microphone's constant offset.
        programme, microphones: Its state and that of their check, in an aid with a programme.
        beside_beam: The front microphone's samples that wait for the beam, to be mixed with it.
    """

    stages: Any
    analysis: BankState
    synthesis: BankState
    loudspeakers: Float[Array, "*batch ears block"]
    offsets: Offset
    programme: ProgrammeState | None = None
    microphones: CheckState | None = None
    beside_beam: Float[Array, "*batch lag"] | None = None

    @property
    def loudspeaker(self) -> Float[Array, "*batch block"]:
        """That of an aid for one ear."""
        return self.loudspeakers[..., 0, :]

    @property
    def bank(self) -> BankState:
        """The filter bank's whole state, in an aid for one ear."""
        return BankState(self.analysis.history[..., 0, :], self.synthesis.overlap[..., 0, :], None)


class _Block(NamedTuple):
    """The fields into which an `Aided` unpacks."""

    audio: Float[Array, "..."]
    stages: Any
    free_energy: Float[Array, "*time"]


class Aided(_Block):
    """A block of output. It unpacks into its first three attributes.

    Attributes:
        audio: The samples for the loudspeaker, or with a last axis for the left and the right.
        stages: Each stage's own output.
        free_energy: The sum of the stages' own.
        programme: The `probabilities` of the kinds of scene and the depths that they set, or None.
    """

    programme: Setting | None = None

    def __repr__(self) -> str:
        return summary(self)

    def _replace(self, /, **changes: Any) -> "Aided":  # type: ignore[override]
        programme = changes.pop("programme", self.programme)
        result = super()._replace(**changes)
        result.programme = programme
        return result


def _aided(audio: Any, stages: Any, free_energy: Any, programme: Any) -> Aided:
    return Aided(audio, stages, free_energy)._replace(programme=programme)


# JAX would take it for a plain named tuple, and rebuild it from the three that unpack.
jax.tree_util.register_pytree_with_keys(
    Aided,
    lambda x: ([(GetAttrKey(name), getattr(x, name)) for name in (*x._fields, "programme")], None),
    lambda _, values: _aided(*values),
)


class Aid(SpectralProcessor):
    """The chain that `HearingAid` and `BinauralAid` build. Any stage but the limiter may be None.

        cancellers → beamformer → analysis → scene → suppressor → compensation → shift
                   → synthesis → limiter

    An aid for one ear may have a beamformer, and one for two ears a scene model. The programme
    hears the sound before and after that stage, and sets how deeply it and the suppressor act.
    With it comes a check of the microphones, so that an ear goes on with those that work.
    """

    if TYPE_CHECKING:  # Each subclass declares its fields, in the order in which they are saved.
        canceller: Filter | None
        compensation: Any
        limiter: Limiter
        programme: Programme | None

    ADDED_FIELDS: ClassVar = {"programme": None}

    def __check_init__(self) -> None:
        stages = self.stages._asdict() | {"programme": self.programme}
        if isinstance(stages["compensation"], Ears):
            ears = stages.pop("compensation").measured()
            stages |= {f"{side} compensation": stage for side, stage in ears.items()}
        for name, stage in stages.items():
            if name.endswith(_IN_THE_BANK) and isinstance(stage, Processor):
                task = "spectra and give them" if name == "scene" else "powers and give a `gain`"
                raise ValueError(
                    f"The {name} works in the aid's filter bank, so it must take {task}, but "
                    f"{type(stage).__name__} takes audio."
                )
            for setting in ("sample_rate", "block_size", "bank", "microphones"):
                if getattr(stage, setting, ours := getattr(self, setting)) != ours:
                    raise ValueError(f"The {name} must have the aid's {setting}, {ours}.")

    @property
    @abc.abstractmethod
    def stages(self) -> Any:
        """The stages as a named tuple, in the order of the signal."""

    @property
    def reference_level(self) -> Float[Array, ""]:
        return self.limiter.reference_level

    @property
    def fast_loop(self) -> Loop:
        return Loop(self.fast_scan) if self.canceller is None else Loop(cheap=True)

    def unidentified(self) -> Needs:
        """Any stage but the canceller could lower the later scores by turning the sound down.

        Under an aid's gain, the likeliest `device_level` may cancel less than the default does.
        """
        needs = {name: OUTPUT_LOSS for name in self.stages._fields if name != "canceller"}
        needs |= {"programme": OUTPUT_LOSS}
        own = {} if self.canceller is None else of_stage(self, "canceller")
        return (
            needs | own | {"canceller.tuning.device_level": LOOP_LOSS, "compensation": PREFERENCES}
        )

    def init(self) -> AidState:
        def start(stage: Any) -> Any:
            return _init_ears(stage) if isinstance(stage, Ears) else stage.init()

        states = {name: stage and start(stage) for name, stage in self.stages._asdict().items()}
        states["canceller"] = _copies(states["canceller"], self.channels)
        if self._is_binaural:
            states["limiter"] = _copies(states["limiter"], 2)
        # The aid removes the offsets itself, before any of its stages.
        bank = self.bank.init()._replace(offset=None)
        if isinstance(states.get("beamformer"), BeamState):
            states["beamformer"] = states["beamformer"]._replace(offsets=None)
        beam = getattr(self, "beamformer", None) if self.programme else None
        return AidState(
            self.stages._replace(**states),
            _copies(bank, self.channels if self._is_binaural else 2 if beam else 1),
            _copies(bank, self.output_channels),
            jnp.zeros((self.output_channels, self.block_size)),
            Offset(*jnp.zeros((3, self.channels))),
            self.programme.init() if self.programme else None,
            all_working(self._counts) if self.programme and self.channels > 1 else None,
            beam and jnp.zeros(beam.latency),
        )

    def step(self, state: AidState, block: Float[Array, "block ..."]) -> tuple[AidState, Aided]:
        """One block through the chain. With no canceller, `run` uses the kernel `fast_scan`."""
        state, outputs = self._chain(state, block[None])
        return state, jax.tree.map(lambda x: x[0], outputs)

    def fast_scan(self, state: AidState, blocks: Float[Array, "time block ..."]) -> Any:
        """Without a canceller nothing feeds back, so each stage can take all the blocks at once."""
        return self._chain(state, blocks) if self.canceller is None else NotImplemented

    def _chain(
        self, state: AidState, blocks: Float[Array, "time block ..."]
    ) -> tuple[AidState, Aided]:
        """Any number of steps, or with a canceller one."""
        stages, states = self.stages._asdict(), state.stages._asdict()
        outputs = dict.fromkeys(stages)

        def run(name: str, xs: Any, loop: Any = scan) -> Any:
            states[name], outputs[name] = loop(stages[name], states[name], xs)
            return outputs[name]

        offsets, signals = self._without_offsets(state.offsets, blocks)
        if stages["canceller"]:
            heard = CancellerInput(signals[0], self._played(state.loudspeakers))
            signals = _missing_as(signals, run("canceller", heard, _at_each_microphone).audio)
        checked = None
        if state.microphones is not None:
            raw = blocks.transpose(0, 2, 1)
            check, checked = check_microphones(
                state.microphones, raw, self._counts, self.sample_rate
            )
            state = state._replace(microphones=check)
        if not self._is_binaural:
            front = signals[:, :1] if checked is None else checked.fronts(signals)
            if stages.get("beamformer"):
                beam = run("beamformer", signals.transpose(0, 2, 1)).audio
                beam = _missing_as(signals.sum(axis=1), beam)[:, None]
                if state.beside_beam is not None:
                    waiting, late = delay(state.beside_beam, split_missing(front[:, 0])[0])
                    state = state._replace(beside_beam=waiting)
                    beam = jnp.hstack([beam, _missing_as(front, late[:, None])])
                front = beam
            signals = front

        samples, observed = split_missing(signals)
        analysis, spectra = _each(self.bank.analyse, state.analysis, samples)
        complete = observed.all(axis=2)
        ears = spectra[:, self._fronts]
        unaided = ears if self._is_binaural else spectra[:, -1:]
        if checked and self._is_binaural:
            complete &= checked.present
            shares = checked.after[..., None].astype(spectra.dtype)
            ears = unaided = (shares * spectra[:, None]).sum(axis=2)
        if stages.get("scene"):
            ears = run("scene", jnp.where(complete[..., None], spectra, jnp.nan)).spectra
        if checked:
            ears = self._where_possible(ears, unaided, checked)
        is_heard = complete[:, slice(None) if checked or stages.get("scene") else self._fronts]
        is_heard = is_heard.any(axis=1)

        def gain(name: str, powers: Array, loop: Any = scan) -> Array:
            output = run(name, jnp.where(is_heard[:, None], powers, jnp.nan), loop)
            return _by_ear(output, ears) if isinstance(output, Ears) else output.gain[:, None]

        setting = None
        if self.programme:
            both = jnp.stack([power(x).mean(axis=1) for x in (unaided, ears)], axis=1)
            both *= db_to_power(self.reference_level - REFERENCE_LEVEL)
            both = jnp.where(is_heard[:, None, None], both, jnp.nan)
            inferred, setting = scan(self.programme, state.programme, both)
            state = state._replace(programme=inferred)
            ears = _mixed(unaided, ears, setting.directional)
        if stages["suppressor"]:
            cleaned = apply_gain(ears, gain("suppressor", power(ears).mean(axis=1)))
            ears = cleaned if setting is None else _mixed(ears, cleaned, setting.suppressor)
        louder, gains = _louder_ear(ears), jnp.ones_like(ears)
        if stages["compensation"]:
            gains = gain("compensation", louder, _scan_ears if self._is_binaural else scan)
            ears = apply_gain(ears, gains)
        if stages["shift"]:
            ears = apply_gain(ears, gain("shift", _louder_ear(ears)))
        for ear in self._unaided:
            ears = ears.at[:, ear].set(unaided[:, ear])

        synthesis, audio = _each(self.bank.synthesise, state.synthesis, ears)
        if self._is_binaural:
            audio = run("limiter", (audio, louder, gains), _limit_ears).audio
        else:
            audio = run("limiter", audio[:, 0]).audio[:, None]
        state = state._replace(analysis=analysis, synthesis=synthesis, loudspeakers=audio[-1])
        state = state._replace(stages=state.stages._make(states.values()), offsets=offsets)
        audio = audio.transpose(0, 2, 1).reshape(len(audio), self.block_size, *self.output_shape)
        return state, _aided(audio, state.stages._make(outputs.values()), _energy(outputs), setting)

    @property
    def _is_binaural(self) -> bool:
        return self.output_channels == 2

    @property
    def _counts(self) -> tuple[int, ...]:
        """The microphones at each ear."""
        return tuple(self.nearest_outputs.count(ear) for ear in range(self.output_channels))

    @property
    def _fronts(self) -> slice:
        """Each ear's front microphone."""
        left = self._counts[0]
        return slice(0, left + 1, left)

    @property
    def _unaided(self) -> list[int]:
        """The ears that have no compensation, where the other has."""
        pair = self.compensation
        stages = (pair.left, pair.right) if isinstance(pair, Ears) else ()
        return [ear for ear, stage in enumerate(stages) if stage is None]

    def _where_possible(
        self, focused: Complex[Array, "time ears bins"], unaided: Array, checked: Checked
    ) -> Complex[Array, "time ears bins"]:
        """A direction takes two microphones. An ear that has none gets the other ear's sound."""
        if self._is_binaural and getattr(self, "scene", None):
            sides = jnp.split(checked.present, [self._counts[0]], axis=1)
            has_own = jnp.stack([side.any(axis=1) for side in sides], axis=1)
            focused = jnp.where(has_own[..., None], focused, focused[:, ::-1])
        return jnp.where((checked.present.sum(axis=1) > 1)[:, None, None], focused, unaided)

    def _played(
        self, loudspeakers: Float[Array, "ears block"]
    ) -> Float[Array, "microphones block"]:
        """What each microphone's own ear is playing. An unaided ear has no feedback to cancel."""
        aided = [0 * x if ear in self._unaided else x for ear, x in enumerate(loudspeakers)]
        return jnp.stack([aided[ear] for ear in self.nearest_outputs])

    def _without_offsets(
        self, offsets: Offset, blocks: Float[Array, "time block ..."]
    ) -> tuple[Offset, Float[Array, "time microphones block"]]:
        """Each microphone's offset goes first, before a canceller or a beam can make it a click."""
        samples, observed = split_missing(blocks.reshape(*blocks.shape[:2], self.channels))
        each = jax.vmap(remove_offset, in_axes=(0, 2, None), out_axes=(0, 2))
        is_pair = self.channels == 2 and not self._is_binaural
        offsets, samples = (remove_offsets if is_pair else each)(offsets, samples, self.sample_rate)
        return offsets, jnp.where(observed, samples, jnp.nan).transpose(0, 2, 1)


def _at_each_microphone(canceller: Filter, states: Any, heard: CancellerInput) -> tuple[Any, Any]:
    """One step of a copy at each microphone, with an axis for time in its output."""
    states, outputs = jax.vmap(lambda *both: advance(canceller, *both))(states, heard)
    return states, jax.tree.map(lambda x: x[None], outputs)


def _missing_as(before: Float[Array, "*shape"], after: Float[Array, "*shape"]) -> Array:
    """`after`, with a NaN wherever `before` has one."""
    return jnp.where(jnp.isfinite(before), after, jnp.nan)


def _mixed(
    before: Complex[Array, "time ears bins"],
    after: Complex[Array, "time ears bins"],
    depth: Float[Array, " time"],
) -> Complex[Array, "time ears bins"]:
    """The sound through a stage that acts to this `depth`, from 0 to 1."""
    return before + apply_gain(after - before, depth[:, None, None])


def _by_ear(outputs: Ears, like: Complex[Array, "time 2 bins"]) -> Complex[Array, "time 2 bins"]:
    """Each ear's gain, which is one where it has no stage."""
    unity, each = jnp.ones_like(like[:, 0]), (outputs.left, outputs.right)
    return jnp.stack([unity if x is None else apply_gain(unity, x.gain) for x in each], axis=1)


def _energy(outputs: dict[str, Any]) -> Float[Array, " time"]:
    """The free energy at each step of all stages, at all their microphones and ears."""
    parts = [x.measured().values() if isinstance(x, Ears) else [x] for x in outputs.values()]
    energies = [each.free_energy for part in parts for each in part if each is not None]
    return jnp.hstack([x.reshape(len(x), -1) for x in energies]).sum(axis=1)


def _copies(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.stack([x] * count), tree)


def _each(function: Any, states: Any, xs: Array) -> tuple[Any, Array]:
    """`function(state, xs)` for each channel, which is the second axis of `xs`."""
    return jax.vmap(lambda *both: function(*both), (0, 1), (0, 1))(states, xs)


def _louder_ear(spectra: Complex[Array, "time ears bins"]) -> Float[Array, "time bins"]:
    """The greater power in each bin, of one ear or two."""
    return functools.reduce(jnp.maximum, map(power, jnp.unstack(spectra, axis=1)))


def _init_ears(stages: Ears) -> Any:
    """The first state of `_scan_ears`."""
    if (both := _stacked(stages)) is not None:
        return eqx.filter_vmap(lambda stage: stage.init(), axis_size=2)(both)
    return tuple(None if stage is None else stage.init() for stage in (stages.left, stages.right))


def _scan_ears(stages: Ears, state: Any, powers: Float[Array, "time bins"]) -> tuple[Any, Ears]:
    """Run each ear's stage on the same powers, as one operation where the two are alike.

    Args:
        stages: A filter for each ear, or None.
        state: From `_init_ears` or an earlier call.
        powers: Of each frame.

    Returns:
        The next state, and each stage's output.
    """
    if (both := _stacked(stages)) is not None:
        each = eqx.filter_vmap(lambda stage, own: scan(stage, own, powers), axis_size=2)
        state, outputs = each(both, state)
        return state, Ears(*(jax.tree.map(lambda x, e=ear: x[e], outputs) for ear in (0, 1)))
    left, right = (
        (None, None) if stage is None else scan(stage, own, powers)
        for stage, own in zip((stages.left, stages.right), state, strict=True)
    )
    return (left[0], right[0]), Ears(left[1], right[1])


def _limit_ears(
    limiter: Limiter, state: Float[Array, " 2"], sound: tuple[Array, Array, Array]
) -> tuple[Float[Array, " 2"], Limited]:
    """Limit each ear for its own peaks, and for the other's as they would be with its own gain.

    Ears with the same gain are thus turned down together. An ear that needs little gain is not
    turned down for peaks that only the other's gain has made.

    Args:
        limiter: The settings of both.
        state: The gain of each.
        sound: The amplified blocks (time, 2, block), the power in each frame before it was
            amplified (time, bins), and the complex gains that did so (time, 2, bins).

    Returns:
        The next state, and the limiters' output with an axis for the ears after that for time.
    """
    audio, powers, gains = split_missing(sound[0])[0], *sound[1:]
    amplified = jnp.log(jnp.sum(powers[:, None] * power(gains), 2, keepdims=True) + SILENCE)
    share = jnp.exp(jnp.minimum(amplified - amplified[:, ::-1], 0) / 2)
    sizes = jnp.maximum(jnp.abs(audio), share * jnp.abs(audio[:, ::-1]))
    both = jax.vmap(lambda gain, x: limiter.limit(gain, *x))
    return plain_loop(both, state, (audio, sizes))


def _stacked(stages: Ears) -> Any:
    """One stage whose arrays have an axis for the ears, or None if they differ in form."""
    (left, rest), (right, other) = (
        eqx.partition(stage, eqx.is_array) for stage in (stages.left, stages.right)
    )
    types = [[(x.shape, x.dtype) for x in jax.tree.leaves(arrays)] for arrays in (left, right)]
    if types[0] != types[1] or not eqx.tree_equal(rest, other):
        return None
    return eqx.combine(jax.tree.map(lambda *both: jnp.stack(both), left, right), rest)
