"""Beliefs, factor nodes and the kernels that the models share."""
