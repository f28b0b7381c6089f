"""Each model on the device at hand: whether it agrees with the CPU, and how fast a batch runs."""
