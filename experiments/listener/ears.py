"""The ears of the National Health and Nutrition Examination Survey (NHANES), in three parts."""

from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from experiments.common import data_file

FREQUENCIES = (500.0, 1000.0, 2000.0, 3000.0, 4000.0, 6000.0, 8000.0)

_NO_RESPONSE, _NOT_OBTAINED, _AUDIOMETER_LIMIT = 666, 888, 120
_PARTS = {"prior": (2, 3, 4, 5, 6, 7, 8, 9), "design": (1,), "report": (0,)}


def nhanes_ears(part: Literal["prior", "design", "report"]) -> Float[np.ndarray, "ears 7"]:
    """Complete audiograms in dB HL, parted by the last digit of each person's number.

    No response stands at the audiometer's limit, since leaving it out would lose the worst ears.
    """
    table = pd.read_csv(data_file("listeners/nhanes_1999_2016.csv"))
    table = table[(table.seqn % 10).isin(_PARTS[part])]
    levels = table[[f"{frequency:g}" for frequency in FREQUENCIES]]
    return levels.replace({_NO_RESPONSE: _AUDIOMETER_LIMIT, _NOT_OBTAINED: np.nan}).dropna().values


def is_impaired(ears: Float[np.ndarray, "ears 7"]) -> Bool[np.ndarray, " ears"]:
    """Whether the mean loss at 0.5, 1, 2 and 4 kHz is over 25 dB."""
    return ears[:, [0, 1, 2, 4]].mean(axis=1) > 25
