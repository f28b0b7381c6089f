"""All that some files say of one listener, ear by ear."""

import math
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import SupportsInt

import numpy as np

from jaxhear.io.audiograms import in_order, ready_made
from jaxhear.io.files import PathLike
from jaxhear.io.tables.answers import Scales, observations_in
from jaxhear.io.tables.mapping import ColumnMap, Columns
from jaxhear.io.tables.points import Warn
from jaxhear.io.tables.sources import reading
from jaxhear.io.tables.table import Request
from jaxhear.io.tables.thresholds import Threshold, select
from jaxhear.listener import Observations, Thresholds
from jaxhear.listener.columns import FREQUENCY
from jaxhear.listener.observations import TEST_SD

# A bare code for no response does not say how loud the tone was: that depends on the audiometer,
# the frequency and the tester.
_UNSTATED_LEVEL, _UNSTATED_SD = 90.0, 30.0

Evidence = Iterator[tuple[str | None, Observations]]


def read_evidence(
    sources: PathLike | Iterable[PathLike],
    listener: str | SupportsInt | None = None,
    *,
    columns: Columns | None = None,
    categories: int = 11,
    alternatives: int | None = None,
) -> dict[str | None, list[Observations]]:
    """The observations for `fit_hearing` in tables of answers and in audiograms.

    Args:
        sources: One or more tables of answers in text, JSON or xlsx, and anything that
            `read_audiogram` reads.
        listener: Whose rows to take from the files that name people.
        columns: What the columns of a table are, where their headers do not say: such as
            `{"heard": "key_resp.corr", "note": ["ward", "bed"]}`. A note is ignored.
        categories: The number of categories on a scale of loudness.
        alternatives: The number of intervals in a forced choice, whose column is `correct`.

    Returns:
        The observations under "left" and "right", and under None those that name no ear.

    >>> import jaxhear
    >>> (thresholds,) = jaxhear.read_evidence("500:30,4000:65")[None]
    >>> thresholds.level.tolist()
    [30.0, 65.0]
    """
    wanted, mapping = None if listener is None else str(listener), ColumnMap(columns)
    evidence: dict[str | None, list[Observations]] = {}
    for source in [sources] if isinstance(sources, str | os.PathLike) else sources:
        notes: list[str] = []
        request = Request(wanted, mapping, notes.append)
        for ear, observations in _read(str(source), request, Scales(categories, alternatives)):
            evidence.setdefault(ear, []).append(observations)
        for note in dict.fromkeys(notes):
            warnings.warn(f"{source}: {note}.", stacklevel=2)
    mapping.check_used()
    return evidence


def _read(source: str, request: Request, scales: Scales) -> Evidence:
    if (hearing := ready_made(source)) is not None:
        yield from _measured(in_order(hearing), request.warn)
        return
    with reading(source, request) as points:
        if thresholds := [point for point in points if point.answer is None]:
            yield from _measured(in_order(select(thresholds, request.warn)), request.warn)
        yield from observations_in(points, scales, request.warn)


def _measured(ears: dict[str | None, list[Threshold]], warn: Warn) -> Evidence:
    for ear, points in ears.items():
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
