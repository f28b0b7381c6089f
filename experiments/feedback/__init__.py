"""Feedback cancellation."""
