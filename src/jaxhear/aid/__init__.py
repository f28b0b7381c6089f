"""The hearing aid, for one ear and for two: the models chained from microphone to ear."""

from jaxhear.aid.hearing_aid import BinauralAid, HearingAid
from jaxhear.aid.perception import Listening, percept, percept_loss

__all__ = ["BinauralAid", "HearingAid", "Listening", "percept", "percept_loss"]
