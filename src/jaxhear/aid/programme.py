"""The posterior over the kind of scene, and how deeply an aid's stages act in each kind."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhear.aid.cues import INTERVAL, CueState, first_cues, next_cues
from jaxhear.core.constraints import POSITIVE, Bounded
from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.identifiability import Needs, everything
from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import when
from jaxhear.core.module import OUTPUT_LOSS, FloatLike, Module, as_float, parameter
from jaxhear.core.numerics import matmul
from jaxhear.dsp.envelope import smoothing_rate
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.inference.layers import shipped

DEPTHS = {
    "quiet": (0.0, 0.0),
    "speech-in-noise": (1.0, 1.0),
    "speech-elsewhere": (0.0, 1.0),
    "noise": (1.0, 1.0),
    "music": (0.0, 0.0),
    "alarm": (0.0, 0.0),
}
"""For each kind of scene, the depth of the directional stage and that of the suppressor.

Noise alone is treated as speech in noise is, or it would swell whenever the talker paused.
"""

KINDS = tuple(DEPTHS)

_DOUBT = (0.3, 0.9)
"""A stage is off below the first probability that it is wanted, and fully on above the second."""

_FREEDOM = 8.0
"""Of each Student's t. Its long tails keep one odd moment from deciding."""


class KindModel(Module):
    """A hidden Markov model of the cues, with a mixture of Student's t for each kind of scene.

    experiments/aid/fit_programme.py fitted it to scenes whose kind is known.

    Args:
        first: The log-odds of each kind at the start.
        transitions: Those of each kind, after each kind.
        weights: Those of each part of a mixture.
        centre, axes: The densities are of z = (cues - centre) axes.
        means, log_scales: Of z along each axis, in each part.
        tempering: The share of each interval's evidence that counts. The cues are running means,
            so each interval repeats most of what the last one said.
    """

    first: Float[Array, " kinds"] = parameter(learned=False)
    transitions: Float[Array, "kinds kinds"] = parameter(learned=False)
    weights: Float[Array, "kinds parts"] = parameter(learned=False)
    centre: Float[Array, " cues"] = parameter(learned=False)
    axes: Float[Array, "cues cues"] = parameter(learned=False)
    means: Float[Array, "kinds parts cues"] = parameter(learned=False)
    log_scales: Float[Array, "kinds parts cues"] = parameter(learned=False)
    tempering: Float[Array, ""] = parameter(POSITIVE, learned=False)

    def evidence(self, cues: Float[Array, "*time cues"]) -> Float[Array, "*time kinds"]:
        """ln p(cues | kind), tempered."""
        size, precisions = len(self.centre), jnp.exp(-2 * self.log_scales)
        z = matmul(cues.reshape(-1, size) - self.centre[None], self.axes)
        factors = jnp.concatenate([precisions, -2 * precisions * self.means], axis=2)
        distances = matmul(jnp.hstack([z**2, z]), factors.reshape(-1, 2 * size).T)
        distances = distances.reshape(-1, *self.weights.shape)
        distances += jnp.sum(precisions * self.means**2, axis=2)[None]
        constant = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
        constant -= size / 2 * math.log(_FREEDOM * math.pi)
        parts = (jax.nn.log_softmax(self.weights) - self.log_scales.sum(axis=2) + constant)[None]
        parts -= (_FREEDOM + size) / 2 * jnp.log1p(distances / _FREEDOM)
        return self.tempering * jax.nn.logsumexp(parts, axis=2).reshape(*cues.shape[:-1], -1)

    def update(
        self, belief: Float[Array, " kinds"], evidence: Float[Array, " kinds"]
    ) -> tuple[Float[Array, " kinds"], Float[Array, ""]]:
        """The probabilities after one more interval, and -ln p(its cues | the earlier ones)."""
        joint = jnp.log(matmul(belief, jax.nn.softmax(self.transitions))) + evidence
        return jax.nn.softmax(joint), -jax.nn.logsumexp(joint)


class Belief(NamedTuple):
    """What changes only at the end of an interval.

    Attributes:
        cues: What they remember.
        probabilities: Of each kind.
        free_energy: Of the last interval.
    """

    cues: CueState
    probabilities: Float[Array, "*batch kinds"]
    free_energy: Float[Array, "*batch"]


class ProgrammeState(NamedTuple):
    """What a programme has inferred.

    Attributes:
        belief: After the last whole interval.
        powers, frames: The sum of the frames that have been heard since, and their number.
        depths: After each of the two filters that smooth them.
    """

    belief: Belief
    powers: Float[Array, "*batch 2 bins"]
    frames: Int[Array, "*batch"]
    depths: Float[Array, "*batch 2 2"]


class Setting(NamedTuple):
    """The result for one frame.

    Attributes:
        probabilities: Of each of `Programme.KINDS`.
        directional, suppressor: The depth of that stage, from 0 for none to 1 for all of it.
        free_energy: -ln p(an interval's cues | earlier ones), tempered, in its last frame.
    """

    probabilities: Float[Array, "*time kinds"]
    directional: Float[Array, "*time"]
    suppressor: Float[Array, "*time"]
    free_energy: Float[Array, "*time"]


