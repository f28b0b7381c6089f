"""Fitting a listener from their answers."""
