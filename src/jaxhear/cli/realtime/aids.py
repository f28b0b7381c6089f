"""Building the aids that run live, and stepping them with what the headphones really played."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.aid import HearingAid
from jaxhear.aid.chain import Aid, AidState
from jaxhear.cli import console
from jaxhear.cli.devices import Settings, build_binaural, build_device
from jaxhear.core.driver import advance
from jaxhear.core.filter import loop_of
from jaxhear.core.inputs import in_default_precision
from jaxhear.core.loops import time_loop
from jaxhear.core.processor import Processor
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.models.hlc import Audiogram, Compensator


def own_rate(ear: Any) -> int | None:
    """The sample rate to which a saved model is bound. An audiogram or a compensator has none."""
    return None if isinstance(ear, Audiogram | Compensator | None) else ear.sample_rate


def build_aid(
    ear: Any, rate: int, microphones: int, denoise: bool, programme: str | None = None
) -> Processor:
    """The aid of `jaxhear process` at this `rate`, with a canceller."""
    if own_rate(ear) not in (None, rate):
        ear = _gains_of(ear, rate)
    settings = Settings(denoise, programme, feedback_path=None, limit=None)
    if getattr(ear, "output_channels", 1) == 1:
        aid, _ = build_device(ear, rate, microphones, settings)
    else:
        left, right = map(ear.nearest_outputs.count, (0, 1))
        aid, _ = build_binaural([ear], rate, (left, right), settings)
    if not isinstance(aid, Aid):
        console.warn(f"The saved {type(aid).__name__} is no aid, so feedback is not cancelled.")
        return aid
    donor = ear if getattr(ear, "canceller", None) else HearingAid(None, rate, compensation=False)
    return _with(aid, canceller=donor.canceller, shift=donor.shift)


def _gains_of(saved: Any, rate: int) -> Compensator:
    problem = (
        f"The devices do not take the {saved.sample_rate} Hz of the saved {type(saved).__name__}"
    )
    if not (isinstance(saved, HearingAid) and saved.compensation):
        raise ValueError(f"{problem}. Build it for {rate} Hz, or choose other devices.")
    console.warn(f"{problem}: only its gains and its limit are used, at {rate} Hz.")
    blank = Compensator(Audiogram.standard("N1"), saved.sample_rate)
    return _with(blank, compensation=saved.compensation, limiter=saved.limiter)


def _with(model: Any, **stages: Any) -> Any:
    def named(model: Any) -> list[Any]:
        return [getattr(model, name) for name in stages]

    return eqx.tree_at(named, model, list(stages.values()), is_leaf=lambda node: node is None)


class RunningAid:
    """An aid and its state. It is compiled when it is built, and never again.

    An aid expects each block of its output to be played during the next. A sound card plays it
    later and at another volume, so the canceller can be told what was played instead.

    Args:
        aid: Any processor. Whatever its own reference level, an RMS of 1 is 100 dB SPL here.
        size: The samples in each call, which are a whole number of the aid's blocks.

    Attributes:
        scenes: The latest probability of each kind of scene, or None if the aid has no programme.
    """

    def __init__(self, aid: Processor, size: int) -> None:
        self.aid = aid = in_default_precision(aid)
        reference = float(getattr(aid, "reference_level", REFERENCE_LEVEL))
        self._scale = 10 ** ((REFERENCE_LEVEL - reference) / 20)
        self._parameters, structure = jax.tree.flatten(aid)
        self._parameters = jax.device_put(self._parameters)
        self._advance = _compiled(structure)
        self._unknown = np.full((size, aid.output_channels), np.nan, np.float32)
        self.scenes: Array | None = None
        self._state = first = _first_state(aid)
        self(np.zeros((size, aid.channels), np.float32), None)
        self._state = first

    def __call__(
        self,
        microphones: Float[np.ndarray, "samples microphones"],
        played: Float[np.ndarray, "samples ears"] | None,
    ) -> Float[np.ndarray, "samples ears"]:
        """The next output. `played` is the sound whose feedback the `microphones` now hold."""
        signals = microphones, self._unknown if played is None else played
        self._state, audio, self.scenes = self._advance(
            self._parameters, self._state, *((self._scale * x).astype(np.float32) for x in signals)
        )
        return np.asarray(audio, float) / self._scale


@eqx.filter_jit
def _first_state(aid: Processor) -> list[Array]:
    return [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in jax.tree.leaves(aid.init())]


@functools.cache
def _compiled(structure: Any) -> Callable[..., Any]:
    """The loop over one call's blocks. It takes lists of arrays, which are quick to pass."""

    @jax.jit
    def run(parameters: list[Array], leaves: list[Array], heard: Array, played: Array) -> Any:
        aid = structure.unflatten(parameters)

        def step(state: Any, blocks: tuple[Array, Array]) -> tuple[Any, Any]:
            microphones, ears = blocks
            if isinstance(state, AidState):
                known = jnp.where(jnp.isnan(ears.T), state.loudspeakers, ears.T)
                state = state._replace(loudspeakers=known)
            state, output = advance(aid, state, microphones.reshape(-1, *aid.sample_shape))
            setting = getattr(output, "programme", None)
            return state, (output.audio, setting and setting.probabilities)

        state = jax.tree.unflatten(jax.tree.structure(aid.init()), leaves)
        blocks = tuple(
            x.astype(float).reshape(-1, aid.block_size, x.shape[1]) for x in (heard, played)
        )
        state, (audio, scenes) = time_loop(loop_of(aid), step, state, blocks)
        return jax.tree.leaves(state), audio.reshape(played.shape), jax.tree.map(_last, scenes)

    return run


def _last(steps: Array) -> Array:
    return steps[-1]
