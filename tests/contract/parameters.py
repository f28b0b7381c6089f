"""The names of a model's parameters, and which of them the manual sets outside the free energy."""

import re
from pathlib import Path

import jax

from jaxhear.core.identifiability import dotted
from jaxhear.core.module import declarations

MANUAL = Path(__file__).parents[2] / "docs/evidence.md"

_MARGIN, _DECAY = "tuning.prior_margin", "tuning.prior_decay"  # Not reached, and one partition.
_UNUSED_BY_LOCO = {"beamformer.memory", "beamformer.stationarity"}  # On a beam with no matching.
IDLE = {
    "HearingAid": {f"device.canceller.{name}" for name in (_MARGIN, _DECAY)},
    "BinauralAid": {f"device.canceller.{name}" for name in (_MARGIN, _DECAY)},
    "FeedbackCanceller": {_MARGIN},
    "FDKF": {"process_noise"},  # It is estimated.
    "TVAREnhancer": {"noise_variance", "noise_colour"},  # The noise is tracked.
    "KalmanLOCO": _UNUSED_BY_LOCO,
    "WolaLOCO": _UNUSED_BY_LOCO,
}
"""The learned parameters that change neither the output nor the free energy of a case."""


def paths(model):
    """The dotted path of each leaf."""
    return [dotted(path) for path, _ in jax.tree.leaves_with_path(model)]


def learned(model):
    """The paths of the leaves that a fit with a loss moves."""
    return {path for path, x in zip(paths(model), declarations(model), strict=True) if x.learned}


def outside_the_score(model):
    """The paths of the leaves that the manual names, as `Class.field` or by a whole `Class`."""
    section = MANUAL.read_text(encoding="utf-8").split("## Gains and supervised parts")[1]
    table = [line for line in section.split("\n#")[0].splitlines() if line.startswith("|")]
    named = set(re.findall(r"`([A-Z][\w.]+)`", "\n".join(table)))
    return {path for path in paths(model) if named.intersection(_names(model, path))}


def _names(part, path):
    for key in path.split("."):
        for cls in type(part).__mro__:
            yield from (cls.__name__, f"{cls.__name__}.{key}")
        part = part[int(key)] if key.isdigit() else getattr(part, key)
