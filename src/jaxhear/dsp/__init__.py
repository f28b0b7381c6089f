"""Deterministic signal processing: framing, filter banks, linear prediction, levels."""
