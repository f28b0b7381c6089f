"""One person's test: what to ask, what to play, and what their answers say so far."""

import hashlib
import shlex
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhear.cli import console
from jaxhear.cli.infer import save_aids
from jaxhear.cli.listening import downloads
from jaxhear.cli.listening.bookmark import STEPS
from jaxhear.cli.listening.explanation import (
    TYPICAL_DB,
    Thresholds,
    describe_hearing,
    describe_tuning,
)
from jaxhear.cli.listening.folder import Folder
from jaxhear.cli.listening.playback import (
    DEMO_VOICE,
    EARS,
    SAMPLE_RATE,
    Playback,
    Recording,
    Stereo,
    read_recording,
)
from jaxhear.cli.listening.questions import (
    FIRST_TONE,
    FREQUENCIES,
    Beeps,
    Pair,
    ToneHistory,
    next_pair,
    volume_check,
    without_and_with,
)
from jaxhear.listener import Choices, HearingFit, Tones, fit_hearing
from jaxhear.models.hlc.audiogram import AUDIOMETRIC_FREQUENCIES

_DEMO_NAME = "The demo’s synthetic voice"
_MODEL_RATE = 16_000
_TESTED = np.isin(AUDIOMETRIC_FREQUENCIES, FREQUENCIES)
_SAME_SCALE = ("--output-level", "100", "--limit", "99")  # The limit is 1 dB under full scale.
_MOVED_ON = "The test has moved on, perhaps in another tab."


class OutOfDateError(Exception):
    """A request is about a question that is not being asked, or was not played."""


class _Ear(NamedTuple):
    answers: list[list[str]]
    fit: HearingFit
    is_contradicted: bool


class _Question(NamedTuple):
    id: str
    asked: Beeps | Pair


class _Result(NamedTuple):
    sounds: dict[str, Stereo]
    shown: dict[str, Any]


