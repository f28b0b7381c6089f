"""The five papers, a package each."""
