"""The hearing aid: the models chained from microphone to ear."""
