"""Simulated acoustics: mixtures, microphones and the feedback loop."""
