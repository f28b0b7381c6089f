"""The hypotheses that are tried on a pair, their mixture, and the compensator that stands for it.

Where a choice depends on the data, a single call makes it in Python and skips what is not needed.
Under `jit` the same choice is a mask or a loop of JAX's.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.module import as_float, is_traced
from jaxhear.core.numerics import matmul, select
from jaxhear.core.processor import process
from jaxhear.models.hlc.audiogram import HEARING_LEVELS, Audiogram
from jaxhear.models.hlc.audiogram_fit import model
from jaxhear.models.hlc.audiogram_fit.model import SPEECH, Aid, Prior, Rule, predict
from jaxhear.models.hlc.audiogram_fit.pair import TIME_OCTAVES, Cells, Pair, cell_levels
from jaxhear.models.hlc.audiogram_fit.posterior import Explanation, Objective, explain, rms_error
from jaxhear.models.hlc.bands import BAND_CENTRES
from jaxhear.models.hlc.compensator import Compensator
from jaxhear.models.hlc.prescription import RULES
from jaxhear.models.hlc.restoration import UNCOUPLED, LoudnessRestoration
from jaxhear.models.hlc.stage import COMPRESSIONS, LEVELS

# The prior probabilities of each rule in another aid. NAL-R differs from NAL-RP only for a severe
# loss, for which it is seldom used.
_IN_ANOTHER = {"restoration": 0.03, "nal-rp": 0.2, "nal-r": 0.05, "camfit": 0.22, "fig6": 0.15}
# Those in ours, by the rule and by whether its bands are coupled. A linear rule is the same in any.
_IN_OURS = {
    ("restoration", True): 0.25,
    ("restoration", False): 0.05,
    ("camfit", False): 0.05,
    ("fig6", False): 0.05,
    ("optimised", False): 0.25,
}
_MOST_CORRECTIONS, _SETTLED_DB = 5, 0.25
_CLOSE_NATS, _HOPELESS_NATS = 5.0, 20.0
_INAUDIBLE_DB = 1.0


class Candidate(NamedTuple):
    """A hypothesis and its fit.

    Attributes:
        found: The fit.
        probability: The prior probability of the hypothesis.
        rule: The place of its rule in `RULES`.
        ours: Whether the aid is this library's compensator.
        coupled: Whether it is restoration with its defaults, as against `UNCOUPLED`.
    """

    found: Explanation
    probability: Any
    rule: Any
    ours: Any = False
    coupled: Any = False


@dataclasses.dataclass(frozen=True)
class Search:
    """The fits to one pair.

    Attributes:
        pair: The levels.
        recording: The audio that they were measured from.
        system: A compensator with the rate and the time constants that the pair was measured with.
        settings: The user's, for any compensator.
        on_round: Called with the objective after each round of a fit that is not traced.
    """

    pair: Pair
    recording: Float[Array, " samples"]
    system: Compensator
    settings: dict[str, Any]
    on_round: Callable[[float], object]

    def candidates(self, rule: str | None) -> list[Candidate]:
        """The fits of each rule, or of `rule` alone, in another aid and in ours."""
        chances = _IN_ANOTHER if rule is None else {rule: _IN_ANOTHER.get(rule, 1.0)}
        others = dict(zip(chances, self._in_another([*chances]), strict=True))
        found = [Candidate(others[x], chances[x], RULES.index(x)) for x in chances]
        least = jnp.array([fit.free_energy for fit in others.values()]).min()
        for (name, coupled), probability in _IN_OURS.items():
            if name in others:
                own = self._in_ours(name, coupled, others[name], least)
                # Inexact, ours is only likely with the default rule and an unsteady volume control.
                inexact = 0.01 if name == "restoration" else 0.0
                factor = jnp.where(own.residual <= others[name].residual / 2, 1.0, inexact)
                found.append(Candidate(own, probability * factor, RULES.index(name), True, coupled))
        return found

    def sounding_like(self, best: Candidate, name: str) -> tuple[Compensator, Float[Array, ""]]:
        """The compensator for the best aid, adjusted if that helps audibly, and its error in dB."""
        (rule, own), aid = self._ours(name, best.coupled), best.found.aid
        plain = own.mean._replace(thresholds=aid.thresholds)
        before = rms_error(self.pair, self._levels(rule, plain, False), aid.noise)
        if is_traced(before) or before >= _INAUDIBLE_DB:
            kept = ["attack", "release", "noise", "scatter"]
            kept += [] if name == "restoration" else ["knee", "band_limit"]
            prior = model.sound_alike(plain._replace(**{x: getattr(aid, x) for x in kept}))
            start = best.found._replace(aid=prior.mean)
            alike = self._through_audio(rule, prior, start, True, np.inf, adjusted=True).aid
            after = rms_error(self.pair, self._levels(rule, alike, True), aid.noise)
            helps = before**2 - after**2 >= _INAUDIBLE_DB**2
            if is_traced(helps) or helps:
                chosen, error = select(helps, (alike, after), (plain, before))
                return _compensator(self.system, name, rule, chosen, True), error
        return _compensator(self.system, name, rule, plain, False), before

    def _in_another(self, names: list[str]) -> list[Explanation]:
        """The fit of each of these rules as another aid would apply it."""
        settings = self._ours(RULES[0], False)[0].settings | {"gain_ceiling": as_float(100)}
        none = jnp.zeros_like(self.pair.preferred)

        def one(hypothesis: tuple[Any, Prior, Aid]) -> Explanation:
            choice, prior, start = hypothesis
            rule = (model.OptimisedRule if names == ["optimised"] else Rule)(choice, settings)
            return self._explain(Objective(self.pair, rule, prior, none), start)

        hypotheses = [
            (np.array(RULES.index(x)), model.another_aid(x), model.first_guess(x)) for x in names
        ]
        if not is_traced((self.pair, settings)):
            return [one(each) for each in hypotheses]
        fits = jax.lax.map(one, _stacked(hypotheses))
        return [jax.tree.map(lambda x, i=i: x[i], fits) for i in range(len(names))]

    def _in_ours(self, name: str, coupled: bool, other: Explanation, least: Array) -> Explanation:
        """The fit of our compensator, from that of its rule in another aid."""
        rule, prior = self._ours(name, coupled)
        free = "thresholds", "output_error", "input_error", "noise", "scatter"
        aid = prior.mean._replace(**{x: getattr(other.aid, x) for x in free})
        # Restoration is always tried: with its defaults it is unlike any other aid.
        wanted = (other.free_energy < least + _CLOSE_NATS) | (name == "restoration")
        start = other._replace(aid=aid, free_energy=as_float(np.inf))
        return self._through_audio(rule, prior, start, wanted, least, adjusted=False)

    def _through_audio(
        self,
        rule: Rule,
        prior: Prior,
        start: Explanation,
        wanted: Any,
        to_beat: Any,
        adjusted: bool,
    ) -> Explanation:
        """A fit of our own compensator, made exact by correcting the model with its real output."""

        def corrected(state: tuple) -> tuple:
            _, done, last = state
            aid = last.aid._replace(output_error=as_float(0), input_error=as_float(0))
            correction = self._levels(rule, aid, adjusted) - predict(aid, rule, self.pair)
            found = self._explain(Objective(self.pair, rule, prior, correction), last.aid)
            moved = found.aid.thresholds + found.aid.level - aid.thresholds - aid.level
            hopeful = found.free_energy < to_beat + _HOPELESS_NATS
            unsettled = (jnp.mean(moved**2) > _SETTLED_DB**2) & (done + 1 < _MOST_CORRECTIONS)
            return hopeful & unsettled, done + 1, found

        state = wanted, 0, start
        if is_traced(state):
            return jax.lax.while_loop(lambda state: state[0], corrected, state)[2]
        while state[0]:
            state = corrected(state)
        return state[2]

    def _explain(self, objective: Objective, start: Aid) -> Explanation:
        found = explain(objective, start)
        if not is_traced(found):
            for loss in np.asarray(found.losses)[: int(found.rounds)]:
                self.on_round(float(loss))
        return found

    def _ours(self, name: str, coupled: Any) -> tuple[Rule, Prior]:
        """Our compensator, with the user's settings over restoration's defaults or `UNCOUPLED`."""
        default = LoudnessRestoration(self.system.bank, self.system.hearing)
        settings = {
            key: jnp.where(coupled, getattr(default, key), as_float(value))
            for key, value in (UNCOUPLED | {"gain_ceiling": default.gain_ceiling}).items()
        } | {key: as_float(value) for key, value in self.settings.items()}
        ratios = (settings[x] / getattr(self.system.compensation, x) for x in TIME_OCTAVES)
        prior = model.own_aid(*(jnp.log2(ratio).mean() for ratio in ratios))
        kind = model.OptimisedRule if name == "optimised" else Rule
        return kind(np.array(RULES.index(name)), settings), prior

    def _levels(self, rule: Rule, aid: Aid, adjusted: bool) -> Cells:
        """What the real compensator gives in each cell."""
        compensator = _compensator(self.system, RULES[rule.choice], rule, aid, adjusted)
        output = process(compensator, self.recording)
        return jnp.nan_to_num(cell_levels(self.system, output, self.pair.starts))


@jax.jit
def mixture(candidates: list[Candidate]) -> Candidate:
    """The most probable candidate, with the thresholds and the free energy of their mixture."""
    each = _stacked(candidates)
    found, log_priors = each.found, jnp.log(each.probability / each.probability.sum())
    log_joint = log_priors - found.free_energy
    # No hypothesis is exactly true, so the odds are tempered. Those among other aids are tempered
    # more if the best of them fits badly, for then one rule can pass for another.
    weights = jax.nn.softmax(log_joint / 2)
    temperature = jnp.maximum(2, found.residual.min(where=~each.ours, initial=jnp.inf) ** 2)
    others = jax.nn.softmax(log_priors - found.free_energy / temperature, where=~each.ours)
    weights = jnp.where(each.ours, weights, others * weights.sum(where=~each.ours))
    mean = matmul(weights, found.aid.thresholds)
    variance = matmul(weights, found.sd.thresholds**2 + (found.aid.thresholds - mean[None]) ** 2)
    return eqx.tree_at(
        lambda x: (x.found.aid.thresholds, x.found.sd.thresholds, x.found.free_energy),
        jax.tree.map(lambda x: x[jnp.argmax(weights)], each),
        (mean, jnp.sqrt(variance), -jax.nn.logsumexp(log_joint)),
    )


@eqx.filter_jit
def _compensator(
    system: Compensator, name: str, rule: Rule, aid: Aid, adjusted: bool
) -> Compensator:
    """The compensator that stands for an aid, with each setting kept within its range."""
    limits = {"knee": as_float(SPEECH) + aid.knee, "band_limit": aid.band_limit}
    settings = {key: jnp.clip(x, 0, 140) for key, x in limits.items()} | rule.settings
    for key, table in TIME_OCTAVES.items():
        octaves = jnp.clip(getattr(aid, key), table[0].item(), table[-1].item())
        settings[key] = getattr(system.compensation, key) * 2**octaves
    ranges = (aid.thresholds, HEARING_LEVELS), (aid.level, LEVELS), (aid.compression, COMPRESSIONS)
    thresholds, level, compression = (jnp.clip(x, ends.low, ends.high) for x, ends in ranges)
    settings = rule._replace(settings=settings).settings_for(name) | {"limit": system.limiter.level}
    plain = Compensator(
        Audiogram(BAND_CENTRES, thresholds), system.sample_rate, rule=name, **settings
    )
    return plain.adjusted(level, 0.0, compression) if adjusted else plain


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