class Sitting:
    """The test in `path`, begun or resumed. Its methods must be called one at a time.

    Each call reads the folder afresh, and a question's id depends on the answers before it. So a
    second tab, a repeated request or another server can neither play nor answer an old question.

    Args:
        path: The folder, which is made if need be.
        playback: The calibration and the ceiling.
        recording: The speech to tune on, or None for the folder's, or else the demo's.
        tones: How many tones end an ear's test.
        comparisons: How many comparisons end the tuning.
    """

    def __init__(
        self,
        path: Path,
        playback: Playback,
        recording: Recording | None,
        tones: int,
        comparisons: int,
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
        self.path, self.playback = path, playback
        self.model, self._tones, self._comparisons = folder.model, tones, comparisons
        self.command = _command(folder)
        self._ears: dict[str, _Ear] = {}
        self._pairs: dict[str, Pair] = {}
        self._results: dict[str, _Result] = {}
        self._played: set[tuple[str, str]] = set()
        self._lost_recording: str | None = None
        if recording is not None:
            self.keep(recording)
        elif folder.recording.exists():
            name = folder.bookmark.recording or _DEMO_NAME
            self.recording = read_recording(folder.recording, name)
        else:
            self.keep(read_recording(DEMO_VOICE, _DEMO_NAME))
            self._lost_recording = folder.bookmark.recording
        self._open()

    def keep(self, recording: Recording) -> None:
        """Use this speech from now on, as a restart would find it in the folder."""
        folder = Folder(self.path, self.playback)
        recording.write(folder.recording)
        folder.mark(recording=None if recording.name == _DEMO_NAME else recording.name)
        self.recording = read_recording(folder.recording, recording.name)
        self._lost_recording = None

    def compile(self) -> None:
        """Run once all that an answer will need, so that none has to wait."""
        answers = Tones(FIRST_TONE.frequency, FIRST_TONE.level, True)
        fit = fit_hearing(answers)
        tone = ToneHistory([(FIRST_TONE, True)]).next_tone(fit, self.playback)
        self.playback.beeps("left", *tone)
        a, b = next_pair({"left": fit}, self.recording, self.playback, 0).gains["left"]
        fit_hearing(answers, Choices(a, b, True)).cautious.compensator(_MODEL_RATE)
        without_and_with({"left": fit}, self.recording, self.playback)

    def state(self, step: str) -> dict[str, Any]:
        """All that the page shows at one of `STEPS`, which is where the person now is."""
        folder = self._open()
        question = self._question(folder, step)
        if step != "start":
            folder.mark(step=step)
        has_result = step == "result" and _measured(self._ears)
        pair = question.asked if question and isinstance(question.asked, Pair) else None
        return {
            "step": step,
            "question": question and question.id,
            "turned_down": round(pair.turned_down.max()) if pair else 0,
            "revision": _revision(folder),
            "resume_at": self._resume_at(folder),
            "next": self._following(folder, step),
            "result": self._result(folder).shown if has_result else None,
            "ears": {ear: self._summary(folder, ear) for ear in EARS},
            "comparisons": {"done": folder.comparisons, "of": self._comparisons},
            "frequencies": FREQUENCIES,
            "loudest": self.playback.loudest_tones(FREQUENCIES).tolist(),
            "typical": TYPICAL_DB,
            "calibration": self.playback.calibration,
            "headphones": self.playback.headphones and self.playback.headphones.name,
            "ceiling": self.playback.ceiling,
            "sample_rate": SAMPLE_RATE,
            "recording": self.recording.name,
            "lost_recording": self._lost_recording,
            "folder": str(self.path.resolve()),
            "command": self.command,
        }

    def sound(self, step: str, question: str, name: str) -> Stereo:
        """The samples of "voice", "unaided" or "aided", or the question's "tone", "A" or "B"."""
        if name == "voice":
            return volume_check(self.recording, self.playback)
        if name in ("unaided", "aided"):
            return self._result(self._open()).sounds[name]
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

    def skip(self, step: str) -> dict[str, Any]:
        """Leave an ear or the tuning unfinished. Returns the `state` of the step that follows."""
        _check_is_asking(step)
        folder = self._open()
        folder.mark(skipped=sorted({*folder.bookmark.skipped, step}))
        return self.state(self._following(folder, step))

    def undo(self, step: str, revision: str) -> dict[str, Any]:
        """Take back the step's last answer, if the answers are still as at `revision`."""
        return self._take_back(Folder.undo, step, revision)

    def redo(self, step: str, revision: str) -> dict[str, Any]:
        """As `undo`, but begin the step afresh."""
        return self._take_back(Folder.clear, step, revision)

    def download(self, name: str) -> bytes:
        """The content of one of the files that the result offers."""
        folder = self._open()
        result, is_calibrated = self._result(folder), self.playback.calibration is not None
        match name:
            case "unaided.wav" | "aided.wav":
                return downloads.sound_file(result.sounds[name.removesuffix(".wav")])
            case "audiogram.png":
                return downloads.audiogram_picture(_measured(self._ears), is_calibrated)
            case "audiogram.csv":
                return downloads.audiogram_table(self._thresholds(folder), is_calibrated)
            case "model.json":
                return folder.model.read_bytes()
        raise ValueError(f"The result has no file {name!r}.")

    def _take_back(
        self, remove: Callable[[Folder, str], None], step: str, revision: str
    ) -> dict[str, Any]:
        _check_is_asking(step)
        folder = self._open()
        if revision != _revision(folder):
            raise OutOfDateError(_MOVED_ON)
        if not (folder.choices if step == "tune" else folder.history(step).answers):
            raise ValueError("There is no answer to take back.")
        self._played.clear()
        remove(folder, step)
        reopened = [step] if folder.choices else [step, "tune"]
        folder.mark(skipped=[each for each in folder.bookmark.skipped if each not in reopened])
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
            return _Question(_id(step, folder.answers(step), history.withdrawn, tone), tone)
        fits, number = _measured(self._ears), folder.comparisons
        if step == "tune" and fits and number < self._comparisons:
            if (key := self._speech_id(folder)) not in self._pairs:
                self._pairs = {key: next_pair(fits, self.recording, self.playback, number)}
            return _Question(key, self._pairs[key])
        return None

    def _current(self, step: str, question: str) -> tuple[Folder, Beeps | Pair]:
        folder = self._open()
        current = self._question(folder, step)
        if current is None or current.id != question:
            raise OutOfDateError(_MOVED_ON)
        return folder, current.asked

    def _speech_id(self, folder: Folder) -> str:
        """It changes with anything that aided speech depends on."""
        speech = hashlib.sha256(self.recording.excerpts.data).hexdigest()
        return _id(_revision(folder), speech, self.playback)

    def _result(self, folder: Folder) -> _Result:
        if not (fits := _measured(self._ears)):
            raise OutOfDateError("There is no result until an ear has heard something.")
        if (key := self._speech_id(folder)) not in self._results:
            sounds, turned_down = without_and_with(fits, self.recording, self.playback)
            is_calibrated = self.playback.calibration is not None
            shown = {
                "hearing": describe_hearing(self._thresholds(folder), is_calibrated),
                "tuning": describe_tuning(_added_by_choices(folder, fits)),
                "one_sided": any(bool(fit.one_sided) for fit in fits.values()),
                "turned_down": round(turned_down),
            }
            self._results = {key: _Result(sounds, shown)}
        return self._results[key]

    def _thresholds(self, folder: Folder) -> dict[str, Thresholds]:
        return {
            ear: Thresholds(*_at_tested(fit), len(folder.history(ear).answers))
            for ear, fit in _measured(self._ears).items()
        }

    def _is_finished(self, folder: Folder, step: str) -> bool:
        if step in EARS:
            return folder.history(step).progress >= self._tones
        is_silent = bool(folder.tones) and not _measured(self._ears)
        return step == "tune" and (is_silent or folder.comparisons >= self._comparisons)

    def _following(self, folder: Folder, step: str) -> str:
        """The next step that is neither finished nor skipped. The ears may come in any order."""
        if not folder.tones and step in ("tune", "result"):
            return "right"
        ahead = [] if step in ("tune", "result") else ["right", "left", "tune"]
        left_out = [step, *folder.bookmark.skipped]
        wanted = (each for each in ahead if each not in left_out)
        return next((each for each in wanted if not self._is_finished(folder, each)), "result")

    def _resume_at(self, folder: Folder) -> str:
        """Where the person was, or what follows if there is nothing to do there."""
        step = folder.bookmark.step or folder.last_answered or "right"
        is_early = not folder.tones and step not in EARS
        return (
            self._following(folder, step) if is_early or self._is_finished(folder, step) else step
        )

    def _summary(self, folder: Folder, ear: str) -> dict[str, Any]:
        history, (_, fit, is_contradicted) = folder.history(ear), self._ears[ear]
        levels, sd = _at_tested(fit)
        return {
            "answers": len(history.answers),
            "done": history.progress,
            "of": self._tones,
            "levels": console.decimals(levels),
            "sd": console.decimals(sd),
            "taste": console.decimals(fit.listener.taste),
            "tuned": folder.is_tuned(ear),
            "contradicted": is_contradicted,
            "heard_nothing": bool(history.answers) and not fit.measured,
        }


def _command(folder: Folder) -> str:
    """How to put the whole recording through the model, from any directory."""
    recording, model = folder.recording.absolute(), folder.model.absolute()
    files = recording, recording.with_name("aided.wav"), "--model", model
    return shlex.join(["jaxhear", "process", *map(str, files), *_SAME_SCALE])


def _tested(ears: dict[str, _Ear]) -> dict[str, HearingFit]:
    return {side: ear.fit for side, ear in ears.items() if ear.answers}


def _measured(ears: dict[str, _Ear]) -> dict[str, HearingFit]:
    return {side: fit for side, fit in _tested(ears).items() if fit.measured}


def _at_tested(fit: HearingFit) -> tuple[np.ndarray, np.ndarray]:
    """The thresholds at the `FREQUENCIES`, and their standard deviations."""
    return np.asarray(fit.audiogram.levels)[_TESTED], np.asarray(fit.sd)[_TESTED]


def _added_by_choices(folder: Folder, fits: dict[str, HearingFit]) -> dict[str, np.ndarray]:
    """The gains of each tuned ear's aid, less those that its tones alone would give."""
    evidence, added = folder.evidence(), {}
    for ear in filter(folder.is_tuned, fits):
        with warnings.catch_warnings(action="ignore"):  # The whole fit has given them.
            untuned = fit_hearing(*(each for each in evidence[ear] if isinstance(each, Tones)))
        added[ear] = np.asarray(fits[ear].cautious.speech_gains - untuned.cautious.speech_gains)
    return added


def _check_is_asking(step: str) -> None:
    if step not in (*EARS, "tune"):
        raise ValueError("The step must be right, left or tune.")


def _revision(folder: Folder) -> str:
    return _id([folder.answers(ear) for ear in EARS])


def _sounds(asked: Beeps | Pair) -> list[str]:
    return ["tone"] if isinstance(asked, Beeps) else list(asked.sounds)


def _id(*circumstances: Any) -> str:
    return hashlib.sha256(repr(circumstances).encode()).hexdigest()[:16]
