"""The folder of one person's answers, as `jaxhear infer` reads them, and of their bookmark."""

import csv
import dataclasses
import datetime
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhear.cli.listening.bookmark import Bookmark
from jaxhear.cli.listening.playback import EARS, Playback
from jaxhear.cli.listening.questions import Beeps, ToneHistory
from jaxhear.io.audiograms import read_evidence
from jaxhear.io.files import atomic
from jaxhear.io.tables.sources import MAX_BYTES
from jaxhear.io.tables.text import parse_table, read_text
from jaxhear.listener import SPEECH_LEVELS, Observations
from jaxhear.models.hlc import BAND_CENTRES

_NOTE = re.compile(
    r"(?P<scale>full scale (?P<calibration>[\d.]+) dB SPL(?: on (?P<headphones>\S+))?)"
    r"(?: then played (?P<frequency>\d+) Hz at (?P<level>-?\d+) dB HL)?"
)
_CELLS = {"ear": "left|right", "frequency": r"\d+", "level": r"-?\d+", "heard": "[01]"}

Record = dict[str, str]
"""The cells of one row, by column."""

_GAIN_COLUMNS = tuple(
    f"{setting}_{level:g}_{hz:g}"
    for setting in "ab"
    for level in SPEECH_LEVELS
    for hz in BAND_CENTRES
)
_TONE_COLUMNS = ("ear", "frequency", "level", "heard", "calibrated", "time", "note")
_CHOICE_COLUMNS = ("ear", *_GAIN_COLUMNS, "choice", "calibrated", "time", "note")


