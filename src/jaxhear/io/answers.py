"""Tables of a listener's answers: to tones, in loudness categories, as gains, or as choices."""

import math
import re
import warnings
from collections.abc import Callable
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from jaxhear.io.audiogram_cells import ear_named, is_blank, parse_flag, parse_frequency
from jaxhear.io.audiogram_points import NOT_A_THRESHOLD, find_listener
from jaxhear.io.audiogram_words import meanings
from jaxhear.io.files import PathLike
from jaxhear.io.table import Row, parse_table, read_text
from jaxhear.listener import (
    SPEECH_LEVELS,
    Choices,
    LoudnessRatings,
    Observations,
    PreferredGains,
    Tones,
    columns,
)
from jaxhear.models.hlc import BAND_CENTRES

MAX_BYTES = 32 << 20
MAX_ROWS = 20_000

_ANSWERS = {
    "heard": "heard", "detected": "heard", "answer": "heard", "correct": "correct",
    "category": "category", "rating": "category", "loudness": "category",
    "gain": "gain", "choice": "choice", "chosen": "choice",
}  # fmt: skip
_NOTES = {"run", "trial", "block", "no", "nr", "n", ""}
_HARMLESS = {"note", "irrelevant", "date", "time", "visit", "filler"}
_SETTING = re.compile(r"([ab])[ _](\d+)[ _](.+)", re.IGNORECASE)
_UNIT = re.compile(r"[(\[]?(k?hz|db ?(hl|spl)?|-|)[)\]]?", re.IGNORECASE)
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)(?: ?db)? ?\(?(hl|spl)?\)?")


class Scales(NamedTuple):
    """What a table does not say of its task.

    Attributes:
        categories: The number of categories on a scale of loudness.
        alternatives: The number of intervals in a forced choice, if it is known.
    """

    categories: int = 11
    alternatives: int | None = None


class AnswerTable(NamedTuple):
    """The rows under a header that names a kind of answer.

    Attributes:
        name: The file, for messages.
        header: The row of names.
        roles: What each column holds, such as "frequency", or None if that is not understood.
        rows: One answer each.
    """

    name: str
    header: Row
    roles: list[str | None]
    rows: list[Row]

    def cells(self, role: str) -> list[str]:
        """The column that has this role."""
        if (count := self.roles.count(role)) != 1:
            raise ValueError(f"{self.name} needs one column of `{role}`, but has {count}.")
        return [row.cell(self.roles.index(role)) for row in self.rows]

    def numbers(
        self, role: str, parse: Callable[[str], float | None], allowed: columns.Allowed
    ) -> np.ndarray:
        """That column as numbers, with NaN for a blank."""
        values = [math.nan if is_blank(cell) else parse(cell) for cell in self.cells(role)]
        for row, cell, value in zip(self.rows, self.cells(role), values, strict=True):
            if value is None or not (math.isnan(value) or allowed.contains(value)):
                raise ValueError(
                    f"{self.name}, line {row.line}: `{role}` must be {allowed.wording}, "
                    f"not {cell!r}."
                )
        if blanks := [row.line for row, x in zip(self.rows, values, strict=True) if x is math.nan]:
            warnings.warn(
                f"{self.name}: {len(blanks)} row(s) without `{role}` are left out, "
                f"the first on line {blanks[0]}.",
                stacklevel=2,
            )
        return np.array(values, float)


def open_answers(path: PathLike) -> AnswerTable | None:
    """The answers in `path`, or None if it is not a table of them, and so may be an audiogram."""
    try:
        rows = parse_table(read_text(path, MAX_BYTES), path).rows
    except (ValueError, OSError):
        return None
    for index, header in enumerate(rows[:20]):
        roles = [_role(cell) for cell in header.cells]
        is_audiogram = any("threshold" in meanings(cell) for cell in header.cells)
        has_question = "frequency" in roles or any(map(_SETTING.fullmatch, header.cells))
        if has_question and set(roles) & set(_ANSWERS.values()) and not is_audiogram:
            answers = [row for row in rows[index + 1 :] if row.cells != header.cells]
            if answers and all(_UNIT.fullmatch(cell) for cell in answers[0].cells):
                names = zip_longest(header.cells, answers.pop(0).cells, fillvalue="")
                header = header._replace(cells=[" ".join(name).strip() for name in names])
            return AnswerTable(str(path), header, roles, answers)
    return None


def read_answers(
    table: AnswerTable, listener: str | None, scales: Scales
) -> dict[str | None, Observations]:
    """One listener's answers under "left" and "right", or under None if no ear is named."""
    table = _of_listener(table, listener)
    _check(table)
    ears = _ears(table)
    return {
        ear: _observations(
            table._replace(rows=[row for row, e in zip(table.rows, ears, strict=True) if e == ear]),
            scales,
        )
        for ear in dict.fromkeys(ears)
    }


def _role(name: str) -> str | None:
    words, said = re.findall(r"[^\W\d_]+", name.lower()), meanings(name)
    if setting := _SETTING.fullmatch(name):
        return f"{setting[1].lower()}_{setting[2]}_{parse_frequency(setting[3]) or 0:g}"
    if answers := [_ANSWERS[word] for word in words if word in _ANSWERS]:
        return None if "no response" in said or said & {"time", "irrelevant"} else answers[0]
    if said & NOT_A_THRESHOLD:
        return None
    if "sound pressure" in said:
        return "level"
    if words == ["calibrated"] or "".join(words) in _NOTES:
        return "calibrated" if words == ["calibrated"] else "note"
    known = [role for role in ("ear", "frequency", "level", "listener") if role in said]
    if known == ["listener"] and _NOTES & set(words):  # such as trial_id
        return "note"
    return known[0] if known else "note" if said <= _HARMLESS else None


