"""Measures of signal quality and of feedback cancellation."""