class Folder:
    """The tables of tones and choices, as they stood when this was made.

    The `note` of each row gives the calibration and the headphones. That of an ear's last tone also
    gives any tone that has been played since and not answered, because the next rise is measured
    from it.

    Attributes:
        tones, choices: The rows.
        bookmark: What else the test remembers.
        model, recording: Where those belong.
    """

    def __init__(self, path: Path, playback: Playback) -> None:
        self._tones, self._choices = path / "tones.csv", path / "choices.csv"
        self._scale = f"full scale {playback.full_scale:g} dB SPL"
        self._scale += f" on {playback.headphones.name}" if playback.headphones else ""
        self._calibrated = str(int(playback.calibration is not None))
        self.model, self.recording = path / "model.json", path / "kept-recording.wav"
        self._bookmark = path / "bookmark.json"
        self.bookmark = Bookmark.read(self._bookmark)
        self.tones = self._read(self._tones, _TONE_COLUMNS)
        self.choices = self._read(self._choices, _CHOICE_COLUMNS)

    def evidence(self) -> dict[str | None, list[Observations]]:
        """Each ear's observations, exactly as `jaxhear infer` reads them."""
        tables = (self._tones, self.tones), (self._choices, self.choices)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*its levels are relative")  # The page says so.
            return read_evidence([path for path, rows in tables if rows])

    def answers(self, ear: str) -> list[list[str]]:
        """The cells that one ear's evidence depends on."""
        rows = _of_ear(self.tones + self.choices, ear)
        return [[cell for name, cell in row.items() if name != "note"] for row in rows]

    def history(self, ear: str) -> ToneHistory:
        """The tones that one ear has been played."""
        rows = _of_ear(self.tones, ear)
        answers = [(_tone(row["frequency"], row["level"]), row["heard"] == "1") for row in rows]
        note = _NOTE.fullmatch(rows[-1]["note"]) if rows else None
        unanswered = _tone(note["frequency"], note["level"]) if note and note["level"] else None
        return ToneHistory(answers, unanswered, self.bookmark.withdrawn[ear])

    @property
    def comparisons(self) -> int:
        """How many have been answered. Each has a row for each ear."""
        return max(len(_of_ear(self.choices, ear)) for ear in EARS)

    @property
    def last_answered(self) -> str | None:
        """The ear of the latest answer, or "tune" if that was a choice."""
        if self.choices and not (self.tones and self.tones[-1]["time"] > self.choices[-1]["time"]):
            return "tune"
        return self.tones[-1]["ear"] if self.tones else None

    def is_tuned(self, ear: str) -> bool:
        """Whether any choice was made through this ear's aid."""
        return bool(_of_ear(self.choices, ear))

    def mark(self, **changes: Any) -> None:
        """Change these attributes of the bookmark, and save it."""
        if (changed := dataclasses.replace(self.bookmark, **changes)) != self.bookmark:
            changed.write(self._bookmark)
            self.bookmark = changed

    def note_played(self, ear: str, tone: Beeps) -> None:
        """Record that `tone` awaits its answer. An ear's first stays the same, so need not."""
        if rows := _of_ear(self.tones, ear):
            played = f"then played {tone.frequency:g} Hz at {tone.level:g} dB HL"
            rows[-1]["note"] = f"{self._scale} {played}"
            _write_log(self._tones, _TONE_COLUMNS, self.tones)

    def add_tone(self, ear: str, tone: Beeps, heard: bool) -> None:
        """Save the answer to a tone."""
        for row in _of_ear(self.tones, ear):
            row["note"] = self._scale
        cells = {"frequency": f"{tone.frequency:g}", "level": f"{tone.level:g}"}
        self.tones.append(self._row(ear, cells | {"heard": str(int(heard))}))
        _write_log(self._tones, _TONE_COLUMNS, self.tones)
        withdrawn = self.bookmark.withdrawn
        others = {hz: level for hz, level in withdrawn[ear].items() if hz != tone.frequency}
        self.mark(withdrawn=withdrawn | {ear: others})

    def add_choice(
        self, gains: dict[str, Float[np.ndarray, "2 levels bands"]], choice: str
    ) -> None:
        """Save the choice of "A" or "B", with the gains that each ear heard."""
        for ear, table in gains.items():
            cells = {name: f"{x:z.2f}" for name, x in zip(_GAIN_COLUMNS, table.flat, strict=True)}
            self.choices.append(self._row(ear, cells | {"choice": choice}))
        _write_log(self._choices, _CHOICE_COLUMNS, self.choices)

    def undo(self, step: str) -> None:
        """Take back the last answer of an ear, or of "tune"."""
        if step == "tune":
            is_of_both = tuple(row["ear"] for row in self.choices[-2:]) == EARS
            self._keep_choices(self.choices[: -2 if is_of_both else -1])
        elif len(rows := _of_ear(self.tones, step)) == 1 and self.is_tuned(step):
            raise ValueError("The tuning rests on this answer. Redo the ear to take back both.")
        else:
            self._keep_tones(step, len(rows) - 1)

    def clear(self, step: str) -> None:
        """Take back all its answers. With an ear goes any tuning that was heard through its fit."""
        if step == "tune" or self.is_tuned(step):
            self._keep_choices([])
        if step in EARS:
            self._keep_tones(step, 0)

    def _keep_tones(self, ear: str, count: int) -> None:
        self.mark(withdrawn=self.bookmark.withdrawn | {ear: self.history(ear).last_played})
        places = [index for index, row in enumerate(self.tones) if row["ear"] == ear]
        self.tones = [row for index, row in enumerate(self.tones) if index not in places[count:]]
        self.model.unlink(missing_ok=True)  # It must not outlast its answers.
        _write_log(self._tones, _TONE_COLUMNS, self.tones)

    def _keep_choices(self, rows: list[Record]) -> None:
        self.choices = rows
        _write_log(self._choices, _CHOICE_COLUMNS, rows)

    def _row(self, ear: str, cells: Record) -> Record:
        time = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
        circumstances = {"calibrated": self._calibrated, "time": time, "note": self._scale}
        return {"ear": ear} | cells | circumstances

    def _read(self, path: Path, columns: tuple[str, ...]) -> list[Record]:
        """The rows of a table that has just these `columns`, or none if there is no file yet."""
        if not path.exists():
            return []
        (header, *lines), _ = parse_table(read_text(path, MAX_BYTES), path)
        if [name.lower() for name in header.filled] != list(columns):
            raise ValueError(
                f"{path} was not written by `jaxhear listen`, or its columns have been changed. "
                "Choose another folder with --out."
            )
        if long := [row.line for row in lines if any(row.cells[len(columns) :])]:
            raise ValueError(f"{path}, line {long[0]} has more cells than the header.")
        rows = [{name: row.cell(index) for index, name in enumerate(columns)} for row in lines]
        for number, row in enumerate(rows, 1):
            note = _NOTE.fullmatch(row["note"])
            if not (note and all(re.fullmatch(_CELLS.get(x, ".+"), row[x]) for x in columns)):
                raise ValueError(
                    f"{path}: answer {number} is not as `jaxhear listen` wrote it. Mend or delete "
                    "that row, or choose another folder with --out."
                )
            if (note["scale"], row["calibrated"]) != (self._scale, self._calibrated):
                stated = row["calibrated"] == "1"
                before = f"--calibration {note['calibration']}" if stated else "no --calibration"
                named = note["headphones"]
                before += f" and --headphones {named}" if named else " and no --headphones"
                raise ValueError(
                    f"{path} was begun with {before}, and levels on two scales cannot be mixed. "
                    "Resume it in the same way, or choose another folder with --out."
                )
        return rows


def _of_ear(rows: list[Record], ear: str) -> list[Record]:
    return [row for row in rows if row["ear"] == ear]


def _tone(frequency: str, level: str) -> Beeps:
    return Beeps(float(frequency), float(level))


def _write_log(path: Path, columns: Sequence[str], records: Sequence[Record]) -> None:
    """Replace the table, whole or not at all, and wait until it is on the disk."""
    if not records:  # `jaxhear infer` would refuse an empty table.
        path.unlink(missing_ok=True)
        return
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(records)
