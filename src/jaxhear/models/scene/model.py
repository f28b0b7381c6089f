"""A talker ahead and the rest of a scene, as any number of microphones hear them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxhear.core.constraints import Bounded
from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.inputs import checked_count, split_missing
from jaxhear.core.loops import Loop
from jaxhear.core.module import OUTPUT_LOSS, FloatLike, as_float, parameter
from jaxhear.dsp.filterbank import FilterBank, apply_gain, power
from jaxhear.dsp.levels import db_to_amplitude
from jaxhear.inference.hidden_markov import HiddenMarkovSource
from jaxhear.inference.random_walk import RandomWalkSource
from jaxhear.inference.sources import SourcePrior
from jaxhear.models.scene.spatial import at_fronts
from jaxhear.models.scene.tracking import SpatialState, SpatialTracker

__all__ = ["MAX_MICROPHONES", "SceneModel", "SceneState", "Separation"]

MAX_MICROPHONES = 3
"""At each ear."""

_ALONE = "a recording of that source alone, to fit its prior to"


class SceneState(NamedTuple):
    """What a scene model has inferred.

    Attributes:
        talker, noise: The states of their priors.
        space: What is known of where they are, or None with one microphone.
    """

    talker: Any
    noise: Any
    space: SpatialState | None


class Separation(NamedTuple):
    """The result for one frame.

    Attributes:
        spectra: The talker's posterior mean at each ear's front microphone.
        share: The talker's expected share of the power in each bin.
        free_energy: -ln p(the frame's spectra | earlier frames).
    """

    spectra: Complex[Array, "*time ears bins"]
    share: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class SceneModel(Filter):
    """Separates the talker ahead from everything else, in the spectra of one to six microphones.

        y = s + n        s ~ CN(0, exp(ξ) S)        n ~ CN(0, exp(ν) N)        in each bin

    The log-power spectra ξ and ν each have a prior, and the spatial covariances S and N are
    learned as the sound goes by. Given them, the posterior mean of s is a multichannel Wiener
    filter. The output is its mean over the posterior of ξ - ν. With one microphone S = N = 1, and
    the priors alone tell the sources apart.

    The free energy is -ln p of the spectra, given the powers that the priors predicted. Frames
    overlap, so it is no density of the samples, and a plain `fit` leaves the model alone: fit each
    prior to a recording of its source. A frame that holds a NaN is neither used nor scored.

    Args:
        bank: Whose spectra it takes, in the shape (microphones, bins).
        microphones: How many there are at each ear, such as (3, 3), or one number for a single
            ear. The left ear's come first, and each ear's run from front to back.
        talker, noise: Their priors. The noise's is by default a slow random walk. The talker's is
            a quick one, or with one microphone `HiddenMarkovSource.speech`.
        max_attenuation: What is not the talker stays in the output, this many dB down.

    >>> import jaxhear, numpy as np
    >>> scene = SceneModel(jaxhear.FilterBank(8000), microphones=(2, 2))
    >>> jaxhear.run(scene, np.ones((10, 4, 129), complex))[1].spectra.shape
    (10, 2, 129)
    """

    bank: FilterBank
    talker: SourcePrior
    noise: SourcePrior
    space: SpatialTracker | None
    max_attenuation: Float[Array, ""] = parameter(Bounded(0.0, 100.0), learned=False)
    microphones: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        bank: FilterBank,
        microphones: Any = (3, 3),
        *,
        talker: SourcePrior | None = None,
        noise: SourcePrior | None = None,
        max_attenuation: FloatLike = 20.0,
    ) -> None:
        ears = microphones if isinstance(microphones, tuple | list) else [microphones]
        self.microphones = tuple(checked_count("microphones", n, MAX_MICROPHONES) for n in ears)
        self.bank, self.max_attenuation = bank, as_float(max_attenuation)
        alone = sum(self.microphones) == 1
        quick = RandomWalkSource(bank, drift=as_float(100), decay=as_float(5))
        self.talker = talker or (HiddenMarkovSource.speech(bank) if alone else quick)
        self.noise = noise or RandomWalkSource(bank, drift=as_float(0.1))
        self.space = None if alone else SpatialTracker(bank, self.microphones)

    def __check_init__(self) -> None:
        if len(self.microphones) not in (1, 2):
            raise ValueError(f"`microphones` is for one ear or two, not {self.microphones}.")
        for name, prior in {"talker": self.talker, "noise": self.noise}.items():
            if prior.bank != self.bank:
                raise ValueError(f"The prior of the {name} must have the scene's bank.")

    def init(self) -> SceneState:
        space = None if self.space is None else self.space.init()
        return SceneState(self.talker.init(), self.noise.init(), space)

    def step(
        self, state: SceneState, spectra: Complex[Array, "microphones bins"]
    ) -> tuple[SceneState, Separation]:
        spectra, observed = split_missing(spectra)
        heard, complete = at_fronts(spectra, self.microphones), observed.all()

        expected = self.talker.expected_power(state.talker), self.noise.expected_power(state.noise)
        level = jnp.where(complete, power(heard).mean(axis=0), jnp.nan)
        talker, speech = self.talker.observe(state.talker, level, expected[1])
        noise, rest = self.noise.observe(state.noise, level, speech.power)

        if self.space is None or state.space is None:
            space, energy = None, speech.free_energy
            share = speech.power / (speech.power + rest.power)
            mean = apply_gain(heard, share[None])
        else:
            space, (mean, share, energy) = self.space.update(
                state.space, spectra, complete, expected, (speech.power, rest.power)
            )
        mean += apply_gain(heard - mean, db_to_amplitude(-self.max_attenuation)[None, None])
        return SceneState(talker, noise, space), Separation(mean, share, energy)

    @property
    def fast_loop(self) -> Loop:
        return Loop(checkpoint_steps=64)

    def unidentified(self) -> dict[str, str]:
        return {"talker": _ALONE, "noise": _ALONE, "space": OUTPUT_LOSS}

    def check(self, spectra: Any, /) -> None:
        require_step_shape(self, spectra, (sum(self.microphones), len(self.bank.frequencies)))
        if not jnp.iscomplexobj(spectra):
            raise ValueError("SceneModel takes complex spectra, from its bank's `analyse`.")
