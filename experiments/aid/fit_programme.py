"""Fit the model of the kinds of scene: `python -m experiments.aid.fit_programme MUSIC OTHER_MUSIC`.

Each is a folder of Ogg files, the first to fit to and the second to test on. docs/aid.md names
those that were used. Each kind's mixture is fitted by expectation maximisation, and all are then
refined together, through the filter, for the probability of the true kind and the right depths.
"""

import importlib.resources
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from sklearn.mixture import GaussianMixture

import jaxhear
from experiments.aid.days import ALIKE, RATE, STORIES, Days, Places, music_in
from experiments.common import print_table
from jaxhear.aid.cues import INTERVAL, first_cues, next_cues
from jaxhear.aid.programme import DEPTHS, KINDS, KindModel
from jaxhear.dsp.filterbank import power

BANK = jaxhear.FilterBank(RATE)
SIZE = round(INTERVAL * RATE)
MICROPHONES = {1: [[0]], 2: [[0, 2], [0, 1], [3, 5]], 6: [[*range(6)]]}
CLIPS = {1: (1200, 900), 2: (1500, 1000), 6: (1100, 440)}
"""For each number of microphones, those of all the `STORIES`, and those that are `ALIKE`."""
PARTS, STEPS, BATCH = 24, 6000, 32
WANTED = np.float32([*DEPTHS.values()])

Cues = Float[np.ndarray | Array, "clips time cues"]
Kinds = Int[np.ndarray | Array, "clips time"]


