"""The cancellers by the names that the paper gives them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxhear.models.feedback.baselines import FDAF, NLMS
from jaxhear.models.feedback.canceller import Canceller
from jaxhear.models.feedback.default import FeedbackCanceller
from jaxhear.models.feedback.fdkf import FDKF

__all__ = ["ALGORITHMS", "named_canceller"]

_BUILDERS: dict[str, Callable[..., Canceller]] = {
    "default": FeedbackCanceller,
    "pem-fdkf": FDKF,
    "pem-pbfdkf": partial(FDKF, partitions=2),
    "pem-fdaf": FDAF,
    "pem-pbfdaf": partial(FDAF, partitions=2),
    "pem-afrow": partial(NLMS, order=14),
    "fdaf": partial(FDAF, order=0),
    "nlms": NLMS,
}
ALGORITHMS = tuple(_BUILDERS)


def named_canceller(name: str, sample_rate: int, **settings: Any) -> Canceller:
    """One of `ALGORITHMS`, in any letter case.

    Args:
        name: Such as "pem-fdkf".
        sample_rate: In Hz.
        **settings: For its class.

    Returns:
        The canceller.
    """
    if name.lower() not in _BUILDERS:
        raise ValueError(f"There is no canceller {name!r}: choose from {', '.join(ALGORITHMS)}.")
    return _BUILDERS[name.lower()](sample_rate, **settings)
