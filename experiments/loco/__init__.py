"""Noise reduction with two microphones."""
