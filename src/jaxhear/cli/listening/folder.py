"""The folder of one person's answers. It is all that a test remembers."""

import datetime
import re
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxhear.cli.listening.playback import EARS, Playback
from jaxhear.cli.listening.tones import Beeps, ToneHistory
from jaxhear.io.answer_log import (
    CHOICE_COLUMNS,
    GAIN_COLUMNS,
    TONE_COLUMNS,
    Record,
    read_log,
    write_log,
)
from jaxhear.io.evidence import read_evidence
from jaxhear.listener import Observations

__all__ = ["Folder"]

_NOTE = re.compile(r"(full scale [\d.]+ dB SPL)(?: then played (\d+) Hz at (-?\d+) dB HL)?")
_CELLS = {"ear": "left|right", "frequency": r"\d+", "level": r"-?\d+", "heard": "[01]"}


class Folder:
    """The tables of tones and choices, as they stood when this was made.

    The `note` of each row gives the calibration. That of an ear's last tone also gives any tone
    that has been played since and not answered, because the next rise is measured from it.

    Attributes:
        tones, choices: The rows.
        model: Where the model belongs.
    """

    def __init__(self, path: Path, playback: Playback) -> None:
        self._tones, self._choices = path / "tones.csv", path / "choices.csv"
        self._scale = f"full scale {playback.full_scale:g} dB SPL"
        self._calibrated = str(int(playback.calibration is not None))
        self.model = path / "model.json"
        self.tones = self._read(self._tones, TONE_COLUMNS)
        self.choices = self._read(self._choices, CHOICE_COLUMNS)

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
        return ToneHistory(answers, _tone(note[2], note[3]) if note and note[2] else None)

    @property
    def comparisons(self) -> int:
        """How many have been answered. Each has a row for each ear."""
        return max(len(_of_ear(self.choices, ear)) for ear in EARS)

    def note_played(self, ear: str, tone: Beeps) -> None:
        """Record that `tone` awaits its answer. An ear's first is always the same, so need not."""
        if rows := _of_ear(self.tones, ear):
            played = f"then played {tone.frequency:g} Hz at {tone.level:g} dB HL"
            rows[-1]["note"] = f"{self._scale} {played}"
            write_log(self._tones, TONE_COLUMNS, self.tones)

    def add_tone(self, ear: str, tone: Beeps, heard: bool) -> None:
        """Save the answer to a tone."""
        for row in _of_ear(self.tones, ear):
            row["note"] = self._scale
        cells = {"frequency": f"{tone.frequency:g}", "level": f"{tone.level:g}"}
        self.tones.append(self._row(ear, cells | {"heard": str(int(heard))}))
        write_log(self._tones, TONE_COLUMNS, self.tones)

    def add_choice(
        self, gains: dict[str, Float[np.ndarray, "2 levels bands"]], choice: str
    ) -> None:
        """Save the choice of "A" or "B", with the gains that each ear heard."""
        for ear, table in gains.items():
            cells = {name: f"{x:z.2f}" for name, x in zip(GAIN_COLUMNS, table.flat, strict=True)}
            self.choices.append(self._row(ear, cells | {"choice": choice}))
        write_log(self._choices, CHOICE_COLUMNS, self.choices)

    def _row(self, ear: str, cells: Record) -> Record:
        time = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
        circumstances = {"calibrated": self._calibrated, "time": time, "note": self._scale}
        return {"ear": ear} | cells | circumstances

    def _read(self, path: Path, columns: tuple[str, ...]) -> list[Record]:
        rows = read_log(path, columns)
        for number, row in enumerate(rows, 1):
            note = _NOTE.fullmatch(row["note"])
            if not (note and all(re.fullmatch(_CELLS.get(x, ".+"), row[x]) for x in columns)):
                raise ValueError(
                    f"{path}: answer {number} is not as `jaxhear listen` wrote it. Mend or delete "
                    "that row, or choose another folder with --out."
                )
            if (note[1], row["calibrated"]) != (self._scale, self._calibrated):
                stated = row["calibrated"] == "1"
                before = f"--calibration {note[1].split()[2]}" if stated else "no --calibration"
                raise ValueError(
                    f"{path} was begun with {before}, and levels on two scales cannot be mixed. "
                    "Resume it in the same way, or choose another folder with --out."
                )
        return rows


def _of_ear(rows: list[Record], ear: str) -> list[Record]:
    return [row for row in rows if row["ear"] == ear]


def _tone(frequency: str, level: str) -> Beeps:
    return Beeps(float(frequency), float(level))
