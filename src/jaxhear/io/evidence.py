"""All that some files say of one listener, ear by ear."""

import math
import warnings
from collections.abc import Iterable

from jaxhear.io.answers import Scales, open_answers, read_answers
from jaxhear.io.audiograms import Threshold, read_thresholds
from jaxhear.io.files import PathLike
from jaxhear.listener import Observations, Thresholds, columns

_USUAL_LIMIT_DB_HL = 90.0


def read_evidence(
    sources: Iterable[PathLike], listener: str | None = None, scales: Scales | None = None
) -> dict[str | None, list[Observations]]:
    """The observations for `fit_hearing` in tables of answers and in audiograms.

    Args:
        sources: Tables of answers, and anything that `read_audiogram` reads.
        listener: Whose rows to take from the files that name people.
        scales: What the tables do not say of their tasks.

    Returns:
        The observations under "left" and "right", and under None those that name no ear.
    """
    evidence: dict[str | None, list[Observations]] = {}
    for source in sources:
        if (table := open_answers(source)) is None:
            found = _measured(source, listener)
        else:
            found = read_answers(table, listener, scales or Scales())
        for ear, observations in found.items():
            evidence.setdefault(ear, []).append(observations)
    return evidence


def _measured(source: PathLike, listener: str | None) -> dict[str | None, Observations]:
    try:
        ears = read_thresholds(source, listener)
    except ValueError as error:
        raise ValueError(
            f"{error} A table of answers has a column `heard`, `correct`, `category`, `gain` or "
            "`choice`."
        ) from None
    modelled = {
        ear: [point for point in points if columns.FREQUENCY.contains(point.frequency)]
        for ear, points in ears.items()
    }
    if modelled != ears:
        warnings.warn(f"{source}: only points {columns.FREQUENCY.wording} are used.", stacklevel=3)
    return {ear: _thresholds(points) for ear, points in modelled.items() if points}


def _thresholds(points: list[Threshold]) -> Thresholds:
    """A bare code for no response is above what most audiometers reach at every frequency."""
    frequencies, levels, responded = zip(*points, strict=True)
    bounds = [_USUAL_LIMIT_DB_HL if math.isnan(level) else level for level in levels]
    return Thresholds(frequencies, bounds, responded)
