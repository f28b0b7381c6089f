import warnings

from jaxhear.io.tables.sources import reading
from jaxhear.io.tables.table import ColumnMap, Request
from jaxhear.io.tables.thresholds import select


def read_thresholds(path, listener=None):
    """By ear, the points that `read_audiogram` would use, and those that had no response."""
    request = Request(None if listener is None else str(listener), ColumnMap(), warnings.warn)
    with reading(str(path), request) as points:
        ears = select(points, request.warn)
    ears = {ear: sorted(filter(None, points.values())) for ear, points in ears.items()}
    return {ear: points for ear, points in ears.items() if points}
