"""The measurements in a file as they were written, and the rules that hold for every kind.

Each reader reduces its file to `Point`s and judges none of them, so that each rule stands once.
"""

import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from jaxhear.io.tables.words import EARS, UNITS, meanings

Warn = Callable[[str], None]


class Point(NamedTuple):
    """One threshold, or one sound with its answer.

    Attributes:
        frequency: The text of its frequency.
        level: The text of its level.
        place: Where it stands in the file, for messages.
        labels: The `meanings` of all that the file says of it: its ear, conduction, unit...
        listener: Whose it is.
        date: The text of its date, or the number of its visit.
        test: Which of the file's tests holds it. With None, a test is all of one day.
        curve: Which of a test's curves holds it, where an ear may have several.
        problem: Why it cannot be read, should it turn out to count.
        warning: What the user should be told, should it turn out to count.
        unknown: The name and cell of each column of its row that is not understood.
        kind: "heard", "correct", "category", "gain" or "choice", or empty for a threshold.
        answer: The text of what the listener said.
        is_negated: Whether a yes means that the tone was not heard.
        gains: For a choice, the text of each gain by its setting, level of speech and frequency.
    """

    frequency: str
    level: str
    place: str
    labels: frozenset[str] = frozenset()
    listener: str | None = None
    date: str = ""
    test: int | None = None
    curve: int = 0
    problem: str = ""
    warning: str = ""
    unknown: tuple[tuple[str, str], ...] = ()
    kind: str = ""
    answer: str = ""
    is_negated: bool = False
    gains: Mapping[tuple[str, float, float], str] = MappingProxyType({})

    @property
    def ear(self) -> str | None:
        return min(self.labels & EARS, default=None)

    def check(self) -> None:
        """Raise if it cannot be read."""
        if self.problem:
            raise ValueError(f"{self.place}: {self.problem}")
        if self.labels >= EARS:
            raise ValueError(f"{self.place} is called both left and right")


def is_listener(name: str, wanted: str) -> bool:
    """Whether two names differ at most in case and in the zeros of a number."""

    def plain(name: str) -> str:
        return re.sub(r"^0*(\d+)(\.0)?$", r"\1", name.strip().lower())

    return plain(name) == plain(wanted)


def of_listener(points: list[Point], wanted: str | None) -> list[Point]:
    """The points of the listener who is `wanted`, or of the only one. Without names, all."""
    names = list(dict.fromkeys(point.listener for point in points if point.listener is not None))
    listed = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
    if wanted is None and len(names) > 1:
        raise ValueError(f"it has {len(names)} listeners ({listed}): choose with --listener")
    if wanted is None or not names:
        return points
    alike = [wanted] if wanted in names else [name for name in names if is_listener(name, wanted)]
    if len(alike) != 1:
        raise ValueError(f"it has no listener {wanted}, only {listed}: choose with --listener")
    return [point for point in points if point.listener == alike[0]]


def of_single_ears(points: list[Point]) -> list[Point]:
    """Where some points name an ear, `both` is a test of the two together, and is left out."""
    if any(point.ear for point in points):
        return [point for point in points if point.ear or "both" not in point.labels]
    return points


def check_unit(points: Iterable[Point], unit: str | None, what: str) -> None:
    """Raise if a title, header, column or cell gives another unit than that which `what` need."""
    for point in points:
        if others := (point.labels | meanings(point.level)) & UNITS - {unit}:
            raise ValueError(f"{point.place} is in {min(others)}, but {what} need {unit}")


def check_unknown_columns(points: Iterable[Point], warn: Warn) -> None:
    """Refuse a column that sets some points of an ear apart from others for an unknown reason."""
    first: dict[tuple[str | None, str], str] = {}
    varying: dict[str, str] = {}
    for point in points:
        for column, cell in point.unknown:
            other = first.setdefault((point.ear, column), cell)
            if other != cell and column not in varying:
                varying[column] = (
                    f"{point.place}: the column {column!r} is not understood, and its {other!r} "
                    f"and {cell!r} could change the meaning"
                )
    if varying:
        column, *others = varying
        more = " ".join(option("note", each, python=False) for each in others)
        raise ValueError(
            f"{varying[column]}. If they do not, give {option('note', column)}"
            + (f", and likewise {more}" if more else "")
        )
    if columns := list(dict.fromkeys(repr(column) for (_, column), cell in first.items() if cell)):
        more = ", ..." if len(columns) > 5 else ""
        warn(f"columns that are not understood are ignored: {', '.join(columns[:5])}{more}")


def give_warnings(points: list[Point], warn: Warn) -> None:
    """Tell the user, once, what the file says of these points that calls for care."""
    for warning in dict.fromkeys(point.warning for point in points if point.warning):
        warn(warning)
    if any("relative" in point.labels for point in points):
        warn("its levels are relative, not calibrated, so the audiogram is too")


def option(name: str, header: str, *, python: bool = True) -> str:
    """How to say that the column `header` holds `name`, for a message."""
    flag = f"--map {shlex.quote(f'{name}={header}')}"
    return f"{flag} (in Python, columns={ {name: header} })" if python else flag
