"""Hearing-loss compensation."""
