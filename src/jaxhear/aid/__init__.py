"""The hearing aid: the models chained from microphone to ear."""

from jaxhear.aid.hearing_aid import HearingAid
from jaxhear.aid.perception import Listening, percept, percept_loss

__all__ = ["HearingAid", "Listening", "percept", "percept_loss"]
