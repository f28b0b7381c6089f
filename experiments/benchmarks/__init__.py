"""What speed.py measures: a module for each model, each with a `comparisons()`."""
