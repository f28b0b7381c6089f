"""A talker in front and the rest of a scene, as any number of microphones hear them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxhear.core.constraints import Bounded
from jaxhear.core.driver import free_energy
from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.identifiability import Needs
from jaxhear.core.inputs import AudioLike, checked_count, split_missing
from jaxhear.core.loops import Loop
from jaxhear.core.module import OUTPUT_LOSS, FloatLike, as_float, parameter
from jaxhear.dsp.filterbank import FilterBank, apply_gain, power
from jaxhear.dsp.levels import SILENCE, db_to_amplitude
from jaxhear.inference.hidden_markov import HiddenMarkovSource, frame_powers, require_frames
from jaxhear.inference.sources import RandomWalkSource, SourcePrior
from jaxhear.models.scene.localisation import Localiser
from jaxhear.models.scene.noise import learn_noise
from jaxhear.models.scene.spatial import at_fronts, differences, polarities
from jaxhear.models.scene.tracking import SpatialState, SpatialTracker

MAX_MICROPHONES = 3
"""At each ear."""

_ALONE = "a recording of that source alone, to fit its prior to"
_MOST_STATES = 64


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
        free_energy: -ln p(the frame's spectra | earlier frames), scaled by the overlap.
    """

    spectra: Complex[Array, "*time ears bins"]
    share: Float[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class NoiseChoice(NamedTuple):
    """The result of `SceneModel.choose_noise`.

    Attributes:
        model: The scene with the noise whose free energy is lowest.
        best: The index of that noise.
        free_energy: Of the recording with each noise, in nats.
    """

    model: "SceneModel"
    best: int
    free_energy: Float[Array, " noises"]


class SceneModel(Filter):
    """Separates the talker from everything else, in the spectra of one to six microphones.

        y = s + n        s ~ CN(0, exp(ξ) S)        n ~ CN(0, exp(ν) N)        in each bin

    The log-power spectra ξ and ν each have a prior, and the spatial covariances S and N are
    learned as the sound goes by. Given them, the posterior mean of s is a multichannel Wiener
    filter. The output is its mean over the posterior of ξ - ν. With one microphone S = N = 1, and
    the priors alone tell the sources apart. With two ears the talker is the voice that is nearest
    to ahead, if it is within about 30°.

    The free energy is -ln p of the spectra, given the powers that the priors predicted. Frames
    overlap, so each is scaled by the share of it that is new, and the sum is a composite
    likelihood.

    A microphone whose spectrum holds a NaN is absent, and the next one at that ear takes its place.
    An ear with none is silent, and the last microphone of all is passed as it is. For the first
    64 ms of such a change nothing is learned or scored.

    With one microphone, `fit_noise` learns the noise from a noisy recording, and `choose_noise`
    picks among noises that were learned before. A plain `fit` leaves the model alone, for the noise
    with the lowest free energy of all is one that has taken in the speech.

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
        localiser = Localiser.fitted() if len(self.microphones) == 2 else None
        self.space = None if alone else SpatialTracker(bank, self.microphones, localiser=localiser)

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
        working = observed.all(axis=1)
        signs = polarities(spectra, self.microphones, self.bank.frequencies)[:, None]
        channels = differences(apply_gain(spectra, signs), self.microphones, working)
        heard = at_fronts(channels, self.microphones)

        expected = self.talker.expected_power(state.talker), self.noise.expected_power(state.noise)
        level = jnp.where(working.any(), power(heard).mean(axis=0), jnp.nan)
        talker, speech = self.talker.observe(state.talker, level, expected[1])
        noise, rest = self.noise.observe(state.noise, level, speech.power)

        if self.space is None or state.space is None:
            space, energy = None, speech.free_energy
            share = speech.power / (speech.power + rest.power)
            mean = apply_gain(heard, share[None])
        else:
            space, (mean, share, energy) = self.space.update(
                state.space, channels, working, expected, (speech.power, rest.power)
            )
        mean += apply_gain(heard - mean, db_to_amplitude(-self.max_attenuation)[None, None])
        mean = apply_gain(mean, at_fronts(signs, self.microphones))
        energy *= self.bank.block_size / self.bank.fft_size
        return SceneState(talker, noise, space), Separation(mean, share, energy)

    def fit_noise(self, audio: AudioLike, *, states: int = 8) -> "SceneModel":
        """Learn the noise from a recording of speech in it, with the talker's prior held.

        It is for one microphone, and does not work under jit.

        Args:
            audio: One channel at the rate of `bank`, of a few seconds or more. A NaN is missing.
            states: The number of the noise's spectra.

        Returns:
            This scene with a `HiddenMarkovSource` as its `noise`, which `save` can keep.
        """
        powers = self._sounding_powers(audio)
        powers = powers[np.isfinite(powers).all(axis=1)]
        if not isinstance(self.talker, HiddenMarkovSource):
            raise ValueError("`fit_noise` needs a `HiddenMarkovSource` as the talker's prior.")
        states = checked_count("states", states, _MOST_STATES)
        require_frames(len(powers), states, self.bank)
        return self._with_noise(learn_noise(powers, self.talker, states))

    def choose_noise(self, audio: AudioLike, noises: Sequence[HiddenMarkovSource]) -> NoiseChoice:
        """Find which of some noises gives a recording of speech in noise its lowest free energy.

        It is for one microphone, and does not work under jit.

        Args:
            audio: One channel at the rate of `bank`. A NaN is missing.
            noises: Each learned from a recording of it alone, in any bank.

        Returns:
            The `model` with that noise, its index `best`, and the `free_energy` with each noise.
        """
        kinds = {type(noise) for noise in noises}
        if not kinds or not all(issubclass(kind, HiddenMarkovSource) for kind in kinds):
            raise ValueError("`noises` must be a list of one or more `HiddenMarkovSource`s.")
        spectra = np.sqrt(self._sounding_powers(audio))[:, None] + 0j  # The phase plays no part.
        models = [self._with_noise(noise.for_bank(self.bank)) for noise in noises]
        energies = jnp.stack([free_energy(model, spectra) for model in models])
        best = int(np.nanargmin(energies))
        return NoiseChoice(models[best], best, energies)

    def _sounding_powers(self, audio: AudioLike) -> Float[np.ndarray, "frames bins"]:
        """Digital silence says nothing of a noise, so its frames count as missing."""
        if self.space is not None:
            raise ValueError(
                "A noise is learned or chosen for one microphone, where the priors decide alone, "
                f"but this scene has {sum(self.microphones)}. Build it with `microphones=1`."
            )
        powers = np.asarray(frame_powers(audio, self.bank))
        sounding = powers.mean(axis=1, keepdims=True) > SILENCE
        if not sounding.any():
            raise ValueError("The recording is silent, or shorter than one frame.")
        return np.where(sounding, powers, np.nan)

    def _with_noise(self, noise: SourcePrior) -> "SceneModel":
        return eqx.tree_at(lambda scene: scene.noise, self, noise)

    @property
    def fast_loop(self) -> Loop:
        return Loop(checkpoint_steps=64)

    def unidentified(self) -> Needs:
        noise = f"`fit_noise`, or {_ALONE}" if self.space is None else _ALONE
        return {"talker": _ALONE, "noise": noise, "space": OUTPUT_LOSS}

    def check(self, spectra: Any, /) -> None:
        require_step_shape(self, spectra, (sum(self.microphones), len(self.bank.frequencies)))
        if not jnp.iscomplexobj(spectra):
            raise ValueError("SceneModel takes complex spectra, from its bank's `analyse`.")
