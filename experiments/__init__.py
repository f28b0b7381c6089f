"""Scripts that reproduce the papers, fit the defaults and measure speed."""