@jax.jit
def powers_of(sound: Float[Array, "samples channels"]) -> Float[Array, "time 2 bins"]:
    """What an aid with these microphones gives its programme, as the mean of each interval."""

    def spectra(signal: Array) -> Array:
        return BANK.analyse(BANK.init(), signal.reshape(-1, BANK.block_size))[1]

    each = jax.vmap(spectra, 1, 1)(sound)
    heard = kept = power(each[:, ::3]).mean(axis=1)
    if sound.shape[1] == 2:
        kept = power(spectra(jaxhear.process(jaxhear.Beamformer(RATE), sound)))
    elif sound.shape[1] == 6:
        kept = power(jaxhear.run(jaxhear.SceneModel(BANK), each)[1].spectra).mean(axis=1)
    return jnp.stack([heard, kept], 1).reshape(len(sound) // SIZE, -1, 2, each.shape[2]).mean(1)


@jax.jit
def cues_of(powers: Float[Array, "time 2 bins"]) -> Float[Array, "time cues"]:
    hertz = BANK.frequencies
    return jax.lax.scan(lambda *both: next_cues(*both, hertz), first_cues(hertz), powers)[1]


def labelled(
    days: Days, seeds: range, microphones: int, stories: dict[str, float] = STORIES
) -> tuple[Cues, Kinds]:
    """One microphone is not taught to find a talker in music, for it would find some in strings."""
    choices, first = MICROPHONES[microphones], 100_000 * microphones
    if microphones == 1 and stories is STORIES:
        stories = stories | {"music ahead": 0}
    clips = (days.draw(first + x, choices[x % len(choices)], stories) for x in seeds)
    pairs = [(cues_of(powers_of(sound)), kinds[SIZE - 1 :: SIZE]) for sound, kinds, _ in clips]
    return tuple(map(np.stack, zip(*pairs, strict=True)))


@jax.jit
def filtered(model: KindModel, cues: Cues) -> Float[Array, "clips time kinds"]:
    def step(belief: Array, evidence: Array) -> tuple[Array, Array]:
        return (model.update(belief, evidence)[0],) * 2

    first = jax.nn.softmax(model.first)
    return jax.vmap(lambda x: jax.lax.scan(step, first, x)[1])(model.evidence(cues))


def by_likelihood(cues: Cues, kinds: Kinds) -> KindModel:
    mixtures = [
        GaussianMixture(
            PARTS, covariance_type="diag", reg_covar=0.1, max_iter=30, tol=0.02, random_state=0
        )
        for _ in KINDS
    ]
    for index, mixture in enumerate(mixtures):
        own = cues[kinds == index]
        mixture.fit(own[:: -(-len(own) // 8000)])
    parts = ([np.log(x.weights_), x.means_, np.log(x.covariances_) / 2] for x in mixtures)
    weights, *shapes = map(np.stack, zip(*parts, strict=True))
    chain, size = (np.zeros(len(KINDS)), 7 * np.eye(len(KINDS))), cues.shape[2]
    return KindModel(*chain, weights, np.zeros(size), np.eye(size), *shapes, 0.1)


def urgency(kinds: Kinds) -> Float[Array, "clips time"]:
    """The first second of an alarm or of a talker in noise counts thrice, and music twice."""
    second = round(1 / INTERVAL)
    is_new = kinds != jnp.pad(kinds[:, :-second], [(0, 0), (second, 0)], constant_values=-1)
    is_urgent = (kinds == KINDS.index("alarm")) | (kinds == KINDS.index("speech-in-noise"))
    return 1.0 + 2.0 * (is_new & is_urgent) + (kinds == KINDS.index("music"))


def loss(model: KindModel, cues: Cues, kinds: Kinds) -> Float[Array, ""]:
    """A little of the likelihood keeps each mixture a model of its own kind's cues."""
    truth, probabilities = jax.nn.one_hot(kinds, len(KINDS)), filtered(model, cues)
    right = 1 - jnp.abs((probabilities - truth) @ WANTED)
    posterior = jnp.log(jnp.sum(truth * probabilities, 2) + 1e-3).mean()
    likelihood = jnp.sum(truth * model.evidence(cues), 2).mean() / model.tempering
    likelihood += jnp.linalg.slogdet(model.axes)[1]
    depths = jnp.mean(urgency(kinds)[..., None] * jnp.log(right + 1e-3))
    return -(2 * depths + 0.4 * posterior + 0.005 * likelihood)


def refined(model: KindModel, cues: Cues, kinds: Kinds, steps: int = STEPS) -> KindModel:
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.02, steps))
    )

    @jax.jit
    def step(model: KindModel, state: optax.OptState, *batch: Array) -> tuple:
        updates, state = optimiser.update(jax.grad(loss)(model, *batch), state)
        updates = eqx.tree_at(lambda x: x.tempering, updates, replace_fn=lambda x: 0.1 * x)
        return optax.apply_updates(model, updates), state

    rng, state = np.random.default_rng(0), optimiser.init(model)
    for chosen in rng.integers(len(cues), size=(steps, BATCH)):
        # Each clip's cues are offset a little, so that no fine detail of these sounds is learned.
        offsets = rng.normal(0, 0.06, (BATCH, 1, cues.shape[2])).astype("f")
        model, state = step(model, state, cues[chosen] + offsets, kinds[chosen])
    return model


def fitted(cues: Cues, kinds: Kinds) -> KindModel:
    """The fit is to standardised cues, and the result is for the cues as they are."""
    mean, scale = cues.mean((0, 1), dtype=float), cues.std((0, 1), dtype=float)
    standard = ((cues - mean) / scale).astype("f")
    model = refined(by_likelihood(standard, kinds), standard, kinds)
    parts = mean + scale * np.asarray(model.centre), np.asarray(model.axes) / scale[:, None]
    return eqx.tree_at(lambda x: (x.centre, x.axes), model, tuple(map(np.float32, parts)))


def report(model: KindModel, cues: Cues, kinds: Kinds) -> list[float]:
    """For each kind, the share of its time in which both stages are rightly on or off."""
    is_right = ((np.asarray(filtered(model, cues)) @ WANTED > 0.6) == WANTED[kinds]).all(axis=2)
    return [is_right[kinds == k].mean() if k in kinds else np.nan for k in range(len(KINDS))]


def keep(model: KindModel) -> None:
    np.savez_compressed(importlib.resources.files("jaxhear.aid") / "programme.npz", **vars(model))


def main(music: str, other_music: str) -> None:
    rng = np.random.default_rng(0)
    places = [Places.draw(rng) for _ in range(200)]
    days = Days(places[:170], music_in(Path(music)), slice(200))
    parts = [labelled(days, range(count), n) for n, (count, _) in CLIPS.items()]
    parts += [labelled(days, range(-more, 0), n, ALIKE) for n, (_, more) in CLIPS.items()]
    keep(model := fitted(*map(np.concatenate, zip(*parts, strict=True))))

    days = Days(places[170:], music_in(Path(other_music)), slice(200, 226))
    rows = [[n, *report(model, *labelled(days, range(5000, 5200), n))] for n in CLIPS]
    print_table(["microphones", *KINDS], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