class Programme(Filter):
    """Infers the kind of scene, and sets how deeply an aid's noise reduction acts.

    It takes the power in each bin before an aid's directional stage and after it, in the shape
    (2, bins), where a mean square of 1 is 100 dB SPL. With no such stage the two are the same.
    Every 32 ms each kind's model scores the cues of that sound, and the posterior follows by
    Bayes' rule. A stage acts only as far as the kinds that want it are clearly the more probable.

    The free energy is that of the cues, not of the sound, so it is no part of an aid's own. With a
    fixed `kind` it is that kind's alone. A frame that holds a NaN is neither used nor scored.

    Args:
        bank: Whose frames it takes.
        kind: One of `KINDS`, which is then certain, or "auto" to infer it.
        depths: For each kind, the directional stage's and the suppressor's, from 0 to 1.
        glide: The seconds in which a depth goes nine tenths of the way to a new value.

    >>> import jaxhear, numpy as np
    >>> programme = Programme(jaxhear.FilterBank(8000), "music")
    >>> jaxhear.run(programme, np.ones((10, 2, 129)))[1].probabilities[-1]
    Array([0., 0., 0., 0., 1., 0.], dtype=float32)
    """

    KINDS: ClassVar = KINDS

    bank: FilterBank = eqx.field(repr=False)
    kind: str = eqx.field(static=True)
    depths: Float[Array, "kinds 2"] = parameter(Bounded(0.0, 1.0), learned=False, repr=False)
    glide: Float[Array, ""] = parameter(POSITIVE, learned=False)
    model: KindModel = eqx.field(repr=False)

    def __init__(
        self,
        bank: FilterBank,
        kind: str = "auto",
        *,
        depths: FloatLike | None = None,
        glide: FloatLike = 0.2,
    ) -> None:
        self.bank, self.kind = bank, kind
        self.depths = as_float([*DEPTHS.values()] if depths is None else depths)
        self.glide = as_float(glide)
        self.model = shipped(KindModel, "programme.npz")

    def __check_init__(self) -> None:
        if self.kind not in ("auto", *KINDS):
            raise ValueError(
                f"There is no programme {self.kind!r}: choose from auto, {', '.join(KINDS)}."
            )
        if self.depths.shape != (len(KINDS), 2):
            raise ValueError(
                f"`depths` needs the shape ({len(KINDS)}, 2), not {self.depths.shape}."
            )

    def init(self) -> ProgrammeState:
        frequencies = self.bank.frequencies
        first = self._unless_fixed(jax.nn.softmax(self.model.first))
        return ProgrammeState(
            Belief(first_cues(frequencies), first, jnp.zeros(())),
            jnp.zeros((2, len(frequencies))),
            jnp.zeros((), int),
            jnp.stack([self._wanted(first)] * 2),
        )

    def step(
        self, state: ProgrammeState, powers: Float[Array, "2 bins"]
    ) -> tuple[ProgrammeState, Setting]:
        powers, observed = split_missing(powers)
        heard = observed.all()
        total = state.powers + jnp.where(heard, powers, 0)
        frames = state.frames + heard.astype(state.frames.dtype)
        is_due = frames == self._stride
        belief = when(is_due, lambda old: self._infer(old, total / self._stride), state.belief)

        probabilities = self._unless_fixed(belief.probabilities)
        rate = smoothing_rate(self.bank.hop, self.glide / 3.9)
        targets = jnp.stack([self._wanted(probabilities), state.depths[0]])
        depths = state.depths + rate * (targets - state.depths)
        state = ProgrammeState(belief, jnp.where(is_due, 0, total), frames % self._stride, depths)
        energy = jnp.where(is_due, belief.free_energy, 0)
        return state, Setting(probabilities, depths[1, 0], depths[1, 1], energy)

    def unidentified(self) -> Needs:
        return everything(self, OUTPUT_LOSS)

    def check(self, powers: Any, /) -> None:
        require_step_shape(self, powers, (2, len(self.bank.frequencies)))

    @property
    def _stride(self) -> int:
        return max(round(INTERVAL / self.bank.hop), 1)

    def _infer(self, old: Belief, powers: Float[Array, "2 bins"]) -> Belief:
        memory, cues = next_cues(old.cues, powers, self.bank.frequencies)
        evidence = self.model.evidence(cues)
        probabilities, energy = self.model.update(old.probabilities, evidence)
        if self.kind != "auto":
            energy = -evidence[KINDS.index(self.kind)]
        return Belief(memory, probabilities, energy)

    def _unless_fixed(self, probabilities: Float[Array, " kinds"]) -> Float[Array, " kinds"]:
        if self.kind == "auto":
            return probabilities
        return jax.nn.one_hot(KINDS.index(self.kind), len(KINDS), dtype=probabilities.dtype)

    def _wanted(self, probabilities: Float[Array, " kinds"]) -> Float[Array, " 2"]:
        """The depths, each scaled by how sure it is that its stage is wanted at all."""
        expected = matmul(probabilities, self.depths)
        wanted = matmul(probabilities, jnp.sign(self.depths))
        sure = jnp.clip((wanted - _DOUBT[0]) / (_DOUBT[1] - _DOUBT[0]), 0, 1)
        return sure * expected / jnp.maximum(wanted, _DOUBT[0])
