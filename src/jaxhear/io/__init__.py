"""Reading and writing audio, audiograms, tables and saved models."""
