"""Dates as people and programs write them, where the day may come before or after the month."""

import contextlib
import datetime as dt
import re
from collections.abc import Collection

_CLOCK = re.compile(
    r"(?:^|[ T,]{1,3})(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?"
    r" ?([ap]m)? ?(z|utc|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_UNAMBIGUOUS = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %m")
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")


def readings(texts: Collection[str]) -> list[dict[str, dt.datetime]]:
    """Each way to read all of `texts` as dates: with the day first, and with the month first.

    A bare number (a year, a visit or a spreadsheet's serial date) counts days, which keeps its
    order. A time with no zone is taken as UTC.
    """
    found = []
    for formats in (_DAY_FIRST, _MONTH_FIRST):
        dates = {text: date for text in texts if (date := _parse(text, formats))}
        if len(dates) == len(texts):
            found.append(dates)
    return found


def has_clock(text: str) -> bool:
    """Whether `text` ends with a time of day."""
    return bool(_CLOCK.search(text))


def _parse(text: str, formats: tuple[str, ...]) -> dt.datetime | None:
    with contextlib.suppress(ValueError):
        date = dt.datetime.fromisoformat(text)
        return date if date.tzinfo else date.replace(tzinfo=dt.UTC)
    clock = _CLOCK.search(text)
    day = _day(text[: clock.start()] if clock else text, formats)
    if day is None or clock is None:
        return day and day.replace(tzinfo=dt.UTC)
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    zone = clock[5] if clock[5] and clock[5][0] in "+-" else "Z"
    with contextlib.suppress(ValueError):
        time = dt.time.fromisoformat(f"{hour:02}:{clock[2]}:{clock[3] or '00'}{zone}")
        return dt.datetime.combine(day, time)
    return None


def _day(text: str, formats: tuple[str, ...]) -> dt.datetime | None:
    if re.fullmatch(r"(\d{1,5}(\.\d+)?)?", text):
        return dt.datetime(1899, 12, 30) + dt.timedelta(days=float(text or 0))
    if re.fullmatch(r"\d\d?\.\d\d?\.\d+", text):  # No country puts the month first between dots.
        formats = _DAY_FIRST
    for pattern in (*_UNAMBIGUOUS, *formats):
        with contextlib.suppress(ValueError):
            return dt.datetime.strptime(re.sub(r"[-/., ]+", " ", text), pattern)
    return None
