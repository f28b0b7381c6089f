"""The filter contract, and the verbs that work on anything that keeps it."""
