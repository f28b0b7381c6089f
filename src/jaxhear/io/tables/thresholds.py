"""Which points of an audiogram count, and the audiogram or the evidence that they make."""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxhear.io.tables.cells import date_readings, highest_presented, parse_frequency, parse_level
from jaxhear.io.tables.points import (
    Point,
    Warn,
    check_unit,
    check_unknown_columns,
    give_warnings,
    of_single_ears,
)
from jaxhear.io.tables.words import NOT_A_THRESHOLD, meanings
from jaxhear.listener import Thresholds
from jaxhear.listener.columns import FREQUENCY
from jaxhear.listener.observations import TEST_SD
from jaxhear.models.hlc.audiogram import HEARING_LEVELS, Audiogram, Ears

_NO_THRESHOLD = "it has no measured threshold: every point is missing or a code"

_LOWEST_HZ, _HIGHEST_HZ = 60, 20_000

# A bare code for no response does not say how loud the tone was: that depends on the audiometer,
# the frequency and the tester.
_UNSTATED_LEVEL, _UNSTATED_SD = 90.0, 30.0


class Threshold(NamedTuple):
    """An unaided air-conduction threshold, or a bound on it.

    Attributes:
        frequency: In Hz.
        level: In dB HL. With no response it is the highest level that was presented, or NaN
            if the file has only a code.
        heard: Whether there was a response.
    """

    frequency: float
    level: float
    heard: bool


ByEar = dict[str | None, dict[float, Threshold | None]]
"""By ear and frequency, with None where the file says that nothing was measured."""


def select(points: list[Point], warn: Warn) -> ByEar:
    """The unaided air-conduction thresholds of the latest test among one listener's points."""
    everything = [point for point in points if not point.kind]
    points = of_single_ears([p for p in everything if not p.labels & NOT_A_THRESHOLD])
    if everything and not points:
        raise ValueError("it has no unaided air-conduction threshold, only aided or other tests")
    if points and points[0].listener is None:  # An unknown column may tell people apart.
        check_unknown_columns(filter(_was_measured, points), lambda _: None)
    points, times = _latest_test(points, warn)
    check_unit(points, "dB HL", "thresholds")
    _refuse_swapped(points)
    check_unknown_columns(filter(_was_measured, points), warn)
    give_warnings(points, warn)
    rivals = defaultdict(list)
    for point in points:
        rivals[point.ear, _frequency(point)].append(point)
    thresholds: ByEar = {}
    for (ear, frequency), alike in rivals.items():
        thresholds.setdefault(ear, {})[frequency] = _winner(alike, frequency, times, warn)
    if None in thresholds and len(thresholds) > 1:
        raise ValueError("only some of its thresholds name an ear")
    if not any(any(ear.values()) for ear in thresholds.values()):
        raise ValueError(_NO_THRESHOLD)
    return thresholds


def thresholds_of(hearing: Audiogram | Ears) -> ByEar:
    """The points of an audiogram, each of which was heard."""

    def points(ear: Audiogram) -> dict[float, Threshold | None]:
        pairs = zip(ear.frequencies.tolist(), ear.levels.tolist(), strict=True)
        return {hz: Threshold(hz, level, heard=True) for hz, level in pairs}

    ears = hearing.measured() if isinstance(hearing, Ears) else {None: hearing}
    return {side: points(ear) for side, ear in ears.items()}


def as_hearing(thresholds: ByEar, name: str, warn: Warn) -> Audiogram | Ears:
    """The audiogram of the points that were heard, in the source `name`."""
    audiograms, gaps = {}, []
    for ear, points in thresholds.items():
        if heard := sorted(point[:2] for point in points.values() if point and point.heard):
            audiograms[ear] = Audiogram(*zip(*heard, strict=True))
        gaps += [
            f"{frequency:g} Hz{f' {ear}' if ear else ''} ({'no response' if p else 'not measured'})"
            for frequency, p in points.items()
            if (p and not p.heard) or (heard and not p)
        ]
    if not audiograms:
        raise ValueError(f"Cannot read {name}: {_NO_THRESHOLD}.")
    if gaps:
        warn(
            "missing points are left out, and their neighbours stand in for them: "
            + ", ".join(gaps)
        )
    if None in audiograms:
        return audiograms[None]
    return Ears(audiograms.get("left"), audiograms.get("right"))


