"""One person's test: what to ask, what to play, and what their answers say so far."""

import hashlib
import shlex
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhear.cli import console
from jaxhear.cli.infer import save_aids
from jaxhear.cli.listening.folder import Folder
from jaxhear.cli.listening.playback import EARS, SAMPLE_RATE, Playback, Recording, Stereo
from jaxhear.cli.listening.questions import (
    FIRST_TONE,
    FREQUENCIES,
    Beeps,
    Pair,
    ToneHistory,
    next_pair,
    volume_check,
)
from jaxhear.listener import Choices, HearingFit, Tones, fit_hearing
from jaxhear.models.hlc.audiogram import AUDIOMETRIC_FREQUENCIES

STEPS = ("start", "right", "left", "tune", "result")

_MODEL_RATE = 16_000
_TESTED = np.isin(AUDIOMETRIC_FREQUENCIES, FREQUENCIES)


class OutOfDateError(Exception):
    """A request is about a question that is not being asked, or was not played."""


class _Ear(NamedTuple):
    answers: list[list[str]]
    fit: HearingFit
    is_contradicted: bool


class _Question(NamedTuple):
    id: str
    asked: Beeps | Pair


class Sitting:
    """The test in `path`, begun or resumed. Its methods must be called one at a time.

    Each call reads the folder afresh, and a question's id depends on the answers before it. So a
    second tab, a repeated request or another server can neither play nor answer an old question.

    Args:
        path: The folder, which is made if need be.
        playback: The calibration and the ceiling.
        recording: The speech to tune on. It may be replaced later.
        tones: How many tones end an ear's test.
        comparisons: How many comparisons end the tuning.
    """

    def __init__(
        self, path: Path, playback: Playback, recording: Recording, tones: int, comparisons: int
    ) -> None:
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is a file: --out takes a folder.")
        folder = Folder(path, playback)
        if folder.model.exists() and not folder.tones:
            raise ValueError(
                f"{folder.model} has no answers beside it, and would be replaced. Move it, or "
                "choose another folder with --out."
            )
        path.mkdir(parents=True, exist_ok=True)
        self.path, self.playback, self.recording = path, playback, recording
        self.model, self._tones, self._comparisons = folder.model, tones, comparisons
        self._ears: dict[str, _Ear] = {}
        self._pairs: dict[str, Pair] = {}
        self._played: set[tuple[str, str]] = set()
        self._open()

    def compile(self) -> None:
        """Run once all that an answer will need, so that none has to wait."""
        answers = Tones(FIRST_TONE.frequency, FIRST_TONE.level, True)
        fit = fit_hearing(answers)
        tone = ToneHistory([(FIRST_TONE, True)]).next_tone(fit, self.playback)
        self.playback.beeps("left", *tone)
        a, b = next_pair({"left": fit}, self.recording, self.playback, 0).gains["left"]
        fit_hearing(answers, Choices(a, b, True)).cautious.compensator(_MODEL_RATE)

    def state(self, step: str) -> dict[str, Any]:
        """All that the page shows at one of `STEPS`."""
        folder = self._open()
        question = self._question(folder, step)
        pair = question.asked if question and isinstance(question.asked, Pair) else None
        return {
            "step": step,
            "question": question and question.id,
            "turned_down": round(pair.turned_down.max()) if pair else 0,
            "resume_at": self._resume_at(folder),
            "ears": {ear: self._summary(folder, ear) for ear in EARS},
            "comparisons": {"done": folder.comparisons, "of": self._comparisons},
            "frequencies": FREQUENCIES,
            "loudest": self.playback.loudest_tones(FREQUENCIES).tolist(),
            "calibration": self.playback.calibration,
            "ceiling": self.playback.ceiling,
            "sample_rate": SAMPLE_RATE,
            "recording": self.recording.name,
            "folder": str(self.path.resolve()),
            "command": self.command,
        }

    @property
    def command(self) -> str:
        """How to hear a recording through the model."""
        return f"jaxhear process speech.wav aided.wav --model {shlex.quote(str(self.model))}"

    def sound(self, step: str, question: str, name: str) -> Stereo:
        """The samples of "voice", or of the current question's "tone", "A" or "B"."""
        if name == "voice":
            return volume_check(self.recording, self.playback)
        folder, asked = self._current(step, question)
        if name not in _sounds(asked):
            raise ValueError(f"This question has no sound {name!r}.")
        if isinstance(asked, Beeps):
            folder.note_played(step, asked)
        self._played.add((question, name))
        return self.playback.beeps(step, *asked) if isinstance(asked, Beeps) else asked.sounds[name]

    def answer(self, step: str, question: str, answer: str) -> dict[str, Any]:
        """Save "yes" or "no" to a tone, or the choice of "A" or "B". Returns the new `state`."""
        folder, asked = self._current(step, question)
        allowed = ("yes", "no") if isinstance(asked, Beeps) else ("A", "B")
        if answer not in allowed:
            raise ValueError(f"The answer must be {' or '.join(allowed)}.")
        if not all((question, name) in self._played for name in _sounds(asked)):
            raise OutOfDateError("Listen to it first.")
        if isinstance(asked, Beeps):
            folder.add_tone(step, asked, answer == "yes")
        else:
            folder.add_choice(asked.gains, answer)
        return self.state(step)

    def _open(self) -> Folder:
        """The folder as it is now, with the fits and the saved model brought up to date."""
        folder, ears = Folder(self.path, self.playback), dict(self._ears)
        changed = [e for e in EARS if e not in ears or ears[e].answers != folder.answers(e)]
        evidence = folder.evidence() if changed else {}
        for ear in changed:
            with warnings.catch_warnings(record=True, action="always") as caught:
                fit = fit_hearing(*evidence.get(ear, [Tones()]))
            is_contradicted = any("contradict" in str(each.message) for each in caught)
            ears[ear] = _Ear(folder.answers(ear), fit, is_contradicted)
        if (fits := _tested(ears)) and (changed or not folder.model.exists()):
            aids = {ear: fit.cautious.compensator(_MODEL_RATE) for ear, fit in fits.items()}
            save_aids(aids, fits, folder.model)
        self._ears = ears
        return folder

    def _question(self, folder: Folder, step: str) -> _Question | None:
        if step not in STEPS:
            raise ValueError(f"The step must be one of {', '.join(STEPS)}.")
        if step in EARS and (history := folder.history(step)).progress < self._tones:
            tone = history.next_tone(self._ears[step].fit, self.playback)
            return _Question(_id(step, folder.answers(step), tone), tone)
        fits = {ear: fit for ear, fit in _tested(self._ears).items() if fit.measured}
        number = folder.comparisons
        if step == "tune" and fits and number < self._comparisons:
            speech = hashlib.sha256(self.recording.excerpts.data).hexdigest()
            key = _id([folder.answers(ear) for ear in EARS], speech, self.playback)
            if key not in self._pairs:
                self._pairs = {key: next_pair(fits, self.recording, self.playback, number)}
            return _Question(key, self._pairs[key])
        return None

    def _current(self, step: str, question: str) -> tuple[Folder, Beeps | Pair]:
        folder = self._open()
        current = self._question(folder, step)
        if current is None or current.id != question:
            raise OutOfDateError("The test has moved on, perhaps in another tab.")
        return folder, current.asked

    def _resume_at(self, folder: Folder) -> str:
        """The last step that was begun, or the one after it if that is finished."""
        if folder.choices:
            return "tune" if folder.comparisons < self._comparisons else "result"
        for ear, following in (("left", "tune"), ("right", "left")):
            if (history := folder.history(ear)).answers:
                return ear if history.progress < self._tones else following
        return "right"

    def _summary(self, folder: Folder, ear: str) -> dict[str, Any]:
        history, (_, fit, is_contradicted) = folder.history(ear), self._ears[ear]
        return {
            "answers": len(history.answers),
            "done": history.progress,
            "of": self._tones,
            "levels": console.decimals(np.asarray(fit.audiogram.levels)[_TESTED]),
            "sd": console.decimals(np.asarray(fit.sd)[_TESTED]),
            "taste": console.decimals(fit.listener.taste),
            "contradicted": is_contradicted,
            "heard_nothing": bool(history.answers) and not fit.measured,
        }


def _tested(ears: dict[str, _Ear]) -> dict[str, HearingFit]:
    return {side: ear.fit for side, ear in ears.items() if ear.answers}


def _sounds(asked: Beeps | Pair) -> list[str]:
    return ["tone"] if isinstance(asked, Beeps) else list(asked.sounds)


def _id(*circumstances: Any) -> str:
    return hashlib.sha256(repr(circumstances).encode()).hexdigest()[:16]