def _of_listener(table: AnswerTable, wanted: str | None) -> AnswerTable:
    if "listener" not in table.roles or not table.rows:
        return table
    names = table.cells("listener")
    try:
        chosen = find_listener(names, wanted)
    except ValueError as error:
        raise ValueError(f"Cannot read {table.name}: {error}.") from None
    return table._replace(rows=[r for r, n in zip(table.rows, names, strict=True) if n == chosen])


def _check(table: AnswerTable) -> None:
    if len(table.rows) > MAX_ROWS:
        raise ValueError(f"{table.name} has more than {MAX_ROWS} answers of one listener.")
    for row in table.rows:
        if any(row.cells[len(table.roles) :]):
            raise ValueError(f"{table.name}, line {row.line} has more cells than the header.")
    for column, name in enumerate(table.header.cells):
        values = {row.cell(column) for row in table.rows}
        if table.roles[column] is None and len(values) > 1:
            raise ValueError(
                f"{table.name}: the column {name!r} is not understood, and could change what the "
                "answers mean. If it does not, call it `note`."
            )
        if table.roles[column] is None and any(values):
            warnings.warn(f"{table.name}: the column {name!r} is ignored.", stacklevel=3)
    if "calibrated" in table.roles and not all(map(parse_flag, table.cells("calibrated"))):
        warnings.warn(
            f"{table.name}: its levels are relative, not calibrated, so the audiogram is too.",
            stacklevel=3,
        )


def _ears(table: AnswerTable) -> list[str | None]:
    if "ear" not in table.roles:
        return [None] * len(table.rows)
    cells = table.cells("ear")
    ears = list(map(ear_named, cells))
    for row, cell, ear in zip(table.rows, cells, ears, strict=True):
        if ear is None and len(set(cells)) > 1:
            raise ValueError(f"{table.name}, line {row.line}: {cell!r} is not left or right.")
    if None in ears and not is_blank(cells[0]):
        warnings.warn(f"{table.name}: {cells[0]!r} does not say which ear.", stacklevel=3)
    return ears


def _observations(table: AnswerTable, scales: Scales) -> Observations:
    kinds = sorted(set(_ANSWERS.values()).intersection(table.roles))
    if len(kinds) > 1:
        raise ValueError(f"{table.name} has both {' and '.join(kinds)}: use a file for each.")
    (kind,) = kinds
    if kind == "choice":
        return _choices(table)
    frequency = table.numbers("frequency", parse_frequency, columns.FREQUENCY)
    if kind == "gain":
        gain = table.numbers(kind, _number, columns.GAIN)
        return PreferredGains(frequency, _levels(table, "spl"), gain)
    if kind == "category":
        category = table.numbers(kind, _number, columns.categories(scales.categories))
        levels = _levels(table, "spl")
        return LoudnessRatings(frequency, levels, category, categories=scales.categories)
    answers = table.numbers(kind, _yes_or_no, columns.YES_OR_NO)
    if kind == "heard":
        return Tones(frequency, _levels(table, "hl"), answers)
    if scales.alternatives is None:
        raise ValueError(f"{table.name} is of a forced choice: give the number of --alternatives.")
    return Tones(frequency, _levels(table, "hl"), answers, guess=1 / scales.alternatives)


def _levels(table: AnswerTable, unit: str) -> np.ndarray:
    texts = " ".join([*table.cells("level"), table.header.cells[table.roles.index("level")]])
    if (other := "spl" if unit == "hl" else "hl") in texts.lower():
        raise ValueError(
            f"{table.name} has levels in dB {other.upper()}, but these answers need dB "
            f"{unit.upper()}."
        )
    allowed = columns.HEARING_LEVEL if unit == "hl" else columns.SOUND_LEVEL
    return table.numbers("level", _number, allowed)


def _choices(table: AnswerTable) -> Choices:
    def gains(setting: str, level: float) -> np.ndarray:
        prefix = f"{setting}_{level:g}_"
        named = [role for role in table.roles if role and role.startswith(prefix)]
        known = sorted(float(role.removeprefix(prefix)) for role in named)
        if not known or not known[0]:
            raise ValueError(f"{table.name} needs columns of gains, such as {prefix}1000.")
        given = [table.numbers(f"{prefix}{hz:g}", _number, columns.GAIN) for hz in known]
        rows = np.transpose(given)
        return np.array([np.interp(np.log(BAND_CENTRES), np.log(known), row) for row in rows])

    a, b = (np.stack([gains(side, level) for level in SPEECH_LEVELS], axis=1) for side in "ab")
    either = columns.YES_OR_NO._replace(wording="A or B")
    return Choices(a, b, table.numbers("choice", lambda x: {"a": 1, "b": 0}.get(x.lower()), either))


def _number(cell: str) -> float | None:
    match = _NUMBER.fullmatch(cell.lower())
    return float(match[1].replace(",", ".")) if match else None


def _yes_or_no(cell: str) -> float | None:
    words = {frozenset({"heard"}): True, frozenset({"no response"}): False}
    answers = parse_flag(cell), words.get(meanings(cell)), _number(cell)
    return next((float(answer) for answer in answers if answer is not None), None)
