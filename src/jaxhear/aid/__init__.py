"""The hearing aid, for one ear and for two: the models chained from microphone to ear."""

from jaxhear.aid.hearing_aid import BinauralAid, HearingAid
from jaxhear.aid.index_losses import haspi_loss, hasqi_loss
from jaxhear.aid.perception import Listening, percept, percept_loss
from jaxhear.aid.programme import Programme

__all__ = [
    "BinauralAid",
    "HearingAid",
    "Listening",
    "Programme",
    "haspi_loss",
    "hasqi_loss",
    "percept",
    "percept_loss",
]
