"""Which hypotheses are tried on a pair, and the compensator that sounds like the best."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhear.core.processor import process
from jaxhear.models.hlc.adjustment import COMPRESSIONS, LEVELS
from jaxhear.models.hlc.audiogram import HEARING_LEVELS, Audiogram
from jaxhear.models.hlc.bands import BAND_CENTRES
from jaxhear.models.hlc.compensator import Compensator
from jaxhear.models.hlc.pair import ATTACK_OCTAVES, RELEASE_OCTAVES, Pair, cell_levels
from jaxhear.models.hlc.pair_checks import rule_residual
from jaxhear.models.hlc.pair_model import SPEECH, Aid, gain_rules
from jaxhear.models.hlc.pair_posterior import Explanation, Hypothesis, explain, modelled, residual
from jaxhear.models.hlc.pair_priors import another_aid, own_aid, sound_alike

__all__ = ["Search", "is_nal_r"]

# The prior probabilities of each rule in another aid and in ours. NAL-R differs from NAL-RP only
# for a severe loss, for which it is seldom used. A linear rule sounds the same in any aid.
_IN_ANOTHER = {"restoration": 0.03, "nal-rp": 0.2, "nal-r": 0.05, "camfit": 0.22, "fig6": 0.15}
_IN_OURS = {"restoration": 0.25, "camfit": 0.05, "fig6": 0.05}
_FIRST_GUESS_DB_HL = 58.0  # High enough for every rule to give gain, and so a gradient.
_MOST_CORRECTIONS, _SETTLED_DB = 5, 0.1
_CLOSE_NATS, _HOPELESS_NATS = 5.0, 80.0
_INAUDIBLE_DB = 1.0


@dataclasses.dataclass(frozen=True)
class Search:
    """The fits to one pair.

    Attributes:
        pair: The levels.
        recording: The audio that they were measured from.
        system: A compensator with the rate and the settings, for any audiogram.
        settings: Those settings.
        on_step: Called with the objective after each step.
    """

    pair: Pair
    recording: Float[np.ndarray, " samples"]
    system: Compensator
    settings: dict[str, Any]
    on_step: Callable[[float], object]

    def explanations(self, rule: str | None) -> list[tuple[Explanation, float]]:
        """Fits of each rule, or of `rule` alone, each with its prior probability."""
        priors = _IN_ANOTHER if rule is None else {rule: _IN_ANOTHER.get(rule, 1.0)}
        unbounded = gain_rules(**self.settings | {"gain_ceiling": 100.0})
        fits: dict[str, Explanation] = {}
        for name in priors:
            prior = another_aid(self.pair, name)
            start = prior.mean._replace(thresholds=np.full(len(BAND_CENTRES), _FIRST_GUESS_DB_HL))
            start = fits["nal-rp"].aid if name == "nal-r" and fits else start
            fits[name] = explain(self.pair, Hypothesis(name, unbounded, prior), start, self.on_step)
        found = [(fit, priors[name]) for name, fit in fits.items()]
        least = min(fit.free_energy for fit in fits.values())
        for name, fit in fits.items():
            if name == "restoration" or (
                name in _IN_OURS and fit.free_energy < least + _CLOSE_NATS
            ):
                ours = Hypothesis(name, self._stages, own_aid(self.pair))
                own = self._through_audio(ours, fit.aid, least)
                # Inexact, ours is only likely with the default rule and an unsteady volume control.
                if rule_residual(self.pair, own) <= rule_residual(self.pair, fit) / 2:
                    found.append((own, _IN_OURS[name]))
                elif name == "restoration":
                    found.append((own, _IN_OURS[name] / 100))
        return found

    def sounding_like(
        self, best: Explanation, rule: str, thresholds: np.ndarray
    ) -> tuple[Compensator, float]:
        """The compensator for `thresholds`, adjusted if that helps audibly, and its error in dB."""
        plain = self._compensator(rule, Aid(thresholds))
        error = self._error(plain, best)
        if error < _INAUDIBLE_DB:
            return plain, error
        prior = sound_alike(self.pair, best.aid._replace(thresholds=thresholds), rule)
        alike = self._through_audio(Hypothesis(rule, self._stages, prior), prior.mean)
        adjusted = self._compensator(rule, alike.aid)
        less = self._error(adjusted, best)
        return (plain, error) if error**2 - less**2 < _INAUDIBLE_DB**2 else (adjusted, less)

    @functools.cached_property
    def _stages(self) -> tuple[Any, ...]:
        return gain_rules(**self.settings)

    def _through_audio(
        self, hypothesis: Hypothesis, start: Aid, to_beat: float = np.inf
    ) -> Explanation:
        """A fit of our own compensator, made exact by correcting the model with its real output."""
        found = explain(self.pair, hypothesis, start, self.on_step)
        for done in range(_MOST_CORRECTIONS):
            if found.free_energy > to_beat + _HOPELESS_NATS / 2**done:
                break
            aid = found.aid._replace(output_error=0.0, input_error=0.0)
            real = self._levels(self._compensator(hypothesis.rule, aid))
            correction = real - modelled(self.pair, hypothesis, aid)
            change = (correction - hypothesis.correction)[self.pair.informative]
            if np.sum(change**2) <= _SETTLED_DB**2 * len(change):
                break
            hypothesis = hypothesis._replace(correction=correction)
            found = explain(self.pair, hypothesis, found.aid, self.on_step)
        return found

    def _compensator(self, rule: str, aid: Aid) -> Compensator:
        stage, settings = self.system.compensation, dict(self.settings)
        for name, table in (("attack", ATTACK_OCTAVES), ("release", RELEASE_OCTAVES)):
            octaves = np.clip(getattr(aid, name), table[0], table[-1])
            settings[name] = np.asarray(getattr(stage, name)) * 2**octaves
        if rule != "restoration":
            settings = {k: v for k, v in settings.items() if k not in ("drift", "tolerance")}
            settings.setdefault("knee", np.clip(SPEECH + aid.knee, 0, 140))
            settings.setdefault("band_limit", np.clip(aid.band_limit, 0, 140))
        thresholds = np.clip(aid.thresholds, HEARING_LEVELS.low, HEARING_LEVELS.high)
        audiogram = Audiogram(BAND_CENTRES, thresholds)
        compensator = Compensator(audiogram, self.system.sample_rate, rule=rule, **settings)
        if not (aid.level.any() or aid.compression.any()):
            return compensator
        level = np.clip(aid.level, LEVELS.low, LEVELS.high)
        compression = np.clip(aid.compression, COMPRESSIONS.low, COMPRESSIONS.high)
        return compensator.adjusted(level, 0.0, compression)

    def _levels(self, compensator: Compensator) -> np.ndarray:
        output = np.asarray(process(compensator, self.recording))
        return cell_levels(compensator, output, self.pair.starts)

    def _error(self, compensator: Compensator, best: Explanation) -> float:
        return residual(self.pair, self._levels(compensator), best.aid.noise)


def is_nal_r(explanation: Explanation) -> bool:
    """Whether it is NAL-RP for a loss so mild that NAL-R is the same."""
    at_500, at_1000, at_2000 = explanation.aid.thresholds[[1, 3, 5]]
    mild = at_500 + at_1000 + at_2000 <= 180 and at_2000 <= 90
    return explanation.hypothesis.rule == "nal-rp" and bool(mild)
