"""Which of a listener's answers count: to tones, in loudness categories, as gains or as choices."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from jaxhear.io.tables.cells import is_blank, parse_flag, parse_frequency, parse_number
from jaxhear.io.tables.points import (
    Point,
    Warn,
    check_unit,
    check_unknown_columns,
    give_warnings,
    of_single_ears,
)
from jaxhear.io.tables.words import meanings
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

_UNITS = {"heard": "dB HL", "correct": "dB HL", "category": "dB SPL", "gain": "dB SPL"}

_RESPONSES = {"heard", "no response"}


def observations_in(
    points: list[Point], categories: int, alternatives: int | None, warn: Warn
) -> Iterator[tuple[str | None, Observations]]:
    """One listener's answers of each kind, with their ear or None.

    A table does not say how many `categories` its scale of loudness has, nor how many
    `alternatives` its forced choice.
    """
    points = _through_air(_complete([point for point in points if point.kind], warn), warn)
    groups = defaultdict(list)
    for point in points:
        point.check()
        groups[point.ear, point.kind].append(point)
    if len({ear is None for ear, _ in groups}) > 1:
        raise ValueError("only some of its answers name an ear")
    check_unknown_columns(points, warn)
    give_warnings(points, warn)
    for (ear, kind), each in groups.items():
        yield (
            ear,
            _choices(each) if kind == "choice" else _to_sounds(each, categories, alternatives),
        )


def _complete(points: list[Point], warn: Warn) -> list[Point]:
    """The points with no blank among the cells that their kind needs."""
    kept, places = [], defaultdict(list)
    for point in points:
        sound = {"frequency": point.frequency, "level": point.level}
        gains = {_setting(key): cell for key, cell in point.gains.items()}
        needed = {point.kind: point.answer} | (gains if point.kind == "choice" else sound)
        if blank := next((name for name, cell in needed.items() if is_blank(cell)), None):
            places[blank].append(point.place)
        else:
            kept.append(point)
    for name, where in places.items():
        warn(f"{len(where)} row(s) without `{name}` are left out, the first on {where[0]}")
    return kept


def _through_air(points: list[Point], warn: Warn) -> list[Point]:
    """The points that bear on the unaided ear. Gains and choices are made with an aid."""

    def counts(labels: frozenset[str], kind: str) -> bool:
        is_aided = "aided" in labels and kind not in ("gain", "choice")
        is_other = "other test" in labels and "detection" not in labels
        return not ("bone" in labels or is_aided or (is_other and kind in ("heard", "correct")))

    kept = of_single_ears([point for point in points if counts(point.labels, point.kind)])
    if points and not kept:
        raise ValueError("it has answers only by bone conduction, with an aid or to other tests")
    if others := len(points) - len(kept):
        warn(f"{others} answer(s) by bone conduction, with an aid or to other tests are left out")
    return kept


def _to_sounds(points: list[Point], categories: int, alternatives: int | None) -> Observations:
    kind = points[0].kind
    check_unit(points, _UNITS[kind], "these answers")
    levels = columns.HEARING_LEVEL if _UNITS[kind] == "dB HL" else columns.SOUND_LEVEL
    hz = _column(points, "frequency", lambda p: p.frequency, parse_frequency, columns.FREQUENCY)
    level = _column(points, "level", lambda p: p.level, parse_number, levels)
    answers = functools.partial(_column, points, kind, lambda p: p.answer)
    if kind == "gain":
        return PreferredGains(hz, level, answers(parse_number, columns.GAIN))
    if kind == "category":
        category = answers(parse_number, columns.categories(categories))
        return LoudnessRatings(hz, level, category, categories=categories)
    yes = answers(_yes_or_no, columns.YES_OR_NO)
    negated = [point.is_negated and not meanings(point.answer) & _RESPONSES for point in points]
    heard = np.where(negated, 1 - yes, yes)
    if kind == "heard":
        return Tones(hz, level, heard)
    if alternatives is None:
        raise ValueError("it is of a forced choice: give the number of --alternatives")
    return Tones(hz, level, heard, guess=1 / alternatives)


def _choices(points: list[Point]) -> Choices:
    def gain(key: tuple[str, float, float]) -> np.ndarray:
        name = _setting(key)
        return _column(points, name, lambda p: p.gains.get(key, ""), parse_number, columns.GAIN)

    def gains(setting: str, level: float) -> Float[np.ndarray, "trials bands"]:
        keys = sorted({key for p in points for key in p.gains if key[:2] == (setting, level)})
        if not keys:
            raise ValueError(f"it needs columns of gains, such as {setting}_{level:g}_1000")
        known, rows = np.log([key[2] for key in keys]), np.transpose([gain(key) for key in keys])
        return np.array([np.interp(np.log(BAND_CENTRES), known, row) for row in rows])

    a, b = (np.stack([gains(side, level) for level in SPEECH_LEVELS], axis=1) for side in "ab")
    either, sides = columns.YES_OR_NO._replace(wording="A or B"), {"a": 1.0, "b": 0.0}
    chose_a = _column(points, "choice", lambda p: p.answer, lambda x: sides.get(x.lower()), either)
    return Choices(a, b, chose_a)


def _setting(key: tuple[str, float, float]) -> str:
    return "{}_{:g}_{:g}".format(*key)


def _column(
    points: list[Point],
    name: str,
    cell_of: Callable[[Point], str],
    parse: Callable[[str], float | None],
    allowed: columns.Allowed,
) -> Float[np.ndarray, " trials"]:
    values = []
    for point in points:
        value = parse(cell := cell_of(point))
        if value is None or not allowed.contains(value):
            raise ValueError(f"{point.place}: `{name}` must be {allowed.wording}, not {cell!r}")
        values.append(value)
    return np.array(values, float)


def _yes_or_no(cell: str) -> float | None:
    words = {frozenset({"heard"}): True, frozenset({"no response"}): False}
    answers = parse_flag(cell), words.get(meanings(cell) - {"answer"}), parse_number(cell)
    return next((float(answer) for answer in answers if answer is not None), None)
