"""Models that are written as factor graphs."""
