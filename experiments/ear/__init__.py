"""Experiments on the ear."""