def as_evidence(thresholds: ByEar, warn: Warn) -> Iterator[tuple[str | None, Thresholds]]:
    """Each ear's points for `fit_hearing`, in which one with no response is a lower bound."""
    for ear, by_frequency in thresholds.items():
        points = sorted(filter(None, by_frequency.values()))
        modelled = [point for point in points if FREQUENCY.contains(point.frequency)]
        if modelled != points:
            warn(f"only points {FREQUENCY.wording} are used")
        if bare := [f"{point.frequency:g}" for point in modelled if math.isnan(point.level)]:
            warn(
                f"no response at {', '.join(bare)} Hz{f' {ear}' if ear else ''} has no level, so "
                "it adds little gain. Write the level that was presented, as in >110"
            )
        if modelled:
            frequency, level, responded = np.transpose(modelled)
            sd = np.where(np.isnan(level), _UNSTATED_SD, TEST_SD)
            level = np.nan_to_num(level, nan=_UNSTATED_LEVEL)
            yield ear, Thresholds(frequency, level, responded, sd=sd)


def _latest_test(points: list[Point], warn: Warn) -> tuple[list[Point], dict[str, dt.datetime]]:
    """The points of the last test in which something was measured, and the time of each date."""
    measured = [point for point in points if _was_measured(point)]
    tests = list(dict.fromkeys((point.date, point.test) for point in measured))
    if len(tests) < 2:
        return [p for p in points if not tests or (p.date, p.test) == tests[0]], {}
    texts = {date for date, _ in tests}
    for point in {point.date: point for point in measured}.values():
        if len(texts) > 1 and not (point.date and date_readings([point.date])):
            raise ValueError(
                f"{point.place}: {point.date!r} is not a date such as 2024-01-31, so the latest "
                "test is not known"
            )
    outcomes = []
    for times in date_readings(texts if len(texts) > 1 else []):
        groups = defaultdict(list)
        for date, test in tests:
            groups[times[date].date() if test is None else test].append((date, test))
        in_order = sorted(tests, key=lambda each: times.get(each[0], 0))
        outcomes.append((next(g for g in groups.values() if in_order[-1] in g), len(groups), times))
    if not outcomes or outcomes[0][0] != outcomes[-1][0]:
        raise ValueError(
            f"the latest of {', '.join(sorted(texts)[:5])} depends on whether the day or the "
            "month comes first: write dates as 2024-01-31"
        )
    latest, count, times = outcomes[0]
    if count > 1:
        which = f"the latest ({latest[0][0]})" if len(texts) > 1 else "the last in the file"
        warn(f"of its {count} tests, {which} is used")
    return [point for point in points if (point.date, point.test) in latest], times


def _was_measured(point: Point) -> bool:
    has_level = parse_level(point.level) != "not measured"
    return "not measured" not in point.labels and (has_level or "no response" in point.labels)


def _refuse_swapped(points: list[Point]) -> None:
    def count_high(cells: list[str]) -> int:
        levels = map(parse_level, cells)
        return sum(x is None or (isinstance(x, float) and x > HEARING_LEVELS.high) for x in levels)

    as_frequencies = [point.level for point in points if parse_frequency(point.level)]
    if count_high(as_frequencies) > max(
        count_high([point.frequency for point in points]), len(points) / 3
    ):
        raise ValueError("frequencies and levels seem to be swapped: Hz come first, then dB HL")


def _winner(
    points: list[Point], frequency: float, times: dict[str, dt.datetime], warn: Warn
) -> Threshold | None:
    """Of the points at one ear and frequency: a masked one, then the later, then the lower."""

    def rank(point: Point) -> tuple[bool, dt.datetime | int]:
        return "masked" in point.labels | meanings(point.level), times.get(point.date, 0)

    found = [(point, _threshold(point, frequency)) for point in points if _was_measured(point)]
    best = max((rank(point) for point, _ in found), default=None)
    curves: dict[int, Threshold] = {}
    for point, threshold in found:
        if rank(point) == best and curves.setdefault(point.curve, threshold) != threshold:
            raise ValueError(f"{point.place}: {frequency:g} Hz is a duplicate for that ear")
    if len(set(curves.values())) > 1:
        warn(f"{points[0].place}: two curves differ at {frequency:g} Hz, and the lower is used")
    return min(curves.values(), key=lambda each: (not each.heard, each.level), default=None)


def _frequency(point: Point) -> float:
    frequency = parse_frequency(point.frequency)
    if frequency is None or not _LOWEST_HZ <= frequency <= _HIGHEST_HZ:
        raise ValueError(
            f"{point.place}: {point.frequency!r} is not a frequency of 60 Hz to 20 kHz"
        )
    return frequency


def _threshold(point: Point, frequency: float) -> Threshold:
    point.check()
    level = parse_level(point.level)
    if level is not None and (level == "no response" or "no response" in point.labels):
        level = level if isinstance(level, float) else highest_presented(point.level)
        return Threshold(frequency, level if _in_range(level) else math.nan, heard=False)
    if not (isinstance(level, float) and _in_range(level)):
        raise ValueError(f"{point.place}: {point.level!r} is not a level {HEARING_LEVELS} dB HL")
    return Threshold(frequency, level, heard=True)


def _in_range(level: float) -> bool:
    return HEARING_LEVELS.low <= level <= HEARING_LEVELS.high
